"""The workers and tasks of one feed, who has what, and what has changed."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from streaming_mpm.dispatch.lifecycle import ENDED, HELD, OFFERED, OPEN, STARTED, TRANSITIONS
from streaming_mpm.dispatch.records import Device, Task, Worker
from streaming_mpm.dispatch.reports import GEOGRAPHIC
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.ids import Id


@dataclass
class Changes:
    """What has happened since the last `Dispatcher.take_changes`.

    Attributes
    ----------
    tasks : set
        The tasks whose report, state, worker, reason or time of arrival changed, and those that
        were forgotten.
    workers : set
        The workers whose assignments changed.
    waits : list of float
        For each task that was started, the seconds since it was ready.
    moves : int
        The offers that a tick took from a worker who could have kept them.
    dropped : int
        The reports that were late, or were about an ended task.
    refusals : list of (role, id, StageError)
        The devices that were admitted, but whose positions turned out to be of no use.
    record : dict or None
        All that must be stored, for `Dispatcher.replay`. It is None if only positions changed.
    """

    tasks: set[Id] = field(default_factory=set)
    workers: set[Id] = field(default_factory=set)
    waits: list[float] = field(default_factory=list)
    moves: int = 0
    dropped: int = 0
    refusals: list[tuple[str, Id, StageError]] = field(default_factory=list)
    record: dict[str, Any] | None = None


class Fleet:
    """Every change of a task's state goes through `move`, which keeps the indexes true."""

    def __init__(self) -> None:
        self.workers: dict[Id, Worker] = {}
        self.silent: dict[Id, Worker] = {}
        """Workers dropped for silence, whose skills and shift hold again if they come back."""
        self.tasks: dict[Id, Task] = {}
        self.live: dict[Id, Task] = {}
        """The tasks that have not ended."""
        self.held: dict[Id, Task] = {}
        """Each worker's accepted or started task. A started one outlasts its worker's leaving."""
        self.offered: dict[Id, Task] = {}
        """Each worker's offered task."""
        self.spaces: Counter[str] = Counter()
        """How many of the workers and live tasks give each kind of position."""
        self.odd: set[tuple[str, Id]] = set()
        """The roles and ids of the devices that have been told that their kind is the wrong one."""
        self.changes = Changes()
        self.unsaved: dict[str, set[Id]] = {"worker": set(), "task": set()}
        """By role, the ids that the next record must hold."""

    def __len__(self) -> int:
        return len(self.workers) + len(self.live)

    def devices(self) -> Iterator[Device]:
        yield from self.workers.values()
        yield from self.live.values()

    @property
    def space(self) -> str:
        """The kind of position that most devices give. The others take no part in a tick."""
        spaces = self.spaces
        return max(spaces, key=lambda kind: (spaces[kind], kind == GEOGRAPHIC, kind), default="")

    @property
    def is_mixed(self) -> bool:
        return sum(count > 0 for count in self.spaces.values()) > 1

    def in_space(self, devices: Iterable[Any]) -> list[Any]:
        """Return those of the devices that give the feed's kind of position."""
        if not self.is_mixed:
            return list(devices)
        space = self.space
        return [device for device in devices if device.position.space == space]

    def maps_of(self, tasks: Iterable[Task]) -> list[str | None]:
        """Return each task's map. One that names none is on the workers', if they share one."""
        in_use = {worker.map for worker in self.workers.values()}
        usual = in_use.pop() if len(in_use) == 1 else None
        return [usual if task.map is None else task.map for task in tasks]

    def touch(self, task: Task, *, save: bool = True) -> None:
        """List a task as changed, and its worker too."""
        self.changes.tasks.add(task.id)
        if task.worker is not None:
            self.changes.workers.add(task.worker)
        if save:
            self.unsaved["task"].add(task.id)

    def move(self, task: Task, cause: str, now: float, worker: Id | None = None) -> None:
        """Take a task through one transition. `worker` is who an offer goes to."""
        state = TRANSITIONS[cause][task.state]
        self.touch(task)
        self._unindex(task)
        if task.worker is not None:
            if cause in ("decline", "time_out"):
                task.declined[task.worker] = now
            if task.state in HELD and state not in HELD and task.worker in self.offered:
                self.offered[task.worker].since = now
                self.touch(self.offered[task.worker])
        task.state, task.since, task.reason = state, now, None
        if state in (OPEN, OFFERED):
            task.worker, task.leave_at, task.arrive_at, task.announced = worker, None, None, None
        if state == STARTED:
            self.changes.waits.append(max(now - task.ready_at, 0.0))
            if task.leave_at is not None:
                task.leave_at, task.arrive_at = min(task.leave_at, now), now
        self._index(task)
        self.touch(task)
        if task.worker in self.workers:
            self.unsaved["worker"].add(task.worker)

    def add(self, device: Device) -> None:
        if isinstance(device, Task):
            self.tasks[device.id] = device
            self._index(device)
        elif isinstance(device, Worker):
            self.silent.pop(device.id, None)
            self.workers[device.id] = device
            self.spaces[device.position.space] += 1

    def remove_worker(self, worker: Id, now: float) -> None:
        """Forget a worker, and open its tasks again unless it has started them."""
        for task in self.held.get(worker), self.offered.get(worker):
            if task is not None and task.state in TRANSITIONS["lose_worker"]:
                self.move(task, "lose_worker", now)
        if worker in self.workers or worker in self.silent:
            self.unsaved["worker"].add(worker)
            self._discard_worker(worker)

    def lose_contact(self, name: Id, now: float) -> None:
        """Remove a worker that may come back, and remember what its next report may not repeat."""
        if (worker := self.workers.get(name)) is not None:
            self.remove_worker(name, now)
            if worker.has_profile:
                self.silent[name] = worker

    def forget(self, task: Task) -> None:
        self.touch(task)
        self._unindex(self.tasks.pop(task.id))

    def take_changes(self) -> Changes:
        changes, workers, tasks = self.changes, self.unsaved["worker"], self.unsaved["task"]
        if workers or tasks:
            changes.record = self.record(in_order(workers), in_order(tasks))
        self.discard_changes()
        return changes

    def discard_changes(self) -> None:
        self.changes, self.unsaved = Changes(), {"worker": set(), "task": set()}

    def record(self, workers: list[Id], tasks: list[Id]) -> dict[str, Any]:
        """Return the stored form of these workers and tasks, and the ids of those that are gone."""
        return {
            "workers": [self.workers[k].snapshot() for k in workers if k in self.workers],
            "silent": [self.silent[k].snapshot() for k in workers if k in self.silent],
            "tasks": [self.tasks[k].snapshot() for k in tasks if k in self.tasks],
            "gone_workers": [k for k in workers if k not in self.workers and k not in self.silent],
            "gone_tasks": [k for k in tasks if k not in self.tasks],
        }

    def replay(self, record: dict[str, Any]) -> None:
        workers, silent = ([Worker.restore(w) for w in record[k]] for k in ("workers", "silent"))
        tasks = [Task.restore(state) for state in record["tasks"]]
        for name in (*record["gone_workers"], *(worker.id for worker in workers + silent)):
            self._discard_worker(name)
        for name in (*record["gone_tasks"], *(task.id for task in tasks)):
            if name in self.tasks:
                self._unindex(self.tasks.pop(name))
        for device in (*workers, *tasks):
            self.add(device)
        self.silent |= {worker.id: worker for worker in silent}

    def _discard_worker(self, worker: Id) -> None:
        self.silent.pop(worker, None)
        if worker in self.workers:
            self.spaces[self.workers.pop(worker).position.space] -= 1

    def _index(self, task: Task) -> None:
        if task.state not in ENDED:
            self.live[task.id] = task
            self.spaces[task.position.space] += 1
            if task.worker is not None:
                (self.offered if task.state == OFFERED else self.held)[task.worker] = task

    def _unindex(self, task: Task) -> None:
        if task.state not in ENDED:
            del self.live[task.id]
            self.spaces[task.position.space] -= 1
            if task.worker is not None:
                del (self.offered if task.state == OFFERED else self.held)[task.worker]


def in_order(ids: Iterable[Id]) -> list[Id]:
    """Sort ids, integers first, so that the order in which reports came breaks no tie."""
    listed: list[Any] = list(ids)
    try:
        return sorted(listed)
    except TypeError:
        return sorted(listed, key=lambda name: (isinstance(name, str), name))
