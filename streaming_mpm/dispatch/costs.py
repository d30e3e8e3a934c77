"""What it costs to give a task to a worker, and to leave a task waiting."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streaming_mpm.dispatch import tuning
from streaming_mpm.dispatch.records import Device, Task, Worker
from streaming_mpm.dispatch.schedule import Schedule
from streaming_mpm.dispatch.travel import nearest_rows, trips_between
from streaming_mpm.model.arrays import Flags, Floats, Ints

_BLOCK_CELLS = 2**15
"""A matrix is filled this many cells at a time, so that the temporaries stay in the cache."""
_WORD = 64
_NEVER = 1e300
"""This stands for a time that was not given. Unlike inf, it can be subtracted from inf."""


class Prospects(NamedTuple):
    """For each of some tasks, what is known of the chance that some workers could take it."""

    possible: Flags
    too_far: Flags
    too_late: Flags
    """It will be ready only after all their shifts."""


class PairCosts:
    """The costs between some workers (rows) and tasks (columns). A cost of inf forbids the pair.

    With a `speed`, a pair costs the seconds by which it delays the task, weighted by the task's age
    and priority, with more for each second past `due`, and a share of the drive. Otherwise it costs
    its distance. A pair's cost does not depend on who else is among the rows and columns.
    """

    def __init__(self, schedule: Schedule, workers: Sequence[Worker], tasks: Sequence[Task]):
        self.schedule, self.workers, self.tasks = schedule, workers, tasks
        self.shape = len(workers), len(tasks)
        settings, now = schedule.settings, schedule.now
        self.free = schedule.availability(workers)
        places = [task.position for task in tasks]
        self.trips = trips_between(
            self.free.origins, places, settings.distance, settings.max_distance
        )
        # The times below count from now.
        self.free_in = self.free.free_at - now + tuning.BUSY_MARGIN * self.free.task_lengths
        self._shift_left = _times([worker.until for worker in workers]) - now
        self._longest_drive = self._shift_left - (self.free.free_at - now)
        self._has_shifts = any(worker.until is not None for worker in workers)
        ready_in = _times([task.ready_at for task in tasks]) - now
        self._earliest = np.maximum(ready_in, 0)
        self._due_in = np.maximum(_times([task.due for task in tasks]) - now, self._earliest)
        self._has_dues = any(task.due is not None for task in tasks)
        self._priorities = np.array([task.priority for task in tasks], np.float64)
        if settings.timed:
            self._priorities[ready_in > tuning.SOON] = self._priorities.min(initial=0)
        age = np.minimum(self._earliest - ready_in, tuning.LONGEST_WAIT) / tuning.PATIENCE
        self._weights = 1 + age + np.log2(1 + np.maximum(self._priorities, 0))
        needed = sorted(frozenset().union(*{task.skills for task in tasks}))
        self._needs, self._lacks = _bits(tasks, needed), ~_bits(workers, needed)
        self.task_maps = schedule.fleet.maps_of(tasks)
        codes: dict[str | None, int] = {}
        self._row_maps, self._col_maps = (
            np.array([codes.setdefault(name, len(codes)) for name in names], np.int64)
            for names in ([worker.map for worker in workers], self.task_maps)
        )
        self._has_maps = len(codes) > 1
        self._declined = self._declined_cells()

    def matrix(self) -> Floats:
        n_rows, n_cols = self.shape
        costs, cols = np.empty(self.shape), np.arange(n_cols)[None, :]
        step = max(_BLOCK_CELLS // max(n_cols, 1), 1)
        for first in range(0, n_rows, step):
            rows = np.arange(first, min(first + step, n_rows))
            costs[first : first + step] = self._costs(rows[:, None], cols)
        costs.flat[self._declined] = np.inf
        return costs

    def at(self, rows: Ints, cols: Ints, drives: Floats | None = None) -> Floats:
        """Return the costs of these pairs. `rows` and `cols` are broadcast against each other.

        `drives` are times to use in place of the expected ones. That array is overwritten.
        """
        costs = self._costs(rows, cols, drives)
        if len(self._declined):
            costs[np.isin(rows * self.shape[1] + cols, self._declined)] = np.inf
        return costs

    def drives(self, rows: Ints, cols: Ints) -> Floats:
        return self.schedule.travel.seconds(self.trips, rows, cols, self.free.speeds[rows])

    def skill_groups(self) -> Iterator[tuple[Ints, Ints]]:
        """Group the columns by skills and map. Yield each group after the rows that suit it."""
        groups: dict[tuple[frozenset[str], str | None], list[int]] = {}
        for col, task in enumerate(self.tasks):
            groups.setdefault((task.skills, self.task_maps[col]), []).append(col)
        for cols in groups.values():
            needs = self._needs[:, cols[0]]
            words = np.flatnonzero(needs)
            lacking = (self._lacks[words] & needs[words, None]).any(axis=0)
            lacking |= self._row_maps != self._col_maps[cols[0]]
            yield np.flatnonzero(~lacking), np.array(cols)

    def look_nearby(self, rows: Ints, cols: Ints) -> Prospects:
        """Find what can be told of these tasks without costing each with all of `rows`."""
        nearest = nearest_rows(self.trips, rows, cols)
        too_late = self._earliest[cols] > self._shift_left[rows].max()
        return Prospects(
            self.at(nearest, cols) < np.inf,
            self.trips.at(nearest, cols) == np.inf,
            too_late & self.schedule.settings.timed,
        )

    def waiting_prices(self, dearest: float) -> Floats:
        """Return the price of leaving each task out, given the cost of the dearest allowed pair.

        With a `speed` it is more than any pair costs, so no task waits while a worker who could do
        it has no offer. A step in priority is worth more than any other difference.
        """
        prices = np.zeros(len(self.tasks))
        if self.schedule.settings.timed:
            horizon = np.full(len(prices), dearest + tuning.HORIZON)
            prices = dearest + 1 + self._delay_costs(horizon, np.arange(len(prices)))
        if not self._priorities.any():
            return prices
        ranks = np.unique(self._priorities, return_inverse=True)[1]
        return prices + ranks * (max(prices.max(), dearest) + 1)

    def _costs(self, rows: Ints, cols: Ints, drives: Floats | None = None) -> Floats:
        costs = drives = self.drives(rows, cols) if drives is None else drives
        if self.schedule.settings.timed:
            costs = self._delay_costs(drives + self.free_in[rows], cols)
            if self._has_shifts:
                too_late = drives > self._longest_drive[rows]
                too_late |= self._earliest[cols] > self._shift_left[rows]
                np.putmask(costs, too_late, np.inf)
            drives *= tuning.DRIVE
            costs += drives
        for needs, lacks in zip(self._needs, self._lacks, strict=True):
            np.putmask(costs, (needs[cols] & lacks[rows]) != 0, np.inf)
        if self._has_maps:
            np.putmask(costs, self._row_maps[rows] != self._col_maps[cols], np.inf)
        return costs

    def _delay_costs(self, arrivals: Floats, cols: Ints) -> Floats:
        """Return what it costs that workers get to these tasks so many seconds from now."""
        costs = arrivals - self._earliest[cols]
        np.maximum(costs, 0, out=costs)
        costs *= self._weights[cols]
        if self._has_dues:
            costs += tuning.LATENESS * np.maximum(arrivals - self._due_in[cols], 0)
        return costs

    def _declined_cells(self) -> Ints:
        """Return the flat positions of the pairs whose worker has declined the task."""
        declined = [(w, col) for col, task in enumerate(self.tasks) for w in task.declined]
        row_of = {worker.id: row for row, worker in enumerate(self.workers)} if declined else {}
        cells = [row_of[w] * self.shape[1] + col for w, col in declined if w in row_of]
        return np.array(cells, np.int64)


def _times(times: list[float | None]) -> Floats:
    return np.array([_NEVER if time is None else time for time in times], np.float64)


def _bits(devices: Sequence[Device], skills: list[str]) -> Ints:
    """Return a bit for each of `skills` that a device lists: a row for each word of bits."""
    if not skills:
        return np.empty((0, len(devices)), np.int64)
    n_words, bit = -(-len(skills) // _WORD), {skill: k for k, skill in enumerate(skills)}
    packed = {
        listed: sum(1 << bit[s] for s in listed if s in bit).to_bytes(8 * n_words, "little")
        for listed in {device.skills for device in devices}
    }
    words = np.frombuffer(b"".join([packed[device.skills] for device in devices]), np.int64)
    return np.ascontiguousarray(words.reshape(len(devices), n_words).T)
