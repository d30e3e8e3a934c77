"""Publishes committed messages in order, until the broker has confirmed each."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from streaming_mpm.formats.codec import decode, encode, refusal
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import NO_LIMITS
from streaming_mpm.protocol.mqtt.connection import Connection
from streaming_mpm.protocol.topics import Topics
from streaming_mpm.service.feed.messages import Outgoing
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import Store
from streaming_mpm.service.threads import Threads

_IN_FLIGHT = 500
_ROOM_MESSAGES, _ROOM_BYTES = 5000, 64 * 2**20
_TIDY_SECONDS = 0.05


@dataclass(slots=True)
class _Entry:
    feed: str
    message: Outgoing
    completes: int | None
    """The seq of the stored parcel that ends with this message."""
    confirmed: bool = False
    tries: int = 0


class Outbox:
    def __init__(self, topics: Topics, published: Callable[[str, float], None]) -> None:
        self._topics, self._published = topics, published
        """Takes the feed and the latency of each answer."""
        self._link: Connection | None = None
        self._unsent: deque[_Entry] = deque()
        self._in_flight: deque[_Entry] = deque()
        self._bytes = 0
        self._sent: dict[str, int] = {}
        """Parcels that the broker has, and that are still in the store."""
        self._untidy = asyncio.Event()

    def __len__(self) -> int:
        return len(self._unsent) + len(self._in_flight)

    @property
    def is_full(self) -> bool:
        return len(self) > _ROOM_MESSAGES or self._bytes > _ROOM_BYTES

    @property
    def is_stuck(self) -> bool:
        """Whether the oldest message has been through two connections, unconfirmed."""
        return bool(self._unsent) and self._unsent[0].tries > 1

    def add(self, feed: str, seq: int | None, messages: Sequence[Outgoing]) -> None:
        """`seq` is that of the parcel in the store, if there is one."""
        for k, message in enumerate(messages, 1):
            self._unsent.append(_Entry(feed, message, seq if k == len(messages) else None))
            self._bytes += len(message.payload)
        self._send()

    def connect(self, link: Connection | None) -> None:
        """Whatever the last connection left unconfirmed goes again."""
        self._link = link
        self._unsent.extendleft(reversed(self._in_flight))
        self._in_flight.clear()
        self._send()

    async def keep_tidy(self, store: Store, threads: Threads) -> None:
        while True:
            await self._untidy.wait()
            await asyncio.sleep(_TIDY_SECONDS)
            await self.tidy(store, threads)

    async def tidy(self, store: Store, threads: Threads) -> None:
        """Drop from the store the parcels that have been published."""
        self._untidy.clear()
        sent = dict(self._sent)
        await threads.store(partial(store.sent, sent))
        self._sent = dict(self._sent.items() - sent.items())

    def _send(self) -> None:
        while self._link and self._unsent and len(self._in_flight) < _IN_FLIGHT:
            entry = self._unsent.popleft()
            self._in_flight.append(entry)
            entry.tries += 1
            self._publish(self._link, entry)
            if (received := entry.message.received) is not None:
                self._published(entry.feed, max(time.time() - received, 0.0))
                entry.message = entry.message._replace(received=None)

    def _publish(self, link: Connection, entry: _Entry) -> None:
        """A message that cannot be published gives way to a refusal that says so."""
        (leaf, payload, retain, _), feed = entry.message, entry.feed
        confirm = partial(self._confirm, entry)
        try:
            link.send(self._topics.of(feed, leaf), payload, retain, confirm)
        except ValueError as error:
            log.error("unpublishable", feed=feed, bytes=len(payload), error=str(error))
            try:
                link.send(self._topics.of(feed, "error"), _apology(entry, error), False, confirm)
            except ValueError:
                asyncio.get_running_loop().call_soon(confirm)

    def _confirm(self, entry: _Entry) -> None:
        entry.confirmed = True
        while self._in_flight and self._in_flight[0].confirmed:
            oldest = self._in_flight.popleft()
            self._bytes -= len(oldest.message.payload)
            if oldest.completes is not None:
                self._sent[oldest.feed] = oldest.completes
                self._untidy.set()
        self._send()


def _apology(entry: _Entry, cause: ValueError) -> bytes:
    lost, encoding = decode(entry.message.payload, NO_LIMITS)
    error = StageError(
        "unpublishable",
        f"the feed has moved on, but its message on {show(entry.message.leaf)} was dropped: "
        f"{cause}; set changes_only, or raise the limit (Mosquitto's max_packet_size)",
    )
    return encode(refusal(entry.feed, lost.get("stage"), error), encoding)
