"""Says on the status topic whether the service is online."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from streaming_mpm.model.errors import SettingsError
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection, DeniedError, MqttError, retry_delays
from streaming_mpm.service.logs import log

_OFFLINE_SECONDS = 2.0
"""A stop waits at most this long for the broker to confirm "offline"."""
_RETRY_SECONDS = 0.5
"""A cluster that is not online checks this often whether it can say that it is."""


@asynccontextmanager
async def online(connection: Connection, topic: str | None) -> AsyncIterator[None]:
    """Publish "online" on entry and "offline" on exit. Without a topic, publish nothing."""
    retrying = None
    try:
        if topic and (denial := await _say_online(connection, topic)):
            log.warning("denied", error=str(denial), effect="clients cannot see the status")
            retrying = asyncio.create_task(_retry_online(connection, topic))
        yield
    finally:
        if retrying:
            retrying.cancel()
        if topic and connection.is_open:
            with suppress(MqttError, TimeoutError):
                async with asyncio.timeout(_OFFLINE_SECONDS):
                    await connection.publish(topic, b"offline", retain=True)


async def _say_online(connection: Connection, topic: str) -> DeniedError | None:
    return await connection.wait_for(connection.start_publish(topic, b"online", retain=True))


async def _retry_online(connection: Connection, topic: str) -> None:
    with suppress(MqttError):
        for delay in retry_delays():
            await asyncio.sleep(delay)
            if not await _say_online(connection, topic):
                return


async def announce_cluster(
    broker: Broker, topic: str, client_id: str, is_ready: Callable[[], Awaitable[bool]]
) -> None:
    """Say `online` once every shard is subscribed, and `offline` when cancelled or killed.

    A shard that restarts does not change it: its stages wait at the broker.
    """
    while True:
        if await is_ready():
            with suppress(MqttError, SettingsError):  # The shards log the same trouble.
                will = topic, b"offline"
                connection = Connection(broker, lambda _: None, client_id, will, fresh=True)
                async with connection, online(connection, topic):
                    await connection.lost()
        await asyncio.sleep(_RETRY_SECONDS)
