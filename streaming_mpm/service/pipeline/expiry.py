"""Chooses the feeds to delete: idle ones if they ask for it, and unused ones to make room."""

import time
from collections.abc import Callable, Mapping

from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.pipeline.queues import FeedQueue
from streaming_mpm.service.store.base import Kind

_CATCH_UP_SECONDS = 60.0
"""After an outage no feed expires for this long, since its messages may wait at the broker."""


class Expiry:
    """`expire` submits the input that deletes a feed, unless an earlier one puts it to use."""

    def __init__(self, queues: Mapping[str, FeedQueue], expire: Callable[[str], object]) -> None:
        self._queues, self._expire = queues, expire
        self._unused: dict[str, None] = {}
        """These feeds held nothing but refusals at their last commit. The oldest comes first."""
        self._leaving: set[str] = set()
        self._listening_since: float | None = None

    def note(self, queue: FeedQueue) -> None:
        self._unused.pop(queue.name, None)
        if queue.processor.state.is_unused and queue.name in self._queues:
            self._unused[queue.name] = None

    def committed(self, queue: FeedQueue, batch: Batch) -> None:
        if batch.inputs[0].kind is Kind.EXPIRE:
            self._leaving.discard(queue.name)
        self.note(queue)

    def make_room(self, limit: int) -> int:
        """Drop unused feeds until one more fits, if that can be done. Return how many stay."""
        while len(self._queues) - len(self._leaving) >= limit and self._unused:
            name = next(iter(self._unused))
            del self._unused[name]
            if not self._queues[name].depth:
                self._leaving.add(name)
                self._expire(name)
        return len(self._queues) - len(self._leaving)

    def sweep(self, is_listening: bool) -> None:
        """Expire the idle feeds. Call it every few seconds."""
        now = time.time()
        since = self._listening_since = (self._listening_since or now) if is_listening else None
        for name, queue in self._queues.items():
            state, after = queue.processor.state, queue.processor.settings.expire_after
            if since is None or after is None or queue.depth or state.needs_ticks:
                continue
            if now >= max(
                (state.active_at or since) + after, since + min(after, _CATCH_UP_SECONDS)
            ):
                self._expire(name)
