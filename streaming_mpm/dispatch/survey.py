"""Ask a router, before a tick, for the road times that can matter and are not yet known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streaming_mpm.dispatch import tuning
from streaming_mpm.dispatch.blocks import best_blocks, covering
from streaming_mpm.dispatch.costs import PairCosts
from streaming_mpm.dispatch.lifecycle import STARTED
from streaming_mpm.dispatch.reports import Position
from streaming_mpm.dispatch.roads import RoadTimes
from streaming_mpm.dispatch.sampling import Sampler
from streaming_mpm.dispatch.schedule import Schedule
from streaming_mpm.dispatch.shortlist import shortlist
from streaming_mpm.dispatch.stages import movable, offers_of
from streaming_mpm.dispatch.travel import Travel
from streaming_mpm.model.arrays import Flags, Floats, Ints, Pairs
from streaming_mpm.model.settings import Settings
from streaming_mpm.router import Block, Router, Session, places_of


class Routing(NamedTuple):
    """How a tick fared with the router.

    Attributes
    ----------
    failure : str or None
        Why some trips were taken to go straight, at `speed`, if the router failed.
    requests, cells : int
        The requests that were sent, and the cells of their tables.
    seconds : float
        The time spent in waiting for them.
    off_map : int
        The positions that are near no road. Their trips go straight.
    """

    failure: str | None = None
    requests: int = 0
    cells: int = 0
    seconds: float = 0.0
    off_map: int = 0


class _Surveyed(NamedTuple):
    """The places of a stage's rows and columns, and the flat positions of its allowed pairs."""

    origins: Ints
    destinations: Ints
    allowed: Ints


_NOTHING = _Surveyed(*np.empty((3, 0), np.int64))


class Survey:
    """Keeps one dispatcher's `times` up to date."""

    def __init__(self, router: Router) -> None:
        self.router, self.times = router, RoadTimes()
        self._session = Session(router)
        self._last = _NOTHING
        """The last stage for which the router answered all that it was asked."""
        self._begun_at = -np.inf

    @property
    def outcome(self) -> Routing:
        session = self._session
        counts = len(session.sizes), sum(session.sizes)
        return Routing(session.failure, *counts, session.seconds, len(self.times.off_map))

    def run(self, schedule: Schedule, engine: Settings) -> Travel:
        """Ask for what a tick needs, and return the times with which to make its stage."""
        self._begin(schedule)
        costs = PairCosts(schedule, schedule.candidates(), movable(schedule.fleet))
        if costs.trips.distance != "haversine":
            return self.times
        self._ask_for_legs(costs)
        if all(costs.shape):  # The legs may have changed when the busy workers will be free.
            self._ask_for_pairs(PairCosts(schedule, costs.workers, costs.tasks), engine)
        if not self._session.failure:  # No pair is offered unless its time is known.
            return self.times.with_margin(np.inf)
        return self.times.with_margin(tuning.UNKNOWN_MARGIN * self._session.has_answered)

    def ask_for_trips(self, origins: Sequence[Position], ends: Sequence[Position]) -> bool:
        """Ask for the trip from each origin to its end, and tell whether all have road times.

        The last `run` must have seen these positions.
        """
        starts, stops = _places(origins), _places(ends)
        missing = self._is_missing(starts, stops)
        wanted = starts[missing], stops[missing]
        whole = covering(*wanted)
        is_small = sum(block.cells for block in whole) <= tuning.FEW_CELLS
        self._ask(whole if is_small else best_blocks(*wanted, np.ones(missing.sum()), np.inf))
        is_off_map = self.times.is_off_map(np.concatenate([starts, stops])).any()
        return bool((self.times.between(starts, stops) < np.inf).all() and not is_off_map)

    def _begin(self, schedule: Schedule) -> None:
        if abs(schedule.now - self._begun_at) > tuning.ROAD_MEMORY:
            self.times.clear()
            self._begun_at, self._last = schedule.now, _NOTHING
        fleet = schedule.fleet
        positions = [device.position for device in fleet.devices()]
        positions += [task.to for task in fleet.live.values() if task.to]
        is_spherical = schedule.settings.distance == "haversine"
        self.times.use_places(_places([p for p in positions if p.geographic or is_spherical]))
        self.times.speed = schedule.settings.speed or 1.0
        self._session = Session(self.router, self.times.off_map)

    def _ask_for_legs(self, costs: PairCosts) -> None:
        """Ask for the rest of each held task's way, and for the offers in force."""
        fleet, legs = costs.schedule.fleet, []
        for task in fleet.in_space(fleet.held.values()):
            worker = fleet.workers.get(task.worker)
            if worker and worker.position.space == task.position.space:
                end = task.to or task.position
                legs.append((worker.position, end if task.state == STARTED else task.position))
                legs.append((task.position, end))
        offers = zip(*offers_of(costs), strict=True)
        legs += [(costs.free.origins[row], costs.tasks[col].position) for row, col in offers]
        self.ask_for_trips([origin for origin, _ in legs], [end for _, end in legs])

    def _ask_for_pairs(self, costs: PairCosts, engine: Settings) -> None:
        pairs, last, session = _allowed_pairs(costs), self._last, self._session
        rows, cols = places_of(costs.trips.row_points), places_of(costs.trips.col_points)
        stage = _Surveyed(rows, cols, pairs.rows * len(cols) + pairs.cols)
        if all(map(np.array_equal, stage, last)):
            return
        origins, ends = rows[pairs.rows], cols[pairs.cols]
        budget = max(tuning.ROAD_SHARE * len(rows) * len(cols), tuning.LEAST_ROAD_CELLS)
        budget = max(budget, 2 * sum(session.sizes))
        missing = self._is_missing(origins, ends)
        whole = covering(origins[missing], ends[missing])
        if sum(block.cells for block in whole) + sum(session.sizes) <= budget:
            self._ask(whole)
        else:
            is_old = np.isin(origins, last.origins) & np.isin(ends, last.destinations)
            slowness = self.times.slowness(costs.free.speeds)
            sampler = Sampler(costs, engine, pairs, ~is_old, slowness)
            for rounds_left in range(tuning.ROUNDS, 0, -1):
                if session.failure or not (missing := self._is_missing(origins, ends)).any():
                    break
                scores: Floats = sampler.scores(np.where(missing, np.nan, costs.drives(*pairs)))
                if not scores.any():
                    break
                cells = (budget - sum(session.sizes)) / rounds_left
                self._ask(best_blocks(origins[missing], ends[missing], scores[missing], cells))
        if not session.failure:
            self._last = stage

    def _is_missing(self, origins: Ints, ends: Ints) -> Flags:
        times = self.times
        is_off_map = times.is_off_map(origins) | times.is_off_map(ends)
        return np.isnan(times.between(origins, ends)) & ~is_off_map

    def _ask(self, blocks: list[Block]) -> None:
        self.times.add(self._session.tables(blocks))


def _places(positions: Sequence[Position]) -> Ints:
    return places_of(np.array([position.point for position in positions]).reshape(-1, 2))


def _allowed_pairs(costs: PairCosts) -> Pairs:
    """Return the pairs that a short enough drive would allow, or a shortlist of very many."""
    n_rows, n_cols = costs.shape
    if n_rows * n_cols > tuning.MOST_SAMPLED:
        return Pairs(*shortlist(costs, offers_of(costs))[:2])
    rows, cols = np.arange(n_rows)[:, None], np.arange(n_cols)[None, :]
    no_drives = np.where(costs.trips.dense() < np.inf, 0.0, np.inf)
    return Pairs(*np.nonzero(costs.at(rows, cols, no_drives) < np.inf))
