"""The status topic, for the cluster as a whole."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from streaming_mpm.model.errors import SettingsError
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection, MqttError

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
                async with Connection(broker, lambda _: None, client_id, will, fresh=True) as link:
                    await _stay_online(link, topic)
        await asyncio.sleep(_RETRY_SECONDS)


async def _stay_online(link: Connection, topic: str) -> None:
    try:
        await link.publish(topic, b"online", retain=True)
        await link.lost()
    finally:
        if link.is_open:
            with suppress(MqttError, TimeoutError):
                async with asyncio.timeout(2):
                    await link.publish(topic, b"offline", retain=True)
