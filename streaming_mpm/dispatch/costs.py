"""What it costs to give a task to a worker, and to leave a task waiting."""

from collections.abc import Sequence

import numpy as np

from streaming_mpm.dispatch import tuning
from streaming_mpm.dispatch.records import Device, Task, Worker
from streaming_mpm.dispatch.schedule import Schedule
from streaming_mpm.dispatch.travel import trips_between
from streaming_mpm.model.arrays import Floats, Ints

_BLOCK_CELLS = 2**15
"""A matrix is filled this many cells at a time, so that the temporaries stay in the cache."""
_WORD = 64


class PairCosts:
    """The costs between some workers (rows) and tasks (columns). A cost of inf forbids the pair.

    With a `speed`, a pair costs the seconds by which it delays the task, weighted by the task's age
    and priority, with more for each second past `due`, and a share of the drive. Otherwise it costs
    its distance.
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
        self._free_in = self.free.free_at - now + tuning.BUSY_MARGIN * self.free.busy
        self._shift_left = _times([worker.until for worker in workers]) - now
        self._ready_in = _times([task.ready_at for task in tasks]) - now
        self._earliest = np.maximum(self._ready_in, 0)
        self._due_in = np.maximum(_times([task.due for task in tasks]) - now, self._earliest)
        self._has_shifts = bool(np.isfinite(self._shift_left).any())
        self._has_dues = bool(np.isfinite(self._due_in).any())
        self._waited = np.maximum(-self._ready_in, 0)
        self._rank = self._ranks()
        urgency = tuning.URGENCY * self._rank / max(self._rank.max(initial=0), 1)
        self._weight = 1 + urgency + self._waited / tuning.PATIENCE
        needed = sorted(frozenset().union(*{task.skills for task in tasks}))
        self._needs, self._lacks = _bits(tasks, needed), ~_bits(workers, needed)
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

    def at(self, rows: Ints, cols: Ints) -> Floats:
        """Return the costs of these pairs. `rows` and `cols` are broadcast against each other."""
        costs = self._costs(rows, cols)
        if len(self._declined):
            costs[np.isin(rows * self.shape[1] + cols, self._declined)] = np.inf
        return costs

    def drives(self, rows: Ints, cols: Ints) -> Floats:
        return self.schedule.travel.seconds(self.trips, rows, cols, self.free.speeds[rows])

    def of_trip(self, free_in: Floats | float, drive: Floats, cols: Ints) -> tuple[Floats, Floats]:
        """Return the cost of a trip that can begin in `free_in` seconds, and the task's start."""
        if not self.schedule.settings.timed:
            return drive, np.zeros(())
        earliest = self._earliest[cols]
        start = np.maximum(drive + free_in, earliest)
        costs = start - earliest
        costs *= self._weight[cols]
        costs += tuning.DRIVE * drive
        if self._has_dues:
            due = self._due_in[cols]
            costs += tuning.LATENESS * (
                np.maximum(start, due.clip(max=1e300)) - due.clip(max=1e300)
            )
        return costs, start

    def task_prices(self, dearest: float) -> Floats:
        """Return the price of leaving each task out, given the cost of the dearest allowed pair.

        The base is more than any pair costs, so no task waits while a worker who could do it has no
        offer. What is added to the base decides who waits when workers are short.
        """
        step = tuning.LEAST_PRICE + dearest
        if not self.schedule.settings.timed:
            return self._rank * step
        overdue = np.maximum(tuning.SOON - self._due_in, 0)
        lead = step - np.minimum(self._earliest, step)
        return (
            step * (1 + self._rank)
            + lead
            + tuning.AGEING * self._waited
            + tuning.LATENESS * overdue
        )

    def worker_prices(self) -> Floats:
        """Return the price of leaving each worker idle, which is more late in its shift."""
        left = np.clip(self._shift_left - self._free_in, 0, tuning.SHIFT_HORIZON)
        return tuning.SHIFT * (tuning.SHIFT_HORIZON - left)

    def _costs(self, rows: Ints, cols: Ints) -> Floats:
        costs, start = self.of_trip(self._free_in[rows], self.drives(rows, cols), cols)
        if self._has_shifts:
            costs[np.broadcast_to(start > self._shift_left[rows], costs.shape)] = np.inf
        for needs, lacks in zip(self._needs, self._lacks, strict=True):
            np.putmask(costs, needs[cols] & lacks[rows], np.inf)
        return costs

    def _ranks(self) -> Floats:
        """Number the distinct priorities from 0. A task that is far from ready has no urgency."""
        ranks = np.unique([task.priority for task in self.tasks], return_inverse=True)[1]
        return np.where(self._ready_in <= tuning.SOON, ranks, 0.0)

    def _declined_cells(self) -> Ints:
        """Return the flat positions of the pairs whose worker has declined the task."""
        declined = [(w, col) for col, task in enumerate(self.tasks) for w in task.declined]
        row_of = {worker.id: row for row, worker in enumerate(self.workers)} if declined else {}
        cells = [row_of[w] * self.shape[1] + col for w, col in declined if w in row_of]
        return np.array(cells, np.int64)


def _times(times: list[float | None]) -> Floats:
    return np.array([np.inf if time is None else time for time in times], np.float64)


def _bits(devices: Sequence[Device], skills: list[str]) -> Ints:
    """Return a bit for each of `skills` that a device lists: a row for each word of bits."""
    n_words, bit = -(-len(skills) // _WORD), {skill: 1 << k for k, skill in enumerate(skills)}
    packed = {
        listed: sum(bit.get(skill, 0) for skill in listed).to_bytes(8 * n_words, "little")
        for listed in {device.skills for device in devices}
    }
    words = np.frombuffer(b"".join([packed[device.skills] for device in devices]), np.int64)
    return np.ascontiguousarray(words.reshape(len(devices), n_words).T)
