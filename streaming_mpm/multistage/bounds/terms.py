"""What a stage asks of every matching, in the form that prices can be put on."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.problem import Problem


class Side(NamedTuple):
    """The rows or the columns of a stage, once its pins are in place."""

    room: Ints
    """How many more pairs each vertex can hold."""
    idle_cost: Floats
    """What each vertex costs if it gets none."""
    spare: int | None
    """How much of the room every matching leaves; None under `optional` coverage."""
    plain: bool
    """Every vertex has room for just one pair."""

    def least(self, prices: Floats) -> float:
        """The least that a matching can pay on this side, at these prices for each pair."""
        if self.spare is not None:
            return float(self._lowest(prices, self.spare).sum())
        filled = np.where(self.room > 0, np.minimum(prices, self.room * prices), np.inf)
        return float(np.minimum(filled, self.idle_cost).sum())

    def ceiling(self, prices: Floats) -> Floats | float:
        """How far `prices` can be cut down without lowering `least`."""
        if self.spare is None:
            return self.idle_cost
        lowest = self._lowest(prices, self.spare)
        return float(lowest.max()) if len(lowest) else 0.0

    def highest(self, prices: Floats) -> float:
        """A `ceiling` for the whole side, or inf if all of its room is always filled."""
        if self.spare is None:
            return float(self.idle_cost.max(initial=0.0))
        return float(self.ceiling(prices)) if self.spare else np.inf

    def size(self, prices: Floats, more: float) -> float:
        """The sizes of all that may be paid on this side, with `more` for each place."""
        places = prices if self.plain else prices.repeat(self.room)
        size = float(np.abs(places).sum()) + more * len(places)
        return size if self.spare is not None else size + float(self.idle_cost.sum())

    def _lowest(self, prices: Floats, spare: int) -> Floats:
        """The prices of all but the `spare` dearest places, in no order."""
        places = prices if self.plain else prices.repeat(self.room)
        return np.partition(places, -spare)[:-spare] if spare else places


class Terms(NamedTuple):
    """A general stage is read as a two-sided one that holds each pair both ways, at half weight."""

    problem: Problem
    fee: float
    """What each pair pays on top of its cost. A kept pair then earns the penalty back."""
    rows: Side
    cols: Side
    pins: Pairs

    @property
    def weight(self) -> float:
        return 1.0 if self.problem.two_sided else 0.5


def stage_terms(problem: Problem, size: int, penalty: float, first: bool) -> Terms:
    """`size` is the number of pairs in any one valid matching of the stage."""
    pins, capacities, _ = problem.rules
    if not problem.two_sided:
        size *= 2
        if pins.size:
            pins = Pairs(np.append(*pins), np.append(pins.cols, pins.rows))
    n_rows, n_cols = problem.graph.shape
    rows = _side(problem, n_rows, capacities, pins.rows, size)
    cols = _side(problem, n_cols, None, pins.cols, size)
    return Terms(problem, 0.0 if first or problem.maximise else penalty, rows, cols, pins)


def _side(problem: Problem, count: int, capacities: Ints | None, pinned: Ints, size: int) -> Side:
    room = np.ones(count, np.int64) if capacities is None else capacities
    places = count if capacities is None else int(capacities.sum())
    idle_cost = np.full(count, problem.rules.unmatched_cost)
    if len(pinned):
        room = room - np.bincount(pinned, minlength=count)
        idle_cost[pinned] = 0.0
    spare = None if problem.coverage == "optional" else places - size
    return Side(room, idle_cost, spare, capacities is None and not len(pinned))
