"""Estimate when and where each worker will be free, and when it must leave for its task."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from streaming_mpm.dispatch.fleet import Fleet
from streaming_mpm.dispatch.lifecycle import ACCEPTED, STARTED
from streaming_mpm.dispatch.records import Task, Worker
from streaming_mpm.dispatch.reports import Position
from streaming_mpm.dispatch.settings import DispatchSettings
from streaming_mpm.dispatch.travel import Travel, trips_between
from streaming_mpm.model.arrays import Flags, Floats

_NOTICEABLE = 30.0
"""A time of arrival is listed as a change once it has moved by this many seconds. Less would send
a message for each waiting offer at each tick."""


class Availability(NamedTuple):
    """For each of some workers, when and where it can set off for another task."""

    free_at: Floats
    origins: list[Position]
    speeds: Floats
    busy: Flags


class Schedule(NamedTuple):
    """A fleet at one moment, with the means to estimate its trips."""

    fleet: Fleet
    settings: DispatchSettings
    travel: Travel
    now: float

    def candidates(self, workers: Iterable[Worker]) -> list[Worker]:
        """Return those of the workers who may be offered a task."""
        held, now, timed = self.fleet.held, self.now, self.settings.timed
        return [
            worker
            for worker in self.fleet.in_space(workers)
            if worker.available
            and (worker.until is None or worker.until >= now)
            and (
                worker.id not in held
                or (timed and held[worker.id].position.space == worker.position.space)
            )
        ]

    def availability(self, workers: Sequence[Worker]) -> Availability:
        held = self.fleet.held
        origins = [worker.position for worker in workers]
        busy = np.array([worker.id in held for worker in workers], np.bool_)
        free_at = np.full(len(workers), self.now)
        if busy.any():
            rows = np.flatnonzero(busy).tolist()
            tasks = [held[workers[row].id] for row in rows]
            free_at[rows] = self._ends([workers[row] for row in rows], tasks)
            for row, task in zip(rows, tasks, strict=True):
                origins[row] = task.to or (origins[row] if task.state == STARTED else task.position)
        return Availability(free_at, origins, self._speeds(workers), busy)

    def set_times(self, tasks: Iterable[Task]) -> None:
        """Bring `leave_at` and `arrive_at` up to date, for the offered and the accepted tasks."""
        fleet = self.fleet
        present = {worker.id: worker for worker in fleet.in_space(fleet.workers.values())}
        offered: list[Task] = []
        accepted: list[Task] = []
        for task in fleet.in_space(tasks):
            if task.state != STARTED and task.worker in present:
                (accepted if task.state == ACCEPTED else offered).append(task)
        if offered:
            free = self.availability([present[task.worker] for task in offered])
            self._set_times(offered, free.free_at, free.origins, free.speeds)
        if accepted:
            workers = [present[task.worker] for task in accepted]
            origins, speeds = [worker.position for worker in workers], self._speeds(workers)
            self._set_times(accepted, _last_seen(workers, accepted), origins, speeds)

    def _set_times(
        self, tasks: list[Task], free_at: Floats, origins: list[Position], speeds: Floats
    ) -> None:
        drive = self._legs(origins, [task.position for task in tasks], speeds)
        leave = np.maximum(free_at, np.array([task.ready_at for task in tasks]) - drive)
        arrive = np.maximum(leave + drive, self.now)
        for task, leave_at, arrive_at in zip(tasks, leave.tolist(), arrive.tolist(), strict=True):
            task.leave_at, task.arrive_at = leave_at, arrive_at
            if task.announced is None or abs(arrive_at - task.announced) >= _NOTICEABLE:
                task.announced = arrive_at
                self.fleet.touch(task, save=False)

    def _ends(self, workers: list[Worker], tasks: list[Task]) -> Floats:
        """Estimate when each worker will complete the task that it holds."""
        speeds, seen = self._speeds(workers), _last_seen(workers, tasks)
        started = np.array([task.state == STARTED for task in tasks])
        since, ready, service, to_service = np.array(
            [(task.since, task.ready_at, task.service, task.to_service) for task in tasks]
        ).T
        # The last leg begins at the task, unless the worker has moved since it started.
        turns = [
            worker.position
            if task.state == STARTED and worker.moved_at > task.since
            else task.position
            for worker, task in zip(workers, tasks, strict=True)
        ]
        first = self._legs([worker.position for worker in workers], turns, speeds)
        last = self._legs(
            turns, [t.to or turn for t, turn in zip(tasks, turns, strict=True)], speeds
        )
        start = np.where(started, since, self._overdue(np.maximum(seen + first, ready)))
        has_leg = np.array([task.to is not None for task in tasks])
        setting_off = np.maximum(start + service, np.where(has_leg, seen, -np.inf))
        return self._overdue(setting_off + last + to_service)

    def _overdue(self, expected: Floats) -> Floats:
        """Expect what is overdue to take as long again, so that a stuck worker gets no offers."""
        return self.now + np.abs(expected - self.now)

    def _legs(self, origins: list[Position], ends: list[Position], speeds: Floats) -> Floats:
        """Return the time of each trip that is already agreed, so that none is forbidden."""
        trips, each = trips_between(origins, ends, self.settings.distance), np.arange(len(ends))
        return self.travel.seconds(trips, each, each, speeds)

    def _speeds(self, workers: Sequence[Worker]) -> Floats:
        usual = self.settings.speed
        if usual is None:
            return np.ones(len(workers))
        return np.array([worker.speed or usual for worker in workers], np.float64)


def _last_seen(workers: Sequence[Worker], tasks: Sequence[Task]) -> Floats:
    """Return the time from which each worker is taken to drive on from its last position."""
    return np.array([max(w.moved_at, t.since) for w, t in zip(workers, tasks, strict=True)])
