"""The messages that tell a worker its tasks, and tell of each task where it stands."""

from collections.abc import Iterable, Iterator
from typing import Any

from streaming_mpm.dispatch.dispatcher import Dispatcher
from streaming_mpm.dispatch.fleet import in_order
from streaming_mpm.dispatch.records import Task
from streaming_mpm.dispatch.why import REASONS
from streaming_mpm.formats.codec import encode
from streaming_mpm.model.ids import Id
from streaming_mpm.model.matching import MESSAGE_VERSION
from streaming_mpm.protocol.topics import report_leaf, task_leaf, worker_leaf
from streaming_mpm.service.feed.messages import Outgoing, clearing_messages


class Notices:
    """Remembers what each retained topic shows, so that only news is published."""

    def __init__(self, feed: str, dispatcher: Dispatcher, shows_tasks: bool) -> None:
        self._feed = feed
        self.now = 0.0
        """Each message carries this time, by which a repeated one can be told from news."""
        self._dispatcher = dispatcher
        self._workers = {worker: self._held_by(worker) for worker in self.busy_workers()}
        live = self.live_tasks() if shows_tasks else []
        self._tasks = {name: _standing(dispatcher.tasks[name]) for name in live}

    @property
    def _head(self) -> dict[str, Any]:
        return {"version": MESSAGE_VERSION, "feed": self._feed, "at": self.now}

    def busy_workers(self) -> set[Id]:
        return {assignment.worker for assignment in self._dispatcher.assignments()}

    def live_tasks(self) -> list[Id]:
        return [task.id for task in self._dispatcher.tasks.values() if task.ended_at is None]

    def with_other_tasks(self, workers: Iterable[Id]) -> set[Id]:
        """Pick the workers whose tasks, or the states of those, are not what they were told."""
        return {w for w in workers if self._held_by(w) != self._workers.get(w, [])}

    def to_workers(self, workers: set[Id], stage: int | None, encoding: str) -> Iterator[Outgoing]:
        for worker in in_order(workers):
            held = self._workers[worker] = self._held_by(worker)
            tasks = [_for_worker(self._dispatcher.tasks[name]) for name, _ in held]
            message = self._head | {"stage": stage, "worker": worker, "task": None}
            message |= {"tasks": [name for name, _ in held], "state": None, "leave_at": None}
            if tasks:
                message |= tasks[0] | {"next": tasks[1] if len(tasks) > 1 else None}
            else:
                del self._workers[worker]
            yield Outgoing(worker_leaf(worker), encode(message, encoding), retain=True)

    def of_tasks(self, names: Iterable[Id], encoding: str) -> Iterator[Outgoing]:
        """A task's last message is not retained, and an empty one follows it."""
        for name in in_order(names):
            task, leaf = self._dispatcher.tasks.get(name), task_leaf(name)
            if task is not None and _standing(task) != self._tasks.get(name):
                self._tasks[name] = _standing(task)
                message = encode(self._head | status_of(task), encoding)
                yield Outgoing(leaf, message, retain=task.ended_at is None)
            if (task is None or task.ended_at is not None) and name in self._tasks:
                del self._tasks[name]
                yield Outgoing(leaf, b"", retain=True)

    def doubt_tasks(self) -> None:
        """Forget what the tasks' topics show, but not that they may need clearing."""
        self._tasks = dict.fromkeys(self._tasks, ())

    def clear_tasks(self) -> list[Outgoing]:
        shown, self._tasks = in_order(self._tasks), {}
        return clearing_messages(map(task_leaf, shown))

    def clear_reports(self, names: Iterable[Id]) -> list[Outgoing]:
        """Remove the retained reports of the fixed tasks that have ended.

        The broker would otherwise place such a task again, once the dispatcher has forgotten it.
        """
        tasks = filter(None, map(self._dispatcher.tasks.get, names))
        ended = in_order(task.id for task in tasks if task.fixed and task.ended_at is not None)
        return clearing_messages(report_leaf("task", name) for name in ended)

    def _held_by(self, worker: Id) -> list[tuple[Id, str]]:
        return [(held.task, held.state) for held in self._dispatcher.assignments(worker)]


def status_of(task: Task) -> dict[str, Any]:
    return {
        "task": task.id,
        "state": task.state,
        "worker": task.worker,
        "arrive_at": task.arrive_at,
        "reason": task.reason,
        "message": task.reason and REASONS[task.reason],
    }


def _standing(task: Task) -> tuple[object, ...]:
    return task.state, task.worker, task.reason, task.announced


def _for_worker(task: Task) -> dict[str, Any]:
    return {
        "task": task.id,
        "state": task.state,
        "leave_at": task.leave_at,
        "arrive_at": task.arrive_at,
        **task.position.to_dict(),
        "to": task.to and task.to.to_dict(),
        "meta": task.meta,
    }
