"""Moves the inputs of all feeds through the states of `lifecycle`, each feed's in order."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from itertools import count

from streaming_mpm.formats.codec import sniff
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.protocol.mqtt.connection import Connection, Delivery
from streaming_mpm.protocol.topics import CHECK_FEED
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.messages import INPUT_LEAVES, unpack_messages
from streaming_mpm.service.feed.processor import Processor
from streaming_mpm.service.pipeline.acks import AckTracker
from streaming_mpm.service.pipeline.expiry import Expiry
from streaming_mpm.service.pipeline.lifecycle import InputEvent, InputState
from streaming_mpm.service.pipeline.outbox import Outbox
from streaming_mpm.service.pipeline.outcomes import Outcomes
from streaming_mpm.service.pipeline.queues import NO_STOP, FeedQueue, must_be_spooled
from streaming_mpm.service.pipeline.threads import Result, ThreadPools
from streaming_mpm.service.store.base import Input, Kind, Store, StoredFeed
from streaming_mpm.service.views import Histogram

_RECOVERY_SECONDS = 10.0
"""A start waits at most this long for the inputs that the last process may have died on."""
_FINAL_SPOOL_SECONDS = 2.0
"""A stop waits at most this long for late inputs to be spooled. The broker keeps the rest."""
_CACHED_BYTES = 16 * 2**20
"""While the inbox holds less than this, spooled inputs also stay in memory, which saves reads."""
_MAINTENANCE_SECONDS = 2.0
"""A state file without its log is at most this old. Each checkpoint waits for the disk."""
_PRUNE_SECONDS = 0.05
"""Waiting longer deletes more outbox records in one write, and repeats more after a crash."""


class Pipeline:
    """Owns the feeds' queues, the acknowledgements and the outbox. Use it on one event loop."""

    def __init__(self, config: ServiceConfig, store: Store) -> None:
        self._config, self._store = config, store
        self.threads = ThreadPools(store, config.threads)
        self.queues: dict[str, FeedQueue] = {}
        self.acks = AckTracker(config.backlog_bytes)
        self.outbox = Outbox(config.topics, self._observe_latency)
        self.outcomes = Outcomes()
        self._expiry = Expiry(self.queues, lambda feed: self.submit(feed, Kind.EXPIRE, b""))
        self.store_seconds = Histogram()
        self.cleared: set[tuple[str, str]] = set()
        """The service has emptied these inputs' topics, and the broker will echo each once."""
        self.started = asyncio.Event()
        self.is_closing = False
        self._spool_deadline = 0.0
        self._seqs = count(1)
        self._working: set[FeedQueue] = set()
        self._window_timers: dict[FeedQueue, asyncio.TimerHandle] = {}
        self._tasks = asyncio.TaskGroup()

    @property
    def is_listening(self) -> bool:
        """Tell whether a message that a device sends now would soon be taken."""
        is_held_up = self.threads.store_failure or not self.acks.has_room.is_set()
        return not (self.outbox.connection is None or is_held_up or self.acks.is_backlog_full)

    async def run(self) -> None:
        """Resume from the store, and work until cancelled."""
        stored, unsent = await self.threads.store(lambda: self._store.claim(self._config.owns))
        seqs = [feed.last_seq for feed in stored] + [record.seq for record in unsent]
        self._seqs = count(max(seqs, default=0) + 1)
        self.acks.backlog = sum(feed.waiting_bytes for feed in stored)
        for name, seq, body in unsent:
            self.outbox.add(name, seq, unpack_messages(body))
        async with self._tasks:
            self._tasks.create_task(self._spool())
            self._tasks.create_task(self._keep_pruning())
            self._tasks.create_task(self._keep_maintaining())
            for feed in stored:
                self.queues[feed.name] = FeedQueue(feed, self._store, self._config)
                self._expiry.note(self.queues[feed.name])
                self._wake(self.queues[feed.name])
            await self._await_first_commits()
            self.started.set()

    async def _await_first_commits(self) -> None:
        """Get past the inputs that the last process may have died on, before going online.

        A new message that kills the process is then not counted as an attempt at one of them.
        """
        waiting, deadline = list(self._working), time.monotonic() + _RECOVERY_SECONDS
        while waiting and time.monotonic() < deadline:
            await asyncio.sleep(0.005)
            waiting = [queue for queue in waiting if not queue.committed_seq]

    def known_queue(self, name: str) -> FeedQueue:
        """Return the queue of a feed that exists, or raise StageError."""
        if name not in self.queues:
            raise StageError("unknown_feed", f"there is no feed {show(name)}")
        return self.queues[name]

    def open_queue(self, name: str) -> FeedQueue:
        """Return the feed's queue, making it if need be. Raise StageError if the limits forbid."""
        if name not in self.queues:
            if not name:
                raise StageError("bad_feed", "the feed's name, in the topic, is empty")
            if name == CHECK_FEED:
                raise StageError("bad_feed", f"the name {name} is kept for checks of the broker")
            self._config.limits.check("id_length", len(name), "the feed's name")
            if len(name.encode()) > (longest := self._store.longest_name):
                raise StageError("bad_feed", f"the feed's name is longer than {longest:,} bytes")
            limits = self._config.limits
            limits.check("feeds", self._expiry.make_room(limits.feeds) + 1, "one more feed")
            self.queues[name] = FeedQueue(StoredFeed(name), self._store, self._config)
            self._expiry.note(self.queues[name])
        return self.queues[name]

    def submit(
        self, feed: str, kind: Kind, payload: bytes, delivery: Delivery | None = None
    ) -> int:
        """Queue an input and return its seq. Every input enters here. It may raise StageError."""
        queue = self.open_queue(feed)
        size = len(payload) if delivery is None else delivery.size
        if size > self._config.limits.message_bytes and kind not in (Kind.POSITIONS, Kind.TICK):
            kind, payload = Kind.OVERSIZE, f"{size} {sniff(payload)}".encode()
        flags = (delivery.lasting_id, delivery.redelivered, delivery.retained) if delivery else ()
        item = Input(feed, next(self._seqs), kind, payload, time.time(), *flags)
        self.acks.track(queue.add(item), delivery, item)
        if must_be_spooled(item) or queue.is_behind:
            self.acks.spool_due.set()
        self._wake(queue)
        return item.seq

    async def inspect(self, queue: FeedQueue, read: Callable[[Processor], Result]) -> Result:
        """Call `read` on a thread, with the feed as its last commit left it."""
        await queue.lock.acquire()
        reading = asyncio.ensure_future(asyncio.to_thread(read, queue.processor))
        reading.add_done_callback(lambda _: queue.lock.release())
        return await asyncio.shield(reading)  # A thread cannot be cancelled, and needs the lock.

    async def _spool(self) -> None:
        """Write overdue inputs to the inbox. Nothing else writes there, so they stay in order."""
        acks = self.acks
        while True:
            await acks.spool_due.wait()
            acks.spool_due.clear()
            if acks.is_backlog_full or not (chosen := acks.to_spool()):
                continue
            await self.threads.store(partial(self._store.append, [item for _, item in chosen]))
            for lifecycle, item in chosen:
                if lifecycle.advance(InputEvent.SPOOL) is InputState.SPOOLED:
                    acks.backlog += len(item.payload)
                    self.queues[item.feed].spooled(cache=acks.backlog < _CACHED_BYTES)
                    self._wake(self.queues[item.feed])
            acks.acknowledge_safe()

    def _wake(self, queue: FeedQueue) -> None:
        if self.is_closing and queue.stop_seq == NO_STOP:
            queue.stop_seq = 0
        if queue not in self._working and queue.has_work:
            self._working.add(queue)
            self._tasks.create_task(self._work(queue))

    async def _work(self, queue: FeedQueue) -> None:
        """Have one feed's inputs solved and committed, a batch at a time, until none is left."""
        while queue.has_work:
            # With the socket paused no confirmation is read, and only more work can unpause it.
            while self.lacks_room(queue.name) and self.acks.has_room.is_set():  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            async with queue.lock:
                self._committed(queue, await self.threads.solve(queue.next_work, queue.is_light))
        self._working.discard(queue)
        self._start_window_timer(queue)

    def lacks_room(self, feed: str) -> bool:
        """Tell whether the outbox can take no more of a feed's messages."""
        return self.outbox.is_full or self.outbox.is_blocked(feed)

    def _committed(self, queue: FeedQueue, batch: Batch) -> None:
        """Publish a written batch's messages, and acknowledge its inputs."""
        inputs, freed_bytes = queue.committed(batch)
        if batch.deleted and batch.messages:
            self.outbox.forget(queue.name)
        self.outbox.add(queue.name, queue.committed_seq, batch.messages, inputs)
        self.acks.committed(freed_bytes)
        self.store_seconds.observe(batch.store_seconds)
        restarts_window = batch.history or batch.wipe or batch.inputs[0].kind is Kind.CONFIG
        if restarts_window and (timer := self._window_timers.pop(queue, None)):
            timer.cancel()
        if batch.state.fleet is not None:
            leaves = (message.leaf for message in batch.messages)
            self.cleared |= {(queue.name, leaf) for leaf in leaves if leaf.startswith("report/")}
        if batch.deleted and batch.messages:
            self.cleared |= {(queue.name, leaf) for leaf in INPUT_LEAVES}
        if batch.deleted and not queue.depth:
            del self.queues[queue.name]
        self._expiry.committed(queue, batch)
        self.outcomes.committed(batch)

    def _observe_latency(self, feed: str, latency: float) -> None:
        if feed in self.queues:
            self.queues[feed].latency_seconds.observe(latency)

    async def _keep_pruning(self) -> None:
        while True:
            await self.outbox.has_published.wait()
            await asyncio.sleep(_PRUNE_SECONDS)
            await self._prune()

    async def _keep_maintaining(self) -> None:
        while True:
            await asyncio.sleep(_MAINTENANCE_SECONDS)
            await self.threads.store(self._store.maintain)
            self._expiry.sweep(self.is_listening and not self.is_closing)

    async def _prune(self) -> None:
        """Delete the outbox records whose messages the broker has confirmed."""
        self.outbox.has_published.clear()
        published = dict(self.outbox.published)
        await self.threads.store(partial(self._store.sent, published))
        self.outbox.published = dict(self.outbox.published.items() - published.items())

    def connect(self, connection: Connection | None) -> None:
        """Follow a change of connection. Windows time out only while stages can arrive."""
        self.outbox.connect(connection)
        while self._window_timers:
            self._window_timers.popitem()[1].cancel()
        for queue in self.queues.values():
            self._start_window_timer(queue)

    def _start_window_timer(self, queue: FeedQueue) -> None:
        if queue.depth or not queue.processor.state.buffered or queue in self._window_timers:
            return
        if self.outbox.connection and not self.is_closing:
            self._window_timers[queue] = asyncio.get_running_loop().call_later(
                queue.processor.settings.window_timeout, self._flush_window, queue
            )

    def _flush_window(self, queue: FeedQueue) -> None:
        del self._window_timers[queue]
        if not queue.depth and not self.is_closing:
            self.submit(queue.name, Kind.FLUSH, b"")

    async def drain(self) -> None:
        """Finish the inputs taken so far and flush every window. Later inputs are only spooled."""
        self.is_closing, self._spool_deadline = True, time.monotonic() + _FINAL_SPOOL_SECONDS
        for name, queue in self.queues.items():
            needs_flush = queue.depth or queue.processor.needs_flush
            queue.stop_seq = self.submit(name, Kind.FLUSH, b"") if needs_flush else 0
            self._wake(queue)
        while not self._is_drained():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        await self._prune()

    def _is_drained(self) -> bool:
        solving = any(
            queue.committed_seq < queue.stop_seq and not self.outbox.is_blocked(name)
            for name, queue in self.queues.items()
        )
        can_spool = not self.acks.is_backlog_full and time.monotonic() <= self._spool_deadline
        return not (solving or (self.acks and can_spool) or self.outbox.is_sending)
