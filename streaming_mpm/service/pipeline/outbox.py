"""Publishes committed messages in order, and repeats each until the broker has confirmed it."""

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
from streaming_mpm.service.pipeline.lifecycle import InputEvent, Lifecycle

_MAX_IN_FLIGHT = 500
"""More unconfirmed messages hide more of the round trip, and are all repeated after a break."""
_MAX_MESSAGES, _MAX_BYTES = 5000, 64 * 2**20
"""Past either limit the feeds stop solving, which bounds memory while the broker is away."""


@dataclass(slots=True)
class _Publication:
    feed: str
    message: Outgoing
    seq: int | None = None
    inputs: Sequence[Lifecycle] = ()
    """The last message of a commit carries that commit's seq and inputs."""
    confirmed: bool = False
    tries: int = 0


class Outbox:
    """Calls `on_answer` with the feed and the latency when it first sends an answer."""

    def __init__(self, topics: Topics, on_answer: Callable[[str, float], None]) -> None:
        self._topics, self._on_answer = topics, on_answer
        self.connection: Connection | None = None
        self._unsent: deque[_Publication] = deque()
        self._in_flight: deque[_Publication] = deque()
        self._bytes = 0
        self.published: dict[str, int] = {}
        """For each feed, the store may drop its outbox records up to this seq."""
        self.has_published = asyncio.Event()

    def __len__(self) -> int:
        return len(self._unsent) + len(self._in_flight)

    @property
    def is_full(self) -> bool:
        return len(self) > _MAX_MESSAGES or self._bytes > _MAX_BYTES

    @property
    def is_stuck(self) -> bool:
        """Tell whether the oldest message has been through two connections, unconfirmed."""
        return bool(self._unsent) and self._unsent[0].tries > 1

    def add(
        self, feed: str, seq: int | None, messages: list[Outgoing], inputs: Sequence[Lifecycle] = ()
    ) -> None:
        """Publish the messages of the commit `seq`, which is None if they are not in the store."""
        for message in messages:
            self._unsent.append(_Publication(feed, message))
            self._bytes += len(message.payload)
        if messages:
            self._unsent[-1].seq, self._unsent[-1].inputs = seq, inputs
            self._send()
        else:
            _mark_published(inputs)

    def connect(self, connection: Connection | None) -> None:
        """Use a new connection, or none. What the last one left unconfirmed is sent again."""
        self.connection = connection
        self._unsent.extendleft(reversed(self._in_flight))
        self._in_flight.clear()
        self._send()

    def _send(self) -> None:
        while self.connection and self._unsent and len(self._in_flight) < _MAX_IN_FLIGHT:
            entry = self._unsent.popleft()
            self._in_flight.append(entry)
            entry.tries += 1
            self._publish(self.connection, entry)
            if entry.tries == 1 and (received := entry.message.received) is not None:
                self._on_answer(entry.feed, max(time.time() - received, 0.0))

    def _publish(self, connection: Connection, entry: _Publication) -> None:
        """Send the message or, if it cannot be published, a refusal that says so."""
        (leaf, payload, retain, _), feed = entry.message, entry.feed
        confirm = partial(self._confirm, entry)
        try:
            connection.send(self._topics.of(feed, leaf), payload, retain, confirm)
        except ValueError as error:
            log.error("unpublishable", feed=feed, bytes=len(payload), error=str(error))
            try:
                notice = _unpublishable(entry, error)
                connection.send(self._topics.of(feed, "error"), notice, False, confirm)
            except ValueError:
                asyncio.get_running_loop().call_soon(confirm)

    def _confirm(self, entry: _Publication) -> None:
        entry.confirmed = True
        while self._in_flight and self._in_flight[0].confirmed:
            oldest = self._in_flight.popleft()
            self._bytes -= len(oldest.message.payload)
            if oldest.seq is not None:
                _mark_published(oldest.inputs)
                self.published[oldest.feed] = oldest.seq
                self.has_published.set()
        self._send()


def _mark_published(inputs: Sequence[Lifecycle]) -> None:
    for lifecycle in inputs:
        lifecycle.advance(InputEvent.PUBLISH)


def _unpublishable(entry: _Publication, cause: ValueError) -> bytes:
    lost, encoding = decode(entry.message.payload, NO_LIMITS)
    error = StageError(
        "unpublishable",
        f"the feed has moved on, but its message on {show(entry.message.leaf)} was dropped: "
        f"{cause}; set changes_only, or raise the limit (Mosquitto's max_packet_size)",
    )
    return encode(refusal(entry.feed, lost.get("stage"), error), encoding)
