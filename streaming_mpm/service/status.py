"""Says on the status topic whether the service is online."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from streaming_mpm.protocol.mqtt.connection import Connection, MqttError

_OFFLINE_SECONDS = 2.0
"""A stop waits at most this long for the broker to confirm "offline"."""


@asynccontextmanager
async def online(connection: Connection, topic: str | None) -> AsyncIterator[None]:
    """Publish "online" on entry and "offline" on exit. Without a topic, publish nothing."""
    try:
        if topic:
            await connection.publish(topic, b"online", retain=True)
        yield
    finally:
        if topic and connection.is_open:
            with suppress(MqttError, TimeoutError):
                async with asyncio.timeout(_OFFLINE_SECONDS):
                    await connection.publish(topic, b"offline", retain=True)
