"""A connection for trying something out, whose loss does no harm."""

import asyncio

from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection, Delivery, MqttError

RETURN_SECONDS = 3.0
"""A message that has not come by then is taken for dropped. A longer wait suits a busier broker."""


class Trial(Connection):
    """Keeps the messages whose topics start with `under`, unacknowledged, and drops the others."""

    def __init__(self, broker: Broker, client_id: str, under: str, *, fresh: bool) -> None:
        super().__init__(broker, self._keep, client_id, fresh=fresh)
        self._under = under
        self._kept: asyncio.Queue[Delivery] = asyncio.Queue()

    async def next(self) -> Delivery | None:
        """Return the next message, or None if none comes in time."""
        getting = asyncio.ensure_future(self._kept.get())
        try:
            return await self.wait_for(getting, RETURN_SECONDS)
        except MqttError:
            if self.is_open:
                return None
            raise
        finally:
            getting.cancel()

    async def round_trip(self, topic: str, payload: bytes = b"", via: str = "") -> Delivery:
        """Publish, and return what comes back through the filter `via`, or the topic itself."""
        await self.subscribe([via or topic])
        await self.publish(topic, payload)
        if (delivery := await self.next()) is None:
            raise MqttError(f"a message to {topic} was taken, but did not come back")
        delivery.acknowledge()
        return delivery

    def _keep(self, delivery: Delivery) -> None:
        if delivery.topic.startswith(self._under):
            self._kept.put_nowait(delivery)
        else:
            delivery.acknowledge()
