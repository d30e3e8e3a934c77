"""Makes up for the ways in which RabbitMQ, which maps MQTT to AMQP, differs from other brokers.

It gives a redelivered message a new packet id, replays no retained message to a filter with a
wildcard, and reads a dot in a topic as a slash. The last is also how it is recognised.
"""

import asyncio
import secrets
from collections.abc import Callable

from streaming_mpm.model.errors import StageError, show
from streaming_mpm.protocol.device_formats.sources import source_of
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection, Delivery, DeniedError, MqttError
from streaming_mpm.protocol.mqtt.trial import Trial
from streaming_mpm.protocol.topics import CHECK_FEED, Topics
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.pipeline.pipeline import Pipeline

_MAX_DOTS = 3
"""Stages of a feed with up to this many dots in its name are noticed. Each dot costs a filter."""
_UNREPEATABLE = ("stage", "command")
"""Redeliveries of these are recognised by their bytes. Other inputs are applied again, in order,
since one that returns to an earlier value has the earlier bytes and must not be dropped."""
_NAMED_LEAVES = ("report", "worker", "task")
"""Below these comes an id, which may itself be "stage"."""


async def is_rabbitmq(broker: Broker, topics: Topics, client_id: str) -> bool | None:
    """Find out, or return None. It takes a connection of its own, as NATS can hang up on a dot."""
    topic = topics.of(CHECK_FEED, "report/") + secrets.token_hex(4)
    try:
        async with Trial(broker, f"{client_id}-c", topic, fresh=True) as trial:
            return (await trial.round_trip(f"{topic}.x")).topic == f"{topic}/x"
    except DeniedError:
        return False
    except MqttError:
        return None


class RabbitMqAdapter:
    """Passes the messages of one connection on to `deliver`, in order."""

    def __init__(
        self,
        config: ServiceConfig,
        pipeline: Pipeline,
        deliver: Callable[[Delivery], None],
        reject: Callable[[str, StageError, bytes], None],
    ) -> None:
        self._config, self._pipeline = config, pipeline
        self._deliver, self._reject = deliver, reject
        self._waiting: asyncio.Queue[Delivery] = asyncio.Queue()
        self.filters = [
            config.topics.of("+", "+/" * dots + "stage") for dots in range(1, _MAX_DOTS + 1)
        ]

    def receive(self, delivery: Delivery) -> None:
        leaf = self._split(delivery)[1]
        if leaf == "config" and delivery.retained:  # `run` may be waiting for this one.
            self._deliver(delivery)
        elif leaf in _UNREPEATABLE:
            self._waiting.put_nowait(delivery._replace(keeps_id=False))
        else:
            self._waiting.put_nowait(delivery)

    async def run(self, connection: Connection) -> None:
        while True:
            delivery = await self._waiting.get()
            feed, leaf = self._split(delivery)
            if leaf.endswith("/stage") and leaf.partition("/")[0] not in _NAMED_LEAVES:
                self._reject_dotted(".".join([feed, *leaf.split("/")[:-1]]), delivery)
                continue
            if self._may_lack_config(feed) and delivery.payload and leaf != "config":
                topic = self._config.topics.of(feed, "config")
                await connection.subscribe([topic])
                await connection.unsubscribe(topic)  # A retained config comes before this reply.
            self._deliver(delivery)

    def _split(self, delivery: Delivery) -> tuple[str, str]:
        """Return a message's feed and leaf. That of a device in its own format has no leaf."""
        if self._config.topics.holds(delivery.topic):
            return self._config.topics.split(delivery.topic)
        source = source_of(delivery.topic, self._config.sources)
        return source.feed if source else CHECK_FEED, ""

    def _may_lack_config(self, feed: str) -> bool:
        is_new = feed not in self._pipeline.queues and feed != CHECK_FEED
        return is_new and "+" in self._config.subscribed_feeds and self._config.owns(feed)

    def _reject_dotted(self, feed: str, delivery: Delivery) -> None:
        if self._config.owns(feed):
            message = (
                f"this broker reads the dot in the feed's name {show(feed)} as a slash; choose "
                "another name, or use --strict-topics in the service and its clients"
            )
            self._reject(feed, StageError("bad_feed", message), delivery.payload)
        self._pipeline.acks.ignore(delivery)
