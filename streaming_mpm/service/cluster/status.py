"""The status topic, for the cluster as a whole."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from streaming_mpm.model.errors import SettingsError
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection, MqttError
from streaming_mpm.service.status import online

_RETRY_SECONDS = 0.5


async def announce(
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
