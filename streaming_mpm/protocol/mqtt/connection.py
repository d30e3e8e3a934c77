"""One connection to a broker, at QoS 1, on which the caller acknowledges each message itself."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

from paho.mqtt.client import Client
from paho.mqtt.packettypes import PacketTypes

from streaming_mpm.model.errors import show
from streaming_mpm.protocol.mqtt import fast_path, handshake
from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.handshake import Grant, Request
from streaming_mpm.protocol.mqtt.packets import MAX_BODY_BYTES, check_publish
from streaming_mpm.protocol.mqtt.transport import MqttError as MqttError
from streaming_mpm.protocol.mqtt.transport import Publish, Transport

Reply = TypeVar("Reply")
_REPLY_SECONDS, _SUBSCRIBE_SECONDS = 10, 60
"""The broker may take this long to reply. A SUBACK may wait behind a session's queued messages."""
_FILTERS_AT_ONCE = 8
"""AWS IoT Core documents this limit for one SUBSCRIBE."""
_FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 0.1, 3.0
"""Shorter delays find a restarted broker sooner, and longer ones spare a broker in trouble."""
_FIRST_FAILURE = 0x80
_DENIALS = {
    0x87: "not authorised; see its access list",
    0x90: "the topic is not valid there",
    0x95: "too large; see its limit (Mosquitto's message_size_limit)",
    0x97: "a quota is used up",
}
"""A PUBACK's reason code denies the message from the first failure on. These are the usual ones."""


class DeniedError(MqttError):
    """The broker has refused a login, a subscription or, in MQTT 5, a message."""


Confirmed = Callable[[DeniedError | None], None]
"""This is called at a message's PUBACK, with None if the broker has taken the message."""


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
    keeps_id: bool = True
    """Whether the broker would give it the same packet id if it delivered it again."""

    @property
    def lasting_id(self) -> int:
        """The packet id or, where ids are not kept, one number that no packet has."""
        return self.packet_id if self.keeps_id or not self.packet_id else 2**16

    def acknowledge(self) -> None:
        """Does nothing once the connection is lost: the broker will deliver the message again."""
        self.connection.acknowledge(self.packet_id)


class Connection:
    """Hands each message to `receive`. Use it once, in `async with`. Failures raise MqttError.

    It speaks MQTT 5 wherever the broker does, and else 3.1.1, and keeps to the broker's limits.
    With a `client_id` the session outlives the connection, unless it is `fresh`, which also ends
    any earlier session of that id. An `expiry` in seconds bounds how long it does; 3.1.1 has no
    such bound, so there the session then ends with the connection. The broker publishes the `will`,
    a topic and a payload, as a retained message if the connection breaks.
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
        self._broker, self._receive, self._max_payload = broker, receive, max_payload
        fresh = fresh or client_id is None
        if expiry is None:
            expiry = 0 if fresh else handshake.NEVER
        self._request = Request(client_id or handshake.random_client_id(), fresh, expiry, will)
        self.grant, self._ends_session = Grant(), False
        self._loop = asyncio.get_running_loop()
        self._prepare(self._request)
        self._requests: dict[int | None, asyncio.Future[Any]] = {}
        self._unconfirmed: dict[int, tuple[str, Confirmed]] = {}
        """By packet id, these hold who waits for a SUBACK or UNSUBACK, and for a PUBACK."""
        self._unsent: deque[tuple[str, bytes, bool, Confirmed]] = deque()
        """These wait until the broker allows more messages in flight."""

    async def __aenter__(self) -> Self:
        try:
            code = await self._negotiate()
            if code == handshake.NO_QOS_1 or not self.grant.has_qos_1:
                raise DeniedError(handshake.NEEDS_QOS_1)
            if code != handshake.ACCEPTED:
                cause = self._transport.closed.result()
                raise MqttError(cause) if code is None else DeniedError(cause)
        except BaseException:
            self._transport.abort()
            raise
        return self

    async def _negotiate(self) -> int | None:
        """Connect on the best terms that the broker takes, and return its last reason code."""
        request = self._request
        code = await self._dial()
        if code not in handshake.UNDERSTOOD:
            # RabbitMQ 3 hangs up on MQTT 5, but so does a proxy whose broker is away. Only a broker
            # that has just replied in 3.1.1, and then fails again, is taken not to speak 5.
            if not await self._replies_in_3_1_1():
                return code
            code = await self._dial(request)
        if code == handshake.NO_RETAIN:
            return await self._dial(request._replace(retains_will=False))
        if code == handshake.WRONG_VERSION or code not in handshake.UNDERSTOOD:
            return await self._dial(request._replace(is_v5=False))
        return code

    async def _replies_in_3_1_1(self) -> bool:
        other = Connection(self._broker, lambda _: None)
        try:
            return await other._dial(other._request._replace(is_v5=False)) is not None
        finally:
            await other.__aexit__()

    def _prepare(self, request: Request) -> None:
        self._client, self._connect = request.client(self._broker)
        arguments = self._client, self._on_message, self._on_puback
        self._transport = (
            fast_path.FastTransport(*arguments, self._max_payload)
            if fast_path.IS_AVAILABLE
            else Transport(*arguments)
        )
        self._code: asyncio.Future[int] = self._loop.create_future()
        self._client.on_connect = lambda _, __, *reply: self._on_connack(request, *reply)
        self._client.on_subscribe = self._client.on_unsubscribe = self._on_reply

    async def _dial(self, request: Request | None = None) -> int | None:
        """Open a socket, and return the reason code of the CONNACK, or None if none comes."""
        if request is not None:
            self._prepare(request)
        await self._transport.open(self._connect)
        try:
            return await self.wait_for(self._code, _REPLY_SECONDS)
        except MqttError as error:
            self._transport.abort(str(error))
            return None

    async def __aexit__(self, *_: object) -> None:
        try:
            self._transport.write()
            if self.is_open:
                ending = handshake.session_expiry(PacketTypes.DISCONNECT, 0)
                self._client.disconnect(properties=ending if self._ends_session else None)
                await asyncio.wait([self._transport.closed], timeout=_REPLY_SECONDS)
        finally:
            self._transport.abort()

    @property
    def is_open(self) -> bool:
        return self._transport.is_open

    def end_session_on_exit(self) -> None:
        """Have the broker drop the session when the client disconnects, if it speaks MQTT 5."""
        self._ends_session = self.grant.is_v5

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
        for start in range(0, len(filters), _FILTERS_AT_ONCE):
            names = filters[start : start + _FILTERS_AT_ONCE]
            granted = await self._reply_to(self._client.subscribe([(name, 1) for name in names])[1])
            for name, reason in zip(names, granted, strict=True):
                if reason != 1:
                    raise DeniedError(f"the broker refused a subscription to {name}: {reason}")

    async def unsubscribe(self, name: str) -> None:
        await self._reply_to(self._client.unsubscribe(name)[1])

    def can_send(self) -> bool:
        """Whether the connection is open, once what has arrived is read, and the broker has room.

        The event loop may not have seen yet that the connection has ended. A message sent then
        would have to count as one that may have arrived.
        """
        while self._transport.read():
            pass
        return self.is_open and len(self._unconfirmed) < self.grant.in_flight

    def send(self, topic: str, payload: bytes, retain: bool, confirmed: Confirmed) -> None:
        """Publish, and call `confirmed` at the PUBACK. The caller bounds how many are unconfirmed.

        Raises ValueError for a message that MQTT or the broker is known not to take. A broker that
        retains nothing gets it as a plain message.
        """
        grant = self.grant
        check_publish(topic, len(payload), grant.is_v5, grant.largest_packet)
        if len(self._unconfirmed) < grant.in_flight:
            self._write(topic, payload, retain, confirmed)
        else:
            self._unsent.append((topic, payload, retain, confirmed))

    def start_publish(
        self, topic: str, payload: bytes, retain: bool
    ) -> asyncio.Future[DeniedError | None]:
        """Like `send`, but returns a future of what `confirmed` would get, for `confirmation`."""
        reply = self._loop.create_future()
        self.send(topic, payload, retain, reply.set_result)
        return reply

    async def confirmation(self, reply: asyncio.Future[DeniedError | None]) -> None:
        if denial := await self.wait_for(reply):
            raise denial

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Publish, and wait until the broker has the message or raises DeniedError."""
        await self.confirmation(self.start_publish(topic, payload, retain))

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

    def _write(self, topic: str, payload: bytes, retain: bool, confirmed: Confirmed) -> None:
        packet_id = self._transport.publish(topic, payload, retain and self.grant.retains)
        self._unconfirmed[packet_id] = topic, confirmed

    def _on_connack(self, request: Request, flags: Any, reason: Any, stated: object) -> None:
        self._code.set_result(reason.value)
        if reason.is_failure:
            raise MqttError(f"the broker refused the client: {reason}")
        self.grant = Grant.read(request, flags, stated)

    def _on_reply(self, _: Client, __: object, packet_id: int, codes: object, ___: object) -> None:
        self._requests.pop(packet_id).set_result(codes)

    def _on_message(self, message: Publish) -> None:
        self._receive(Delivery(*message, self))

    def _on_puback(self, packet_id: int, code: int) -> None:
        if not (waiting := self._unconfirmed.pop(packet_id, None)):
            return
        if self._unsent:
            self._write(*self._unsent.popleft())
        topic, confirmed = waiting
        if code < _FIRST_FAILURE:
            confirmed(None)
        else:
            cause = _DENIALS.get(code, f"reason code {code:#x}")
            confirmed(DeniedError(f"the broker denied a message to {show(topic)}: {cause}"))


def retry_delays() -> Iterator[float]:
    """Seconds to wait before each new attempt to connect."""
    delay = _FIRST_RETRY_SECONDS
    while True:
        yield delay
        delay = min(2 * delay, LAST_RETRY_SECONDS)
