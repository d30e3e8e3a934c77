"""Tries each thing that the service needs of a broker, on topics that no service acts on."""

import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Literal, NamedTuple

from streaming_mpm.dispatch.reports import read_report
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import DEFAULT_LIMITS
from streaming_mpm.protocol.device_formats.sources import Source, source_of
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import MqttError
from streaming_mpm.protocol.mqtt.handshake import NEVER
from streaming_mpm.protocol.mqtt.trial import Trial
from streaming_mpm.protocol.topics import CHECK_FEED, Topics

_INPUTS = ("stage", "config", "command", "event", "report/#")
_OUTPUTS = ("matching", "error", "done", "worker/x", "task/x")
_QUEUED = 1200
"""This is past the 1,000 messages that Mosquitto queues by default."""
_SIZES = (1_000_000, 100_000, 10_000, 1000)
"""The largest holds a matching of some 20,000 pairs."""


class Finding(NamedTuple):
    need: str
    verdict: Literal["ok", "limited", "missing"]
    """The service runs with a need that is limited, and cannot do its job with one missing."""
    detail: str


class _LimitedError(Exception):
    """The need is met only in part."""


class BrokerCheck:
    """Each trial returns what it has seen, or raises. Its client ids start with `client_id`."""

    def __init__(self, broker: Broker, topics: Topics, client_id: str | None) -> None:
        self._broker, self._topics = broker, topics
        self._client_id = client_id or f"mpm{secrets.token_hex(8)}"
        self._own = self._topic(f"trial/{secrets.token_hex(4)}")

    async def findings(self, sources: Sequence[Source] = ()) -> AsyncIterator[Finding]:
        yield (login := await _finding("Login at QoS 1", self._login))
        if login.verdict == "missing":
            return
        for need, attempt in [
            ("MQTT 5", self._version),
            ("Reading inputs", self._reading),
            ("Writing answers", self._writing),
            ("Queue while away", self._queue),
            ("Redelivery", self._redelivery),
            ("Retained messages", self._retained),
            ("Large messages", self._sizes),
            ("Names in topics", self._names),
        ]:
            yield await _finding(need, attempt)
        for group in dict.fromkeys((source.feed, source.format.name) for source in sources):
            alike = [source for source in sources if (source.feed, source.format.name) == group]
            yield await _finding("Hearing devices", partial(self._devices, alike))

    def _topic(self, leaf: str) -> str:
        return self._topics.of(CHECK_FEED, leaf)

    def _trial(self, under: str | None = None) -> Trial:
        return Trial(self._broker, f"{self._client_id}-1", under or self._own, fresh=True)

    def _lasting(self, fresh: bool = False) -> Trial:
        return Trial(self._broker, f"{self._client_id}-2", self._own, fresh=fresh)

    @asynccontextmanager
    async def _session(self) -> AsyncIterator[None]:
        """Leave a subscribed session at the broker for `_lasting`, and end it afterwards."""
        try:
            async with self._lasting() as trial:
                await trial.subscribe([self._own])
            yield
        finally:
            with suppress(MqttError):
                async with self._lasting(fresh=True):
                    pass

    async def _send(self, *payloads: bytes) -> None:
        async with self._trial() as trial:
            for reply in [trial.start_publish(self._own, one, False) for one in payloads]:
                await trial.confirmation(reply)

    async def _login(self) -> str:
        async with self._trial() as trial:
            grant = trial.grant
        return f"keepalive {grant.keepalive} s, up to {grant.in_flight:,} messages in flight"

    async def _version(self) -> str:
        async with self._trial() as trial:
            if not trial.grant.is_v5:
                raise _LimitedError("only 3.1.1, so it cannot say that it denies a message")
        return "the broker reports what it denies"

    async def _reading(self) -> str:
        for leaf in _INPUTS:
            topic = self._topic(leaf.replace("#", secrets.token_hex(4)))
            async with self._trial(topic) as trial:
                await trial.round_trip(topic, via=self._topics.of("+", leaf))
        return f"{', '.join(_INPUTS)} under {self._topics.of('+', '')}"

    async def _writing(self) -> str:
        for topic in map(self._topic, _OUTPUTS):
            async with self._trial(topic) as trial:
                await (trial.publish(topic, b"") if trial.grant.is_v5 else trial.round_trip(topic))
        return ", ".join(leaf.removesuffix("/x") for leaf in _OUTPUTS)

    async def _queue(self) -> str:
        kept = 0
        async with self._session():
            await self._send(*(b"%d" % k for k in range(_QUEUED)))
            async with self._lasting() as trial:
                while kept < _QUEUED and (delivery := await trial.next()):
                    delivery.acknowledge()
                    kept += 1
        if not kept:
            raise MqttError("the broker keeps nothing for a client that is away")
        if kept < _QUEUED:
            raise _LimitedError(
                f"only {kept:,} of {_QUEUED:,} messages were kept (Mosquitto's max_queued_messages)"
            )
        expiry = trial.grant.expiry
        return f"all {kept:,} messages were kept" + f", for up to {expiry:,} s" * (expiry != NEVER)

    async def _redelivery(self) -> str:
        async with self._session():
            await self._send(b"acknowledged", b"unacknowledged")
            async with self._lasting() as trial:
                if first := await trial.next():
                    first.acknowledge()
                before = await trial.next()
            await self._send(b"later")
            async with self._lasting() as trial:
                again = await trial.next()
        if before is None:
            raise MqttError("a queued message did not come")
        if again is None:
            raise _LimitedError("it is late, and feeds wait for it after a crash (NATS's ack_wait)")
        if again.payload != before.payload:
            raise _LimitedError(
                "a later message came first, so a crash can cost stages (on NATS, max_ack_pending)"
            )
        if again.packet_id != before.packet_id:
            raise _LimitedError("in order, but with a new packet id; number your stages")
        return "in order, with the same packet id"

    async def _retained(self) -> str:
        async with self._trial() as trial:
            if not trial.grant.retains:
                raise _LimitedError("none (Mosquitto's retain_available); late clients get nothing")
            await trial.publish(self._own, b"retained", retain=True)
            try:
                await trial.subscribe([f"{self._own.rpartition('/')[0]}/+"])
                if await trial.next():
                    return "they reach a filter with a wildcard"
                await trial.subscribe([self._own])
                if await trial.next():
                    raise _LimitedError("they do not reach wildcards, so fixed reports are missed")
                raise _LimitedError("none came back; late clients get nothing")
            finally:
                await trial.publish(self._own, b"", retain=True)

    async def _sizes(self) -> str:
        failure = ""
        for size in _SIZES:
            try:
                async with self._trial() as trial:
                    await trial.round_trip(self._own, bytes(size))
            except (MqttError, ValueError) as error:
                failure = f"{size:,} did not: {error}"
                continue
            if failure:
                raise _LimitedError(f"{size:,} bytes passed, but {failure}")
            limit = trial.grant.largest_packet
            return f"{size:,} bytes passed" + (f", and the limit is {limit:,}" if limit else "")
        raise MqttError(f"no size passed; {failure}")

    async def _names(self) -> str:
        async with self._trial() as trial:
            await trial.round_trip(self._own)
        failed = []
        for character in " .*é":
            topic, returned = self._own + self._topic(character).rpartition("/")[2], None
            with suppress(MqttError):
                async with self._trial() as trial:
                    returned = (await trial.round_trip(topic)).topic
            if returned != topic:
                failed.append(repr(character))
        if failed:
            raise _LimitedError(f"{', '.join(failed)} did not pass; use --strict-topics")
        return "spaces, dots and accents pass"

    async def _devices(self, sources: list[Source]) -> str:
        """Only listen, since a message on these topics would be taken for a real device's."""
        filters = [source.filter for source in sources]
        async with Trial(self._broker, f"{self._client_id}-1", "", fresh=True) as trial:
            await trial.subscribe(filters)
            heard = await trial.next()
        if heard is None or (source := source_of(heard.topic, sources)) is None:
            raise _LimitedError(
                f"nothing came on {', '.join(filters)}; no device has sent just now, or the "
                "access list hides them"
            )
        try:
            report = source.read(heard.topic, heard.payload, heard.size, DEFAULT_LIMITS)
            read_report(report.role, report.message or {})
        except StageError as error:
            raise _LimitedError(f"the message on {show(heard.topic)} is refused: {error}") from None
        return f"a message on {show(heard.topic)} is good {source.format.name}"


async def _finding(need: str, attempt: Callable[[], Awaitable[str]]) -> Finding:
    try:
        return Finding(need, "ok", await attempt())
    except _LimitedError as error:
        return Finding(need, "limited", str(error))
    except (MqttError, ValueError) as error:
        return Finding(need, "missing", str(error))
