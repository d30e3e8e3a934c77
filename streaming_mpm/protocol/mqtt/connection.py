"""One connection to a broker, at QoS 1, on which the caller acknowledges each message itself."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streaming_mpm.protocol.mqtt import fast_path
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.packets import MAX_BODY_BYTES, publish_head
from streaming_mpm.protocol.mqtt.transport import MqttError as MqttError
from streaming_mpm.protocol.mqtt.transport import Publish, Transport

Reply = TypeVar("Reply")
_KEEPALIVE_SECONDS = 30
"""A broker is taken for dead if it stays silent this long after a ping."""
_REPLY_SECONDS, _SUBSCRIBE_SECONDS = 10, 60
"""The broker may take this long to reply. A SUBACK may wait behind a session's queued messages."""
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.1, 3.0
"""Shorter delays find a restarted broker sooner, and longer ones spare a broker in trouble."""


class Delivery(NamedTuple):
    """A message from the broker."""

    topic: str
    payload: bytes
    size: int
    """The payload's size as it was sent. One past `max_payload` may keep only its start."""
    packet_id: int
    """It is 0 at QoS 0, where there is nothing to acknowledge."""
    redelivered: bool
    retained: bool
    connection: "Connection"

    def acknowledge(self) -> None:
        """Does nothing once the connection is lost: the broker will deliver the message again."""
        self.connection.acknowledge(self.packet_id)


class Connection:
    """Hands each message to `receive`. Use it once, in `async with`. Failures raise MqttError.

    With a `client_id` the session outlives the connection, unless it is `fresh`, which also ends
    any earlier session of that id. The broker publishes the `will`, a topic and a payload, as a
    retained message if the connection breaks. It speaks MQTT 5 if it is given the `expiry` of its
    session in seconds, and else 3.1.1.
    """

    def __init__(
        self,
        broker: Broker,
        receive: Callable[[Delivery], None],
        client_id: str | None = None,
        will: tuple[str, bytes] | None = None,
        max_payload: int = MAX_BODY_BYTES,
        *,
        fresh: bool = False,
        expiry: int | None = None,
    ) -> None:
        self._is_v5, self._ends_session = expiry is not None, False
        self._client, self._connect = _paho_client(broker, client_id, fresh, expiry)
        if will is not None:
            self._client.will_set(*will, qos=1, retain=True)
        self._client.on_connect = self._on_connack
        self._client.on_subscribe = self._client.on_unsubscribe = self._on_reply
        self._receive = receive
        arguments = self._client, self._on_message, self._on_puback
        self._transport = (
            fast_path.FastTransport(*arguments, max_payload)
            if fast_path.IS_AVAILABLE
            else Transport(*arguments)
        )
        self._loop = asyncio.get_running_loop()
        self._accepted: asyncio.Future[None] = self._loop.create_future()
        self._requests: dict[int | None, asyncio.Future[Any]] = {}
        self._unconfirmed: dict[int, Callable[[], None]] = {}
        """By packet id, these hold who waits for a SUBACK or UNSUBACK, and for a PUBACK."""
        self.largest_packet: int | None = None
        self._receive_maximum = 2**16 - 1
        """These two are the broker's limits, which it states only in MQTT 5."""

    async def __aenter__(self) -> Self:
        try:
            await self._transport.open(self._connect)
            await self.wait_for(self._accepted, _REPLY_SECONDS)
        except BaseException:
            self._transport.abort()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            self._transport.write()
            if self.is_open:
                ending = _expiry(PacketTypes.DISCONNECT, 0) if self._ends_session else None
                self._client.disconnect(properties=ending)
                await asyncio.wait([self._transport.closed], timeout=_REPLY_SECONDS)
        finally:
            self._transport.abort()

    @property
    def is_open(self) -> bool:
        return self._transport.is_open

    def end_session_on_exit(self) -> None:
        """Have the broker drop the session when the client disconnects, if it speaks MQTT 5."""
        self._ends_session = self._is_v5

    async def lost(self) -> None:
        """Raises MqttError when the connection ends."""
        raise MqttError(await asyncio.shield(self._transport.closed))

    async def wait_for(self, reply: asyncio.Future[Reply], seconds: float | None = None) -> Reply:
        """The result of `reply`, unless the connection ends or `seconds` pass first."""
        closed: asyncio.Future[Any] = self._transport.closed
        await asyncio.wait([reply, closed], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        if reply.done():
            return reply.result()
        raise MqttError(closed.result() if closed.done() else "the broker did not reply in time")

    async def subscribe(self, filters: Sequence[str]) -> None:
        if not filters:
            return
        granted = await self._reply_to(self._client.subscribe([(name, 1) for name in filters])[1])
        for name, qos in zip(filters, granted, strict=True):
            if qos != 1:
                raise MqttError(f"the broker refused a subscription to {name} at QoS 1")

    async def unsubscribe(self, name: str) -> None:
        await self._reply_to(self._client.unsubscribe(name)[1])

    def can_send(self) -> bool:
        """Whether the connection is open, once what has arrived is read, and the broker has room.

        The event loop may not have seen yet that the connection has ended. A message sent then
        would have to count as one that may have arrived.
        """
        while self._transport.read():
            pass
        return self.is_open and len(self._unconfirmed) < self._receive_maximum

    def send(self, topic: str, payload: bytes, retain: bool, confirmed: Callable[[], None]) -> None:
        """Publish, and call `confirmed` at the PUBACK. The caller bounds how many are in flight.

        Raises ValueError for a message that MQTT or the broker is known not to take.
        """
        size, limit = len(payload), self.largest_packet
        if limit and len(publish_head(topic, size, 0, retain, self._is_v5)) + size > limit:
            raise ValueError(
                f"a message of {size:,} bytes, with its topic, is past the broker's "
                f"limit of {limit:,}"
            )
        self._unconfirmed[self._transport.publish(topic, payload, retain)] = confirmed

    def start_publish(self, topic: str, payload: bytes, retain: bool) -> asyncio.Future[None]:
        """Like `send`, but returns the confirmation as a future, for `wait_for`."""
        confirmation = self._loop.create_future()
        self.send(topic, payload, retain, lambda: confirmation.set_result(None))
        return confirmation

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Publish, and wait until the broker has the message."""
        await self.wait_for(self.start_publish(topic, payload, retain))

    def acknowledge(self, packet_id: int) -> None:
        if packet_id and self.is_open:
            self._transport.acknowledge(packet_id)

    def pause(self) -> None:
        """Stop reading, so that TCP pushes back on the broker."""
        self._transport.pause()

    def resume(self) -> None:
        self._transport.resume()

    async def _reply_to(self, packet_id: int | None) -> Any:
        self._requests[packet_id] = reply = self._loop.create_future()
        return await self.wait_for(reply, _SUBSCRIBE_SECONDS)

    def _on_connack(self, _: Client, __: object, ___: object, reason: Any, limits: object) -> None:
        if reason.is_failure:
            raise MqttError(f"the broker refused the client: {reason}")
        self.largest_packet = getattr(limits, "MaximumPacketSize", None)
        self._receive_maximum = getattr(limits, "ReceiveMaximum", self._receive_maximum)
        self._accepted.set_result(None)

    def _on_reply(self, _: Client, __: object, packet_id: int, codes: object, ___: object) -> None:
        self._requests.pop(packet_id).set_result(codes)

    def _on_message(self, message: Publish) -> None:
        self._receive(Delivery(*message, self))

    def _on_puback(self, packet_id: int) -> None:
        if confirmed := self._unconfirmed.pop(packet_id, None):
            confirmed()


def _paho_client(
    broker: Broker, client_id: str | None, fresh: bool, expiry: int | None
) -> tuple[Client, Callable[[], object]]:
    """A client that neither acknowledges nor reconnects by itself, and the call to connect it."""
    is_clean, is_v5 = fresh or client_id is None, expiry is not None
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=None if is_v5 else is_clean,
        protocol=MQTTv5 if is_v5 else MQTTv311,
        reconnect_on_failure=False,
        manual_ack=True,
    )
    client.max_inflight_messages = 0  # There is no limit here, since the callers have their own.
    client.username_pw_set(broker.access.username, broker.access.password)
    if broker.tls:
        client.tls_set_context(broker.tls_context())
    connect = partial(client.connect, *broker.address, _KEEPALIVE_SECONDS)
    if expiry is None:
        return client, connect
    properties = _expiry(PacketTypes.CONNECT, expiry)
    return client, partial(connect, clean_start=is_clean, properties=properties)


def _expiry(packet_type: int, seconds: int) -> Properties:
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = seconds
    return properties


async def largest_packet(broker: Broker) -> int | None:
    """The broker's limit on a packet's size, if it has one and speaks MQTT 5."""
    with suppress(MqttError):
        async with Connection(broker, lambda _: None, expiry=0) as connection:
            return connection.largest_packet
    return None


def retry_delays() -> Iterator[float]:
    """Seconds to wait before each new attempt to connect."""
    delay = _FIRST_RETRY_SECONDS
    while True:
        yield delay
        delay = min(2 * delay, _LAST_RETRY_SECONDS)
