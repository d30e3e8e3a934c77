"""All the feeds of a service, each working through its inputs in order, side by side."""

import asyncio
import time
from itertools import count

from streaming_mpm.formats.codec import sniff
from streaming_mpm.model.errors import StageError
from streaming_mpm.protocol.mqtt.connection import Delivery
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.clerk import INPUT_LEAVES
from streaming_mpm.service.feed.messages import unpack_parcel
from streaming_mpm.service.metrics import Timings
from streaming_mpm.service.pipeline.acks import Intake
from streaming_mpm.service.pipeline.outbox import Outbox
from streaming_mpm.service.pipeline.queues import Lane
from streaming_mpm.service.store.base import Input, Kind, Store, StoredFeed
from streaming_mpm.service.threads import Threads

_RETRY_FIRST_SECONDS = 10.0
_LAST_CALL_SECONDS = 2.0


class Feeds:
    def __init__(self, config: ServiceConfig, store: Store) -> None:
        self._config, self._store = config, store
        self.threads = Threads(store, config.threads)
        self.lanes: dict[str, Lane] = {}
        self.intake = Intake(0, config.backlog_bytes)
        self.outbox = Outbox(config.topics, self._published)
        self.store_seconds = Timings()
        self._seqs = count(1)
        self._working: set[Lane] = set()
        self._timeouts: dict[Lane, asyncio.TimerHandle] = {}
        self._timing = self._closing = False
        self._store_until = 0.0
        self._cleared: set[tuple[str, str]] = set()
        self._tasks = asyncio.TaskGroup()
        self.started = asyncio.Event()

    @property
    def is_finished(self) -> bool:
        """After `close`: all is done that will be, and later inputs are stored if they can be."""
        if any(lane.committed_seq < lane.last_seq for lane in self.lanes.values()):
            return False
        return not self.intake or self.intake.is_backed_up or time.monotonic() > self._store_until

    async def run(self) -> None:
        """Carry on from the store, until cancelled."""
        stored, unsent = await self.threads.store(lambda: self._store.claim(self._config.owns))
        seqs = [feed.last_seq for feed in stored] + [parcel.seq for parcel in unsent]
        self._seqs = count(max(seqs, default=0) + 1)
        self.intake.backlog = sum(feed.waiting_bytes for feed in stored)
        for feed, seq, body in unsent:
            self.outbox.add(feed, seq, unpack_parcel(body))
        async with self._tasks:
            self._tasks.create_task(self.intake.spool(self._store, self.threads, self._wake))
            self._tasks.create_task(self.outbox.keep_tidy(self._store, self.threads))
            for known in stored:
                self.lanes[known.name] = Lane(known, self._store, self._config)
                self._wake(self.lanes[known.name])
            await self._retry_first()
            self.started.set()

    async def _retry_first(self) -> None:
        """Get past the inputs that the last process may have died on, before going online.

        Whatever kills the service soon after each start is then not laid at their door.
        """
        waiting, deadline = list(self._working), time.monotonic() + _RETRY_FIRST_SECONDS
        while waiting and time.monotonic() < deadline:
            await asyncio.sleep(0.005)
            waiting = [lane for lane in waiting if not lane.committed_seq]

    def lane(self, name: str) -> Lane:
        """The feed's lane, which is made if the limits allow."""
        if name not in self.lanes:
            if not name:
                raise StageError("bad_feed", "the feed's name, in the topic, is empty")
            self._config.limits.check("id_length", len(name), "the feed's name")
            if len(name.encode()) > (longest := self._store.longest_name):
                raise StageError("bad_feed", f"the feed's name is longer than {longest:,} bytes")
            self._config.limits.check("feeds", len(self.lanes) + 1, "one more feed")
            self.lanes[name] = Lane(StoredFeed(name, None, 0, 0, 0), self._store, self._config)
        return self.lanes[name]

    def add(self, lane: Lane, kind: Kind, payload: bytes, delivery: Delivery | None = None) -> int:
        """Queue an input, and return its seq."""
        size = len(payload) if delivery is None else delivery.size
        if size > self._config.limits.message_bytes:
            kind, payload = Kind.OVERSIZE, f"{size} {sniff(payload)}".encode()
        how = (delivery.packet_id, delivery.redelivered, delivery.retained) if delivery else ()
        item = Input(lane.name, next(self._seqs), kind, payload, time.time(), *how)
        lane.add(item)
        self.intake.take(delivery, lane, item)
        self._wake(lane)
        return item.seq

    def has_cleared(self, feed: str, leaf: str) -> bool:
        """True once for each topic that deleting a feed has emptied: the broker echoes those."""
        expected = (feed, leaf) in self._cleared
        self._cleared.discard((feed, leaf))
        return expected

    def time_windows(self, running: bool) -> None:
        """Windows time out only while stages can arrive, and then from the start."""
        self._timing = running and not self._closing
        for timeout in self._timeouts.values():
            timeout.cancel()
        self._timeouts.clear()
        for lane in self.lanes.values():
            self._time_window(lane)

    def close(self) -> None:
        """Finish the inputs taken so far and flush every window. Later ones are only stored."""
        self._closing, self._store_until = True, time.monotonic() + _LAST_CALL_SECONDS
        self.time_windows(False)
        for lane in self.lanes.values():
            lane.last_seq = self.add(lane, Kind.FLUSH, b"") if lane.needs_flush else 0
            self._wake(lane)

    def _wake(self, lane: Lane) -> None:
        if self._closing and lane.last_seq == Lane.OPEN:
            lane.last_seq = 0
        if lane not in self._working and lane.has_work:
            self._working.add(lane)
            self._tasks.create_task(self._work(lane))

    async def _work(self, lane: Lane) -> None:
        while lane.has_work:
            # With the socket paused no confirmation is read, and only more work can unpause it.
            while self.outbox.is_full and self.intake.has_room.is_set():  # noqa: ASYNC110
                await asyncio.sleep(0.05)
            self._committed(lane, await self.threads.solve(lane.next_work, lane.is_light))
        self._working.discard(lane)
        self._time_window(lane)

    def _committed(self, lane: Lane, batch: Batch) -> None:
        freed = lane.committed(batch)
        self.outbox.add(lane.name, lane.committed_seq, batch.messages)
        self.intake.committed(freed)
        self.store_seconds.observe(batch.store_seconds)
        starts_over = batch.history or batch.wipe or batch.inputs[0].kind is Kind.CONFIG
        if starts_over and (timeout := self._timeouts.pop(lane, None)):
            timeout.cancel()
        if batch.deleted:
            self._cleared |= {(lane.name, leaf) for leaf in INPUT_LEAVES}
            if not lane.depth:
                del self.lanes[lane.name]

    def _time_window(self, lane: Lane) -> None:
        if self._timing and lane.books.buffered and not lane.depth and lane not in self._timeouts:
            self._timeouts[lane] = asyncio.get_running_loop().call_later(
                lane.settings.window_timeout, self._time_out, lane
            )

    def _time_out(self, lane: Lane) -> None:
        del self._timeouts[lane]
        if not lane.depth:
            self.add(lane, Kind.FLUSH, b"")

    def _published(self, feed: str, latency: float) -> None:
        if feed in self.lanes:
            self.lanes[feed].latency_seconds.observe(latency)
