"""Feeds take turns on the solver threads, first come first served.

Changing threads and committing cost more than a small stage does. So the feeds that wait when a
turn begins share it: one thread works through them, and writes all their batches at once.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from streaming_mpm.service.feed.batch import Batch, write
from streaming_mpm.service.feed.processor import BATCH_SECONDS
from streaming_mpm.service.store.base import Store

NextWork = Callable[[], Callable[[], Batch]]
"""This is called on the event loop as a turn begins, and returns the work for the thread."""
Item = TypeVar("Item")
_SLOW_SECONDS = 0.1
"""A turn ends after this long. Ending it sooner frees the other feeds, and uses more threads."""


@dataclass(slots=True)
class _Job:
    next_work: NextWork
    result: asyncio.Future[Batch]


@dataclass
class _Turn:
    """Its thread and the event loop share the queues. Whoever pops a job owns it."""

    unstarted: deque[tuple[_Job, Callable[[], Batch]]] = field(default_factory=deque)
    worked: deque[tuple[_Job, Batch | BaseException]] = field(default_factory=deque)
    timer: asyncio.TimerHandle | None = None
    """The timer is None once the turn is over, though its thread may carry on."""


class Scheduler:
    """Runs up to `turns` turns at a time, each shared by up to `shared_by` feeds.

    A turn that proves slow ends, and leaves its thread to the one feed that it is working on.
    """

    def __init__(self, store: Store, threads: Executor, turns: int, shared_by: int) -> None:
        self._store, self._threads = store, threads
        self._free, self._shared_by = turns, shared_by
        self._waiting: deque[_Job] = deque()
        self._will_begin = self._closed = False

    def submit(self, next_work: NextWork) -> asyncio.Future[Batch]:
        """Wait for a turn. The future gives the batch once it has been written."""
        job = _Job(next_work, asyncio.get_running_loop().create_future())
        self._waiting.append(job)
        self._begin_soon()
        return job.result

    def close(self) -> None:
        self._closed = True

    def _begin_soon(self) -> None:
        """Begin in the loop's next pass, so that stages that came together share a turn."""
        if self._free and self._waiting and not self._will_begin:
            self._will_begin = True
            asyncio.get_running_loop().call_soon(self._begin)

    def _begin(self) -> None:
        loop, self._will_begin = asyncio.get_running_loop(), False
        while self._free and self._waiting and not self._closed:
            self._free -= 1
            turn = _Turn()
            while self._waiting and len(turn.unstarted) < self._shared_by:
                job = self._waiting.popleft()
                turn.unstarted.append((job, job.next_work()))
            turn.timer = loop.call_later(_SLOW_SECONDS, self._abandon, turn)
            self._threads.submit(self._work, turn, loop)

    def _work(self, turn: _Turn, loop: asyncio.AbstractEventLoop) -> None:
        deadline = time.perf_counter() + BATCH_SECONDS
        for job, work in _drained(turn.unstarted):
            try:
                turn.worked.append((job, work()))
            except BaseException as error:
                turn.worked.append((job, error))
            if time.perf_counter() > deadline:
                break
        self._write(turn, loop)

    def _write(self, turn: _Turn, loop: asyncio.AbstractEventLoop) -> None:
        worked = list(_drained(turn.worked))
        try:
            write(self._store, [batch for _, batch in worked if isinstance(batch, Batch)])
        except BaseException as error:
            worked = [(job, error if isinstance(own, Batch) else own) for job, own in worked]
        with suppress(RuntimeError):  # The service has stopped without waiting.
            loop.call_soon_threadsafe(self._finish, turn, worked)

    def _finish(self, turn: _Turn, worked: list[tuple[_Job, Batch | BaseException]]) -> None:
        for job, outcome in worked:
            if job.result.cancelled():
                continue
            if isinstance(outcome, Batch):
                job.result.set_result(outcome)
            else:
                job.result.set_exception(outcome)
        self._end(turn)

    def _abandon(self, turn: _Turn) -> None:
        """End a slow turn, and have another thread write the batches that it has finished."""
        self._end(turn)
        if turn.worked and not self._closed:
            self._threads.submit(self._write, turn, asyncio.get_running_loop())

    def _end(self, turn: _Turn) -> None:
        if turn.timer is not None:
            turn.timer.cancel()
            turn.timer = None
            self._waiting.extendleft(reversed([job for job, _ in _drained(turn.unstarted)]))
            self._free += 1
            self._begin_soon()


def _drained(queue: deque[Item]) -> Iterator[Item]:
    with suppress(IndexError):
        while True:
            yield queue.popleft()
