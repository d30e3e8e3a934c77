"""Estimate when and where each worker will be free, and when it must leave for its task."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streaming_mpm.dispatch.fleet import Fleet, in_order
from streaming_mpm.dispatch.lifecycle import ACCEPTED, OFFERED, STARTED
from streaming_mpm.dispatch.records import Task, Worker
from streaming_mpm.dispatch.reports import Position
from streaming_mpm.dispatch.settings import DispatchSettings
from streaming_mpm.dispatch.travel import Travel, trips_between
from streaming_mpm.model.arrays import Floats

_NOTICEABLE = 30.0
"""A task's times are listed as a change once one has moved by this many seconds. Less would send
a message for each waiting offer at each tick."""


class Availability(NamedTuple):
    """For each of some workers, when and where it can set off for another task."""

    free_at: Floats
    origins: list[Position]
    speeds: Floats
    task_lengths: Floats
    """The seconds from the start to the end of the task that it holds, or 0."""


class Schedule(NamedTuple):
    """A fleet at one moment, with the means to estimate its trips."""

    fleet: Fleet
    settings: DispatchSettings
    travel: Travel
    now: float

    def on_duty(self) -> list[Worker]:
        """Return the workers who are available and on shift, in the order of their ids."""
        fleet, now = self.fleet, self.now
        workers = self._measurable(map(fleet.workers.__getitem__, in_order(fleet.workers)))
        return [w for w in workers if w.available and (w.until is None or w.until >= now)]

    def candidates(self) -> list[Worker]:
        """Return those who may be offered a task. Without a `speed`, a busy worker may not."""
        workers, held = self.on_duty(), self.fleet.held
        return workers if self.settings.timed else [w for w in workers if w.id not in held]

    def availability(self, workers: Sequence[Worker]) -> Availability:
        held = self.fleet.held
        origins = [worker.position for worker in workers]
        free_at, lengths = np.full(len(workers), self.now), np.zeros(len(workers))
        rows = [row for row, worker in enumerate(workers) if worker.id in held]
        if rows and self.settings.timed:
            tasks = [held[workers[row].id] for row in rows]
            free_at[rows], lengths[rows] = self._ends([workers[row] for row in rows], tasks)
            for row, task in zip(rows, tasks, strict=True):
                origins[row] = task.to or (origins[row] if task.state == STARTED else task.position)
        return Availability(free_at, origins, self._speeds(workers), lengths)

    def set_times(self, tasks: Iterable[Task]) -> None:
        """Bring `leave_at` and `arrive_at` up to date, for the offered and the accepted tasks."""
        fleet, timed = self.fleet, self.settings.timed
        listed = [t for t in fleet.in_space(tasks) if t.state != STARTED and timed]
        present = {w.id: w for w in self._measurable(fleet.workers[t.worker] for t in listed)}
        if offered := [t for t in listed if t.state == OFFERED and t.worker in present]:
            free = self.availability([present[task.worker] for task in offered])
            self._set_times(offered, free.free_at, free.origins, free.speeds)
        if accepted := [t for t in listed if t.state == ACCEPTED and t.worker in present]:
            workers = [present[task.worker] for task in accepted]
            origins, speeds = [worker.position for worker in workers], self._speeds(workers)
            self._set_times(accepted, _last_seen(workers, accepted), origins, speeds)

    def _measurable(self, workers: Iterable[Worker]) -> list[Worker]:
        """Leave out those whose position, or whose task's, is not of the feed's kind."""
        fleet = self.fleet
        if not fleet.is_mixed:
            return list(workers)
        held = fleet.held
        return [w for w in fleet.in_space(workers) if fleet.in_space([held.get(w.id, w)])]

    def _set_times(
        self, tasks: list[Task], free_at: Floats, origins: list[Position], speeds: Floats
    ) -> None:
        drive = self._legs(origins, [task.position for task in tasks], speeds)
        leave = np.maximum(free_at, np.array([task.ready_at for task in tasks]) - drive)
        arrive = np.maximum(leave + drive, self.now)
        for task, leave_at, arrive_at in zip(tasks, leave.tolist(), arrive.tolist(), strict=True):
            task.leave_at, task.arrive_at, told = leave_at, arrive_at, task.announced
            if (
                told is None
                or abs(arrive_at - told[1]) >= _NOTICEABLE
                or (abs(leave_at - told[0]) >= _NOTICEABLE and leave_at > self.now)
                or leave_at <= self.now < told[0]
            ):
                task.announced = [leave_at, arrive_at]
                self.fleet.touch(task, save=False)

    def _ends(self, workers: list[Worker], tasks: list[Task]) -> tuple[Floats, Floats]:
        """Estimate when each worker will complete the task that it holds, and its whole length."""
        speeds, seen = self._speeds(workers), _last_seen(workers, tasks)
        started = np.array([task.state == STARTED for task in tasks])
        has_leg = np.array([task.to is not None for task in tasks])
        since, ready, service, to_service = np.array(
            [(task.since, task.ready_at, task.service, task.to_service) for task in tasks]
        ).T
        places, ends = [t.position for t in tasks], [t.to or t.position for t in tasks]
        targets = [t.to if t.to and t.state == STARTED else t.position for t in tasks]
        origins = [worker.position for worker in workers]
        ahead, leg = self._legs(origins + places, targets + ends, np.tile(speeds, 2)).reshape(2, -1)
        start = np.where(started, since, self._overdue(np.maximum(seen + ahead, ready)))
        # A worker who has moved since it started does the rest of the last leg from where it is.
        under_way = started & has_leg & (seen > since)
        arrival = np.where(
            under_way, np.maximum(start + service, seen) + ahead, start + service + leg
        )
        return self._overdue(arrival + to_service), service + leg + to_service

    def _overdue(self, expected: Floats) -> Floats:
        """Expect what is overdue to take as long again, so that a stuck worker gets no offers."""
        return self.now + np.abs(expected - self.now)

    def _legs(self, origins: list[Position], ends: list[Position], speeds: Floats) -> Floats:
        return self.travel.legs(trips_between(origins, ends, self.settings.distance), speeds)

    def _speeds(self, workers: Sequence[Worker]) -> Floats:
        usual = self.settings.speed
        if usual is None:
            return np.ones(len(workers))
        return np.array([worker.speed or usual for worker in workers], np.float64)


def _last_seen(workers: Sequence[Worker], tasks: Sequence[Task]) -> Floats:
    """Return the time from which each worker is taken to drive on from its last position."""
    return np.array([max(w.moved_at, t.since) for w, t in zip(workers, tasks, strict=True)])
