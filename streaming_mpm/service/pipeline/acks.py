"""Acknowledges each message once it is safe, in the order of arrival, as MQTT requires.

An input that its feed does not commit soon is spooled to the store's inbox instead. That keeps one
slow feed from holding the broker's in-flight window against the others. When the inbox is full
nothing is spooled, and the broker must wait.
"""

import asyncio
from collections import deque

from streaming_mpm.protocol.mqtt.connection import Connection, Delivery
from streaming_mpm.service.pipeline.lifecycle import InputEvent, Lifecycle
from streaming_mpm.service.store.base import Input

_SPOOL_DELAY, _SPOOL_DELAY_PER_BYTE, _MAX_SPOOL_DELAY = 0.025, 5e-8, 0.5
"""A feed has this many seconds to commit an input before it is spooled. A longer delay saves
writes, which can cost more than solving, and holds up the acknowledgements of other feeds."""
_SPOOL_BYTES = 8 * 2**20
"""One write to the inbox takes about this much. More saves transactions and delays commits."""
_MAX_UNACKED, _MAX_UNACKED_BYTES = 10_000, 128 * 2**20
"""Past either limit the socket is not read. That bounds memory at QoS 0, and on brokers with no
in-flight window."""


class AckTracker:
    """Holds the unacknowledged messages, and decides when they must be spooled."""

    def __init__(self, backlog_limit: int) -> None:
        self.backlog, self._backlog_limit = 0, backlog_limit
        """The backlog is the number of bytes in the store's inbox."""
        self._unacked: deque[tuple[Lifecycle, Delivery | None, Input | None]] = deque()
        self._unacked_bytes = 0
        self._paused: Connection | None = None
        self._timer: asyncio.TimerHandle | None = None
        self.spool_due = asyncio.Event()
        self.has_room = asyncio.Event()
        self.has_room.set()

    def __len__(self) -> int:
        return len(self._unacked)

    @property
    def is_backlog_full(self) -> bool:
        return self.backlog >= self._backlog_limit

    def track(self, lifecycle: Lifecycle, delivery: Delivery | None, item: Input) -> None:
        """Hold an input until it is safe. One that the service made itself has no `delivery`."""
        self._unacked.append((lifecycle, delivery, item))
        self._unacked_bytes += len(item.payload)
        self.acknowledge_safe()
        if delivery is not None and not self.has_room.is_set():
            self._paused = delivery.connection
            self._paused.pause()

    def ignore(self, delivery: Delivery) -> None:
        """Acknowledge, after those before it, a message that needs no storing."""
        lifecycle = Lifecycle()
        lifecycle.advance(InputEvent.IGNORE)
        self._unacked.append((lifecycle, delivery, None))
        self.acknowledge_safe()

    def committed(self, freed_bytes: int) -> None:
        """Follow a commit, which has taken `freed_bytes` out of the inbox."""
        if self.is_backlog_full:
            self.spool_due.set()
        self.backlog -= freed_bytes
        self.acknowledge_safe()

    def to_spool(self) -> list[tuple[Lifecycle, Input]]:
        """Choose the oldest unsafe inputs, as many as one write and the backlog's limit allow."""
        chosen, room = [], min(_SPOOL_BYTES, self._backlog_limit - self.backlog)
        for lifecycle, _, item in self._unacked:
            if room <= 0:
                self.spool_due.set()
                break
            if item and not lifecycle.is_safe:
                chosen.append((lifecycle, item))
                room -= len(item.payload)
        return chosen

    def acknowledge_safe(self) -> None:
        """Acknowledge up to the first unsafe input, and start the timer that will spool it."""
        while self._unacked and self._unacked[0][0].is_safe:
            _, delivery, item = self._unacked.popleft()
            self._unacked_bytes -= len(item.payload) if item else 0
            if delivery is not None:
                delivery.acknowledge()
            if self._timer is not None:
                self._timer.cancel()
                self._timer = None
        if self._timer is None and self._unacked and (oldest := self._unacked[0][2]):
            delay = min(
                _SPOOL_DELAY + _SPOOL_DELAY_PER_BYTE * len(oldest.payload), _MAX_SPOOL_DELAY
            )
            self._timer = asyncio.get_running_loop().call_later(delay, self.spool_due.set)
        if len(self._unacked) > _MAX_UNACKED or self._unacked_bytes > _MAX_UNACKED_BYTES:
            self.has_room.clear()
            return
        self.has_room.set()
        if self._paused is not None:
            self._paused.resume()
            self._paused = None
