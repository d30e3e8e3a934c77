"""Publishes each feed's committed messages in order, until the broker has taken them.

A message that the broker denies is held, with its feed's later ones, and tried again. One that
cannot be sent, or that keeps costing the connection, is set aside, and a refusal takes its place.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from streaming_mpm.protocol.mqtt.connection import Connection, DeniedError, retry_delays
from streaming_mpm.protocol.topics import Topics
from streaming_mpm.service.feed.messages import Outgoing
from streaming_mpm.service.logs import log
from streaming_mpm.service.pipeline.lifecycle import InputEvent, Lifecycle
from streaming_mpm.service.pipeline.unpublishable import HangUps, refusal_for

_MAX_IN_FLIGHT = 500
"""More unconfirmed messages hide more of the round trip, and are all repeated after a break."""
_MAX_MESSAGES, _MAX_BYTES = 5000, 64 * 2**20
"""Past either limit the feeds stop solving, which bounds memory while the broker is away. Held
messages have the same allowance again, and stop only the feeds that have some."""
_BREAKS_UNTIL_ALONE, _BREAKS_UNTIL_SET_ASIDE = 2, 5
"""A message that was in flight at this many lost connections is sent alone, so that the next loss
is its own, and then set aside. More would spare it on a worse network, and stall the others."""


@dataclass(slots=True)
class _Publication:
    feed: str
    message: Outgoing
    added: float
    is_stored: bool
    seq: int | None = None
    inputs: Sequence[Lifecycle] = ()
    """The last message of a commit carries that commit's seq and inputs."""
    is_answered: bool = False
    denial: DeniedError | None = None
    """These two are set at the PUBACK."""
    breaks: int = 0
    is_refusal: bool = False
    """This is true once the message has been set aside, and replaced."""


@dataclass
class _Hold:
    """A message that the broker has denied, and all later ones of its feed."""

    entries: deque[_Publication]
    cause: str
    delays: Iterator[float] = field(default_factory=retry_delays)
    retry: asyncio.TimerHandle | None = None


class Outbox:
    """Calls `on_answer` with the feed and the latency when it first sends an answer."""

    def __init__(self, topics: Topics, on_answer: Callable[[str, float], None]) -> None:
        self._topics, self._on_answer = topics, on_answer
        self.connection: Connection | None = None
        self._unsent: deque[_Publication] = deque()
        self._in_flight: deque[_Publication] = deque()
        self._holds: dict[str, _Hold] = {}
        """A feed that is here has nothing in the two queues above."""
        self._bytes = self._held_count = self._held_bytes = 0
        self._hang_ups = HangUps()
        self.set_aside = 0
        self.published: dict[str, int] = {}
        """For each feed, the store may drop its outbox records up to this seq."""
        self.has_published = asyncio.Event()

    def __len__(self) -> int:
        return len(self._unsent) + len(self._in_flight) + self._held_count

    @property
    def is_sending(self) -> bool:
        return bool(self.connection and (self._unsent or self._in_flight))

    @property
    def is_full(self) -> bool:
        return len(self) - self._held_count > _MAX_MESSAGES or self._bytes > _MAX_BYTES

    def is_blocked(self, feed: str) -> bool:
        """Tell whether the feed must wait until the broker takes its held messages."""
        return feed in self._holds and (
            self._held_count > _MAX_MESSAGES or self._held_bytes > _MAX_BYTES
        )

    @property
    def denial(self) -> str | None:
        """Say why messages are held, if any are."""
        return next((hold.cause for hold in self._holds.values()), None)

    @property
    def age(self) -> float:
        """Return the seconds for which the oldest message has waited in this process."""
        queues = self._in_flight, self._unsent, *(hold.entries for hold in self._holds.values())
        now = time.monotonic()
        return now - min((queue[0].added for queue in queues if queue), default=now)

    def add(
        self, feed: str, seq: int | None, messages: list[Outgoing], inputs: Sequence[Lifecycle] = ()
    ) -> None:
        """Publish the messages of the commit `seq`, which is None if they are not in the store."""
        if not messages:
            _mark_published(inputs)
            return
        now = time.monotonic()
        entries = [_Publication(feed, message, now, seq is not None) for message in messages]
        entries[-1].seq, entries[-1].inputs = seq, inputs
        self._bytes += sum(len(message.payload) for message in messages)
        if feed not in self._holds:
            self._unsent += entries
            self._send()
        elif seq is None:
            self._bytes -= _size(entries)
        else:
            self._holds[feed].entries += entries
            self._count_held(entries, +1)

    def forget(self, feed: str) -> None:
        """Drop the held messages of a feed that has been deleted."""
        if feed in self._holds:
            entries = self._release(feed)
            self._bytes -= _size(entries)
            log.warning("held_messages_dropped", feed=feed, messages=len(entries))

    def connect(self, connection: Connection | None) -> None:
        """Use a new connection, or none. What the last one left unconfirmed is sent again."""
        self.connection = connection
        while self._in_flight:
            entry = self._in_flight.pop()
            self._unsent.appendleft(_renewed(entry, entry.breaks + 1))
        for feed in list(self._holds):
            self._retry(feed)
        self._send()

    def _send(self) -> None:
        in_flight = self._in_flight
        while (connection := self.connection) and self._unsent:
            if len(in_flight) >= min(connection.grant.in_flight, _MAX_IN_FLIGHT):
                return
            if in_flight and in_flight[0].breaks >= _BREAKS_UNTIL_ALONE:
                return
            in_flight.append(entry := self._unsent.popleft())
            if (received := entry.message.received) is not None:
                self._on_answer(entry.feed, max(time.time() - received, 0.0))
            self._publish(connection, entry, partial(self._answered, entry))

    def _publish(
        self,
        connection: Connection,
        entry: _Publication,
        done: Callable[[DeniedError | None], None],
    ) -> None:
        """Send the message or, if it cannot be published, a refusal that says so."""
        leaf, payload, retain, _ = entry.message
        try:
            if entry.breaks >= _BREAKS_UNTIL_SET_ASIDE:
                self._hang_ups.remember(entry.feed, entry.message)
            self._hang_ups.check(entry.feed, entry.message)
            connection.send(self._topics.of(entry.feed, leaf), payload, retain, done)
        except ValueError as error:
            cause = str(error)
            log.error("unpublishable", feed=entry.feed, leaf=leaf, bytes=len(payload), error=cause)
            if entry.is_refusal:
                asyncio.get_running_loop().call_soon(done, None)
                return
            self.set_aside += 1
            entry.message, entry.is_refusal = refusal_for(entry.feed, entry.message, cause), True
            entry.breaks = min(entry.breaks, _BREAKS_UNTIL_ALONE)
            self._bytes += len(entry.message.payload) - len(payload)
            self._publish(connection, entry, done)

    def _answered(self, entry: _Publication, denial: DeniedError | None) -> None:
        entry.is_answered, entry.denial = True, denial
        while self._in_flight and self._in_flight[0].is_answered:
            oldest = self._in_flight[0]
            if oldest.denial and oldest.is_stored:
                self._hold(oldest.feed, str(oldest.denial))
            else:
                self._finish(self._in_flight.popleft())
        self._send()

    def _finish(self, entry: _Publication) -> None:
        self._bytes -= len(entry.message.payload)
        if entry.seq is not None:
            _mark_published(entry.inputs)
            self.published[entry.feed] = entry.seq
            self.has_published.set()

    def _hold(self, feed: str, cause: str) -> None:
        """Later messages that the broker has taken are held too, so that the newest comes last."""
        entries: deque[_Publication] = deque()
        for queue in self._in_flight, self._unsent:
            entries += (_renewed(entry, 0) for entry in queue if entry.feed == feed)
            others = [entry for entry in queue if entry.feed != feed]
            queue.clear()
            queue += others
        self._holds[feed] = hold = _Hold(entries, cause)
        self._count_held(entries, +1)
        log.error("denied", feed=feed, error=cause, effect="its messages wait, and are tried again")
        self._retry_later(feed, hold)

    def _retry_later(self, feed: str, hold: _Hold) -> None:
        hold.retry = asyncio.get_running_loop().call_later(next(hold.delays), self._retry, feed)

    def _retry(self, feed: str) -> None:
        """Send the first held message alone. The others follow once the broker has taken it."""
        hold = self._holds[feed]
        if hold.retry:
            hold.retry.cancel()
        if self.connection:
            self._count_held([first := hold.entries[0]], -1)
            self._publish(self.connection, first, partial(self._retried, feed, hold))
            self._count_held([first], +1)

    def _retried(self, feed: str, hold: _Hold, denial: DeniedError | None) -> None:
        if self._holds.get(feed) is not hold:
            return
        if denial:
            hold.cause = str(denial)
            self._retry_later(feed, hold)
            return
        entries = self._release(feed)
        log.info("allowed", feed=feed, messages=len(entries))
        self._finish(entries.popleft())
        self._unsent += entries
        self._send()

    def _release(self, feed: str) -> deque[_Publication]:
        hold = self._holds.pop(feed)
        if hold.retry:
            hold.retry.cancel()
        self._count_held(hold.entries, -1)
        return hold.entries

    def _count_held(self, entries: Sequence[_Publication], sign: int) -> None:
        """Move entries to the allowance for held messages or, with a negative sign, back."""
        size = sign * _size(entries)
        self._held_count += sign * len(entries)
        self._held_bytes += size
        self._bytes -= size


def _renewed(entry: _Publication, breaks: int) -> _Publication:
    """Copy an entry to be sent again. A late PUBACK then reaches only the original."""
    message = entry.message._replace(received=None)  # Its latency is counted only once.
    return replace(entry, message=message, is_answered=False, denial=None, breaks=breaks)


def _size(entries: Sequence[_Publication]) -> int:
    return sum(len(entry.message.payload) for entry in entries)


def _mark_published(inputs: Sequence[Lifecycle]) -> None:
    for lifecycle in inputs:
        lifecycle.advance(InputEvent.PUBLISH)
