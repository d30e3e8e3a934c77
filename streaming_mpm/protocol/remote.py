"""The other end of the topics: what `publish`, `watch`, `reset` and `delete` do."""

import asyncio
import secrets
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

from streaming_mpm.formats.codec import decode, encode
from streaming_mpm.model.errors import StageError
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection, Delivery, MqttError
from streaming_mpm.protocol.topics import Topics

_AHEAD = 16
"""Stages that may be on their way to the broker at one time."""


class RemoteFeed(NamedTuple):
    """One feed at a broker."""

    broker: Broker
    topics: Topics
    feed: str

    def topic(self, leaf: str) -> str:
        return self.topics.of(self.feed, leaf)


class Inbox:
    """Deliveries in order. Each is acknowledged as it is taken, so a slow reader pushes back."""

    def __init__(self) -> None:
        self._queue: asyncio.Queue[Delivery | None] = asyncio.Queue()
        self.put = self._queue.put_nowait

    async def get(self) -> Delivery:
        delivery = await self._queue.get()
        if delivery is None:
            self.put(None)  # For the next reader.
            raise MqttError("the connection was lost")
        delivery.acknowledge()
        return delivery


@asynccontextmanager
async def connected(
    broker: Broker, filters: Sequence[str] = ()
) -> AsyncIterator[tuple[Connection, Inbox]]:
    """A clean session. Trouble with the broker is raised as ConnectionError."""
    inbox = Inbox()
    try:
        async with Connection(broker, inbox.put) as connection:
            connection.when_lost(lambda: inbox.put(None))
            if filters:
                await connection.subscribe(filters)
            yield connection, inbox
    except MqttError as error:
        raise ConnectionError(f"cannot talk to the broker at {broker}: {error}") from None


async def publish(
    remote: RemoteFeed, config: bytes | None, stages: Iterator[bytes], interval: float
) -> int:
    """Send a config, then each stage. Returns how many stages the broker has confirmed."""
    sent = 0
    unconfirmed: deque[asyncio.Future[None]] = deque()
    async with connected(remote.broker) as (connection, _):
        if config is not None:
            await connection.publish(remote.topic("config"), config, retain=True)
        try:
            while (payload := await asyncio.to_thread(next, stages, None)) is not None:
                await asyncio.sleep(interval if sent else 0)
                unconfirmed.append(connection.start_publish(remote.topic("stage"), payload, False))
                sent += 1
                if len(unconfirmed) >= _AHEAD:
                    await connection.wait_for(unconfirmed.popleft())
        finally:
            for confirmation in unconfirmed:
                await connection.wait_for(confirmation)
    return sent


async def follow(
    remote: RemoteFeed, tell: Callable[[str], None]
) -> AsyncGenerator[tuple[str, bytes], None]:
    """The feed's matchings and refusals as JSON, each with its topic's leaf.

    Once it has connected it does so again whenever it must. A matching that comes twice running
    is given once.
    """
    leaves = {remote.topic(leaf): leaf for leaf in ("matching", "error")}
    last, has_connected, is_connected = b"", False, False
    while True:
        try:
            async with connected(remote.broker, list(leaves)) as (_, inbox):
                has_connected = is_connected = True
                tell(f"Watching {remote.topic('matching')} at {remote.broker}.")
                while True:
                    delivery = await inbox.get()
                    leaf, payload = leaves[delivery.topic], delivery.payload
                    if payload and payload != last:
                        yield leaf, _as_json(payload)
                    last = payload if leaf == "matching" else last
        except ConnectionError as error:
            if not has_connected:
                raise
            if is_connected:
                tell(f"{error}; trying again.")
            is_connected = False
            await asyncio.sleep(0.5)


def _as_json(payload: bytes) -> bytes:
    message, encoding = decode(payload)
    return payload if encoding == "json" else encode(message, "json")


async def command(remote: RemoteFeed, action: str, seconds: float) -> None:
    """Have the service reset or delete the feed, and wait until it has."""
    token = secrets.token_hex(8)
    filters = [remote.topic("done"), remote.topic("error")]
    async with connected(remote.broker, filters) as (connection, inbox):
        await connection.publish(
            remote.topic("command"), encode({"action": action, "id": token}, "json")
        )
        try:
            async with asyncio.timeout(seconds):
                while not _confirms(await inbox.get(), token):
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
