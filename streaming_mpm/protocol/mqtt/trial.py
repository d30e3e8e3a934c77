"""Sends a message to oneself, on a connection whose loss does no harm."""

import asyncio

from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection, Delivery, MqttError

RETURN_SECONDS = 3.0
"""A message that is not back by then is taken for dropped. A longer wait suits a busier broker."""


async def returned(connection: Connection, message: asyncio.Future[Delivery]) -> Delivery:
    try:
        return await connection.wait_for(message, RETURN_SECONDS)
    except MqttError:
        if connection.is_open:
            raise MqttError("the broker took a message, but did not deliver it") from None
        raise


async def round_trip(broker: Broker, topic: str, client_id: str | None = None) -> str:
    """Return the topic on which an empty message comes back. Raise MqttError if it does not."""
    first: asyncio.Future[Delivery] = asyncio.get_running_loop().create_future()

    def receive(delivery: Delivery) -> None:
        if not first.done():
            first.set_result(delivery)

    async with Connection(broker, receive, client_id, fresh=True) as connection:
        await connection.subscribe([topic])
        await connection.publish(topic, b"")
        return (await returned(connection, first)).topic
