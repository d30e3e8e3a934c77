"""What the commands `publish`, `watch`, `reset` and `delete` say to a feed's topics."""

import asyncio
import math
import secrets
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.model.errors import StageError
from streaming_mpm.protocol.mqtt.address import Access, Broker
from streaming_mpm.protocol.mqtt.connection import Connection, Delivery, DeniedError, MqttError
from streaming_mpm.protocol.mqtt.session import Session
from streaming_mpm.protocol.topics import Topics, check_feed, check_prefix

_MAX_IN_FLIGHT = 16
"""So many stages may await the broker's PUBACK. More would hide more latency, and hold more."""


class RemoteFeed(NamedTuple):
    """One feed at a broker."""

    broker: Broker
    topics: Topics
    feed: str
    client_id: str | None = None
    """With None, each connection has a random id."""

    @classmethod
    def parse(
        cls,
        url: str,
        access: Access,
        prefix: str,
        feed: str,
        strict_topics: bool = False,
        client_id: str | None = None,
    ) -> Self:
        topics = Topics(check_prefix(prefix), strict_topics)
        return cls(Broker.parse(url, access), topics, check_feed(feed), client_id)

    def session(self, *leaves: str, timeout: float = 0) -> Session:
        return Session(self.broker, list(map(self.topic, leaves)), timeout, self.client_id)

    def topic(self, leaf: str) -> str:
        return self.topics.of(self.feed, leaf)


async def publish(
    remote: RemoteFeed, config: bytes | None, stages: Iterator[bytes], interval: float
) -> int:
    """Send a config, then each stage. Returns how many stages the broker has confirmed."""
    connection = Connection(remote.broker, lambda _: None, remote.client_id, fresh=True)
    try:
        async with connection:
            try:
                if config is not None:
                    await connection.publish(remote.topic("config"), config, retain=True)
                return await _publish_all(connection, remote.topic("stage"), stages, interval)
            except DeniedError as error:
                raise ConnectionError(str(error)) from None
    except MqttError as error:
        raise remote.broker.unreachable(error) from None


async def _publish_all(
    connection: Connection, topic: str, payloads: Iterator[bytes], interval: float
) -> int:
    sent = 0
    unconfirmed: deque[asyncio.Future[DeniedError | None]] = deque()
    try:
        while (payload := await asyncio.to_thread(next, payloads, None)) is not None:
            await asyncio.sleep(interval if sent else 0)
            try:
                unconfirmed.append(connection.start_publish(topic, payload, False))
            except ValueError as error:
                raise StageError("too_large", f"after {sent:,} stages, {error}") from None
            sent += 1
            if len(unconfirmed) >= _MAX_IN_FLIGHT:
                await connection.confirmation(unconfirmed.popleft())
    finally:
        for reply in unconfirmed:
            await connection.confirmation(reply)
    return sent


async def watch(
    remote: RemoteFeed, show: Callable[[bytes], None], note: Callable[[str], None], count: float
) -> None:
    """Give `count` matchings to `show` as JSON lines, and refusals and news to `note`.

    A lost connection is always made again. A matching that comes twice in a row is shown once.
    """
    topic, last = remote.topic("matching"), b""
    session = remote.session("matching", "error", timeout=math.inf)
    lost = f"{remote.broker.unreachable('the connection was lost')}; trying again."
    session.on_change = lambda up: note(f"Watching {topic} at {remote.broker}." if up else lost)
    async with session:
        while count > 0:
            delivery = await session.get()
            if delivery.topic == topic:
                if delivery.payload not in (b"", last):
                    show(_as_json(delivery.payload) + b"\n")
                    count -= 1
                last = delivery.payload
            elif delivery.payload:
                note(_as_json(delivery.payload).decode())


def _as_json(payload: bytes) -> bytes:
    message, encoding = decode(payload)
    return payload if encoding == "json" else encode(message, "json")


async def command(remote: RemoteFeed, action: str, seconds: float) -> None:
    """Have the service reset or delete the feed, and wait until it has."""
    token = secrets.token_hex(8)
    request = encode({"action": action, "id": token}, "json")
    async with remote.session("done", "error") as session:
        await session.publish(remote.topic("command"), request)
        try:
            async with asyncio.timeout(seconds):
                while not _confirms(await session.get(), token):
                    pass
        except TimeoutError:
            raise ConnectionError(
                f"no service answered within {seconds:g} s; one that is stopped or busy will "
                f"still {action} the feed when it gets to the command"
            ) from None


def _confirms(delivery: Delivery, token: str) -> bool:
    answer, _ = decode(delivery.payload)
    if answer.get("reason") == "unknown_feed":
        raise StageError(answer["reason"], answer["message"])
    return bool(answer.get("id") == token)
