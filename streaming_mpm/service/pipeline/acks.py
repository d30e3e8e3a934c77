"""Acknowledges each message once it is safe in the store, in the order of arrival.

An input is safe when its feed has committed it or, if that takes too long, when it has been
spooled to the store's inbox. Spooling keeps one slow feed from holding the broker's in-flight
window against the others. When the inbox is full nothing is spooled, and the broker must wait.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from streaming_mpm.protocol.mqtt.connection import Connection, Delivery
from streaming_mpm.service.pipeline.queues import Lane, must_be_stored
from streaming_mpm.service.store.base import Input, Store
from streaming_mpm.service.threads import Threads

_PATIENCE_SECONDS, _PATIENCE_PER_BYTE, _MOST_PATIENCE = 0.025, 5e-8, 0.5
"""How long a feed has to commit an input before it is spooled, which can cost more than solving."""
_SPOOL_BYTES = 8 * 2**20
_KEPT_BYTES = 16 * 2**20
"""While the inbox holds less, what is spooled also stays in memory."""
_HELD_MESSAGES, _HELD_BYTES = 10_000, 128 * 2**20
"""Past either, the socket is not read: for brokers with no in-flight window, and for QoS 0."""


@dataclass(slots=True)
class _Held:
    delivery: Delivery | None
    lane: Lane | None
    item: Input | None
    spooled: bool = False

    @property
    def is_safe(self) -> bool:
        if self.lane is None or self.item is None:
            return True
        return self.spooled or self.item.seq <= self.lane.committed_seq


class Intake:
    def __init__(self, backlog: int, backlog_limit: int) -> None:
        self.backlog, self._backlog_limit = backlog, backlog_limit
        """Bytes in the store's inbox."""
        self._held: deque[_Held] = deque()
        self._held_bytes = 0
        self._paused: Connection | None = None
        self._due = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self.has_room = asyncio.Event()
        self.has_room.set()

    def __len__(self) -> int:
        return len(self._held)

    @property
    def is_backed_up(self) -> bool:
        return self.backlog >= self._backlog_limit

    def take(self, delivery: Delivery | None, lane: Lane, item: Input) -> None:
        self._held.append(_Held(delivery, lane, item))
        self._held_bytes += len(item.payload)
        if must_be_stored(item) or lane.depth > 2:
            self._due.set()
        self._settle()
        if delivery is not None and not self.has_room.is_set():
            self._paused = delivery.connection
            self._paused.pause()

    def drop(self, delivery: Delivery) -> None:
        """Acknowledge, in its turn, a message that needs no storing."""
        self._held.append(_Held(delivery, None, None))
        self._settle()

    def committed(self, freed: int) -> None:
        if self.is_backed_up:
            self._due.set()
        self.backlog -= freed
        self._settle()

    async def spool(self, store: Store, threads: Threads, wake: Callable[[Lane], None]) -> None:
        """The only writer of the inbox, so inputs reach it in order."""
        while True:
            await self._due.wait()
            self._due.clear()
            if self.is_backed_up or not (chosen := self._unsafe()):
                continue
            await threads.store(partial(store.append, [item for _, _, item in chosen]))
            for held, lane, item in chosen:
                held.spooled = True
                self.backlog += lane.spooled(item, self.backlog + len(item.payload) < _KEPT_BYTES)
                wake(lane)
            self._settle()

    def _unsafe(self) -> list[tuple[_Held, Lane, Input]]:
        chosen, room = [], min(_SPOOL_BYTES, self._backlog_limit - self.backlog)
        for held in self._held:
            if room <= 0:
                self._due.set()
                break
            if held.lane and held.item and not held.is_safe:
                chosen.append((held, held.lane, held.item))
                room -= len(held.item.payload)
        return chosen

    def _settle(self) -> None:
        """Acknowledge what can be, and give the oldest of the rest its time."""
        while self._held and self._held[0].is_safe:
            held = self._held.popleft()
            self._held_bytes -= len(held.item.payload) if held.item else 0
            if held.delivery is not None:
                held.delivery.acknowledge()
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None
        if self._timer is None and self._held and (oldest := self._held[0].item):
            patience = _PATIENCE_SECONDS + _PATIENCE_PER_BYTE * len(oldest.payload)
            self._timer = asyncio.get_running_loop().call_later(
                min(patience, _MOST_PATIENCE), self._due.set
            )
        if len(self._held) > _HELD_MESSAGES or self._held_bytes > _HELD_BYTES:
            self.has_room.clear()
            return
        self.has_room.set()
        if self._paused is not None:
            self._paused.resume()
            self._paused = None
