"""Play orders against workers who drive where they are sent, to see what a dispatcher would do.

A free worker accepts its offer at the last tick before its `leave_at`, and sets off at once. It
starts the task when it is there and the task is ready, and reports its position when it is done.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.dispatch.costs import PairCosts
from streaming_mpm.dispatch.dispatcher import Dispatcher
from streaming_mpm.dispatch.lifecycle import OFFERED, OPEN
from streaming_mpm.dispatch.records import Assignment
from streaming_mpm.dispatch.reports import Arrival, Position
from streaming_mpm.dispatch.travel import Travel, trips_between
from streaming_mpm.model.errors import SettingsError, errors_at, show
from streaming_mpm.model.ids import Id
from streaming_mpm.router import RouterError

_ROUNDING = 1e-3
"""A start this many seconds after the end of a shift is put down to rounding."""
_FAR_AHEAD = 3600.0
"""An offer needs no ticks until so many seconds before its worker must leave. Otherwise one order
with a mistaken year would take a million of them."""


class Trip(NamedTuple):
    """How one order was served. `order` and `shift` are positions in the lists that were played."""

    order: int
    shift: int
    left_at: float
    started_at: float
    done_at: float
    wait: float
    """The seconds until it was started, from when it was both placed and ready."""
    is_late: bool
    distance: float
    """The straight distance to the task, and on to its end."""


class Outcome(NamedTuple):
    """What came of one rule. `penalty` is None for the nearest-free rule."""

    penalty: float | None
    trips: list[Trip]
    unserved: int
    moves: int
    """The offers that were taken back from a worker, for any cause."""
    unrouted: int = 0
    """The orders with a trip that went straight, as the router had no road or no route for it."""

    @property
    def rule(self) -> str:
        return "nearest free" if self.penalty is None else f"penalty {self.penalty:,g} s"

    def summary(self) -> dict[str, Any]:
        """Return the figures by name. Waits are in seconds, and None if nothing was served."""
        waits = np.array([trip.wait for trip in self.trips])
        spread = (waits.mean(), np.percentile(waits, 95), waits.max()) if len(waits) else ()
        names = ("mean_wait", "p95_wait", "longest_wait")
        return {
            "rule": "nearest_free" if self.penalty is None else "dispatcher",
            "penalty": self.penalty,
            "served": len(self.trips),
            "unserved": self.unserved,
            **dict.fromkeys(names) | dict(zip(names, map(float, spread), strict=False)),
            "late": sum(trip.is_late for trip in self.trips),
            "moves": self.moves,
            "distance": math.fsum(trip.distance for trip in self.trips),
        }


def simulate(
    orders: Sequence[Arrival],
    shifts: Sequence[Arrival],
    *,
    nearest_free: bool = False,
    travel: Travel | None = None,
    on_order: Callable[[], object] = lambda: None,
    **settings: Any,
) -> Outcome:
    """Play a day in closed loop, until no more of its orders can be served.

    Parameters
    ----------
    orders, shifts : sequence of Arrival
        The tasks and the workers, in any order. Each shift counts as a worker of its own.
    nearest_free : bool, default False
        Whether to play the usual simple rule in place of the dispatcher: at each tick, the orders
        by priority and then by age each take the nearest free worker who is allowed to do them.
    travel : Travel, optional
        How long trips really take. By default they take as long as the dispatcher expects.
    on_order : callable, optional
        It is called as each order is placed, to show progress.
    **settings
        Those of `Dispatcher`. `speed` or `router` is required, and `tick` is the seconds between
        decisions.

    Returns
    -------
    Outcome

    Raises
    ------
    StageError
        If a setting or a report is refused.
    RouterError
        If the router fails, since the figures would then not be those of the roads.

    Examples
    --------
    >>> orders = [Arrival("o1", 0, {"x": 500, "y": 0, "ready_at": 60})]
    >>> outcome = simulate(orders, [Arrival("ann", 0, {"x": 0, "y": 0})], speed=5)
    >>> outcome.trips[0].wait
    40.0
    """
    settings.setdefault("keep_ended", 0)
    dispatcher = Dispatcher(**settings)
    if not dispatcher.settings.timed:
        raise SettingsError(
            "speed is required: the metres (or your unit) that a worker goes in 1 s"
        )
    day = _Day(dispatcher, travel or dispatcher.travel, nearest_free)
    for k, shift in enumerate(shifts):
        day.plan(shift.time, day.begin_shift, k, shift)
    for k, order in enumerate(orders):
        day.plan(order.time, day.place, k, order)
        day.plan(order.time, on_order)
    day.play()
    penalty = None if nearest_free else dispatcher.engine_settings.penalty
    return Outcome(
        penalty, sorted(day.trips), len(orders) - len(day.trips), day.moves, day.unrouted
    )


class _Day:
    """The workers' side of a simulation. The dispatcher knows each arrival by its position."""

    def __init__(self, dispatcher: Dispatcher, travel: Travel, nearest_free: bool) -> None:
        self._dispatcher, self._travel, self._nearest_free = dispatcher, travel, nearest_free
        self._queue: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._numbers = count()
        self._now = self._next_tick = -math.inf
        self._placed_at: dict[int, float] = {}
        """When each order was placed, until a worker sets off for it."""
        self._offers: dict[Id, Id] = {}
        """The worker that each task was offered to at the last tick."""
        self._first_leave_at = math.inf
        """The earliest `leave_at` of the last tick's offers."""
        self._busy: set[Id] = set()
        self.trips: list[Trip] = []
        self.moves = self.unrouted = 0

    def plan(self, time: float, action: Callable[..., object], *arguments: Any) -> None:
        heapq.heappush(self._queue, (time, next(self._numbers), action, arguments))

    def play(self) -> None:
        """Tick on a fixed grid. Skip the ticks that come with no news and no departure in sight."""
        period, tick = self._dispatcher.settings.tick, -math.inf
        while self._queue or self._offers:
            news_at = self._queue[0][0] if self._queue else math.inf
            wake_at = min(news_at, self._first_leave_at - _FAR_AHEAD if self._offers else math.inf)
            tick = max(tick + 1, math.ceil(wake_at / period))
            self._next_tick = tick * period
            while self._queue and self._queue[0][0] <= self._next_tick:
                self._now, _, action, arguments = heapq.heappop(self._queue)
                action(*arguments)
            self._now, self._next_tick = self._next_tick, (tick + 1) * period
            if self._placed_at:
                self._decide()

    def begin_shift(self, worker: int, shift: Arrival) -> None:
        with errors_at(f"worker {show(shift.id)}"):
            self._dispatcher.report_worker(worker, {**shift.report, "fixed": True}, self._now)
        if (until := self._dispatcher.workers[worker].until) is not None:
            gone_at = max(until, self._now) + self._dispatcher.settings.tick
            self.plan(gone_at, self._dispatcher.remove_worker, worker, gone_at)

    def place(self, task: int, order: Arrival) -> None:
        with errors_at(f"order {show(order.id)}"):
            self._dispatcher.report_task(task, order.report, self._now)
        self._placed_at[task] = self._now

    def _decide(self) -> None:
        dispatcher = self._dispatcher
        if self._nearest_free:
            if dispatcher.survey:
                dispatcher.survey.run(dispatcher.schedule(self._now), dispatcher.engine_settings)
            dispatcher.assign(_nearest_free_pairs(dispatcher, self._now), self._now)
            dispatcher.take_changes()
        in_force = dispatcher.assignments() if self._nearest_free else dispatcher.tick(self._now)
        self._check_router()
        offers = [assignment for assignment in in_force if assignment.state == OFFERED]
        before, self._offers = self._offers, {offer.task: offer.worker for offer in offers}
        self.moves += sum(self._offers.get(task) != worker for task, worker in before.items())
        self._first_leave_at = min((offer.leave_at or 0.0 for offer in offers), default=math.inf)
        for offer in offers:
            self._consider(offer)

    def _consider(self, offer: Assignment) -> None:
        """Set off for an offer, if the worker is free and cannot wait for the next tick."""
        assert offer.leave_at is not None
        if offer.worker in self._busy or not (
            self._nearest_free or offer.leave_at < self._next_tick
        ):
            return
        dispatcher, now = self._dispatcher, self._now
        worker, task = dispatcher.workers[offer.worker], dispatcher.tasks[offer.task]
        if task.expires_at is not None and now >= task.expires_at:
            return
        end, settings = task.to or task.position, dispatcher.settings
        origins, ends = [worker.position, task.position], [task.position, end]
        is_routed = self._route(origins, ends)
        legs = trips_between(origins, ends, settings.distance)
        each, speed = np.arange(2), np.full(2, worker.speed or settings.speed)
        there, onward = self._travel.legs(legs, speed).tolist()
        start = max(now + there, task.ready_at)
        del self._offers[task.id]
        if worker.until is not None and start > worker.until + _ROUNDING:
            dispatcher.event("decline", task.id, worker.id, now=now)
            self.plan(self._next_tick, lambda: None)
            return
        dispatcher.event("accept", task.id, worker.id, now=now)
        self._busy.add(worker.id)
        self.unrouted += not is_routed
        order, shift = int(task.id), int(worker.id)
        wait = start - max(task.ready_at, self._placed_at.pop(order))
        done = start + task.service + onward + task.to_service
        is_late = task.due is not None and start > task.due
        trip = Trip(order, shift, now, start, done, wait, is_late, float(legs.at(each, each).sum()))
        self.plan(start, lambda: dispatcher.event("start", order, shift, now=start))
        self.plan(done, self._complete, trip, end.to_dict())

    def _route(self, origins: list[Position], ends: list[Position]) -> bool:
        """Have the router time these trips, if there is one. Return False if it has no way."""
        if (survey := self._dispatcher.survey) is None:
            return True
        is_routed = origins[0].geographic and survey.ask_for_trips(origins, ends)
        self._check_router()
        return is_routed

    def _check_router(self) -> None:
        if (routing := self._dispatcher.routing) and routing.failure:
            raise RouterError(f"the router failed: {routing.failure}")

    def _complete(self, trip: Trip, position: dict[str, Any]) -> None:
        dispatcher, worker = self._dispatcher, trip.shift
        if worker in dispatcher.workers:
            dispatcher.report_worker(worker, position | {"fixed": True}, self._now)
        dispatcher.event("complete", trip.order, worker, now=self._now)
        self._busy.remove(worker)
        self.trips.append(trip)
        if self._now < self._next_tick:
            for offer in dispatcher.assignments(worker):
                self._consider(offer)


def _nearest_free_pairs(dispatcher: Dispatcher, now: float) -> list[tuple[Id, Id]]:
    schedule = dispatcher.schedule(now)
    workers = [worker for worker in schedule.candidates() if worker.id not in schedule.fleet.held]
    if not workers:
        return []
    live = schedule.fleet.live.values()
    tasks = [t for t in live if t.state == OPEN and (t.expires_at is None or now < t.expires_at)]
    tasks.sort(key=lambda task: -task.priority)
    costs, free, pairs = PairCosts(schedule, workers, tasks), np.arange(len(workers)), []
    for k, task in enumerate(tasks):
        col = np.array([k])
        allowed = free[costs.at(free, col) < np.inf]
        if len(allowed):
            row = allowed[costs.drives(allowed, col).argmin()]
            pairs.append((workers[row].id, task.id))
            free = free[free != row]
            if not len(free):
                break
    return pairs
