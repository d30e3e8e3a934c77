"""One connection to a broker, with manual acknowledgement.

aiomqtt connects and keeps alive. It acknowledges on receipt and queues without bound, so messages
go straight to and from the paho client beneath it. No other module touches the inside of either.
"""

import asyncio
import logging
import socket
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.client import MQTTMessage

from streaming_mpm.service.mqtt.address import Broker

KEEPALIVE_SECONDS = 30
_CHUNK_BYTES = 2**20
"""More than a TLS record, so that none is left half read where the event loop cannot see it."""
_HEAD_BYTES = 2**17
"""Of a packet: room for any topic, the packet id and the start of the payload."""
_log = logging.getLogger("streaming_mpm.mqtt")
_log.setLevel(logging.CRITICAL)  # Every failure also reaches the caller, as an MqttError.


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    size: int
    """Of the payload as it was sent. One far past the link's `largest` keeps only its start."""
    packet_id: int
    """0 at QoS 0, where there is nothing to acknowledge."""
    redelivered: bool
    retained: bool
    link: "Link"

    def acknowledge(self) -> None:
        """Does nothing once the connection is lost: the broker will deliver the message again."""
        self.link.acknowledge(self.packet_id)


class Link(aiomqtt.Client):
    """Use it once, in `async with`. With a `client_id` the session outlives the connection,
    unless it is `fresh`, which also ends any earlier session of that id."""

    def __init__(
        self,
        broker: Broker,
        receive: Callable[[Delivery], None],
        client_id: str | None = None,
        will: tuple[str, bytes] | None = None,
        largest: int = 2**28,
        *,
        fresh: bool = False,
    ) -> None:
        super().__init__(
            *broker.address,
            username=broker.access.username,
            password=broker.access.password,
            tls_context=broker.tls_context(),
            identifier=client_id,
            clean_session=fresh or client_id is None,
            will=will and aiomqtt.Will(*will, qos=1, retain=True),
            keepalive=KEEPALIVE_SECONDS,
            max_inflight_messages=0,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_log,
        )
        self._client.disable_logger()
        self._client.manual_ack_set(True)
        self._receive, self._largest = receive, largest
        self._socket_read = self._client._sock_recv
        self._unread, self._may_receive = memoryview(b""), False
        self._unconfirmed: dict[int, Callable[[], None]] = {}

    async def __aenter__(self) -> "Link":
        try:
            await super().__aenter__()
        except BaseException:
            self._client._sock_close()
            raise
        self._client.on_socket_register_write = self._write_soon
        self._client._sock_recv = self._take  # type: ignore[method-assign,assignment]
        self.resume()
        return self

    async def __aexit__(self, *exception: Any) -> None:
        try:
            await super().__aexit__(*exception)
        finally:
            self._client._sock_close()
            if self._disconnected.done():
                self._disconnected.exception()

    @property
    def is_open(self) -> bool:
        return self._client.socket() is not None and not self._disconnected.done()

    async def listen(self, filters: Sequence[str]) -> None:
        if not filters:
            return
        granted = await self.subscribe([(name, 1) for name in filters], timeout=60)
        for name, code in zip(filters, granted, strict=True):
            if code != 1:
                raise aiomqtt.MqttError(f"the broker refused a subscription to {name} at QoS 1")

    async def lost(self) -> None:
        """Raises MqttError when the connection ends."""
        await asyncio.wait([self._disconnected])
        raise aiomqtt.MqttError("the connection was lost")

    def when_lost(self, tell: Callable[[], None]) -> None:
        self._disconnected.add_done_callback(lambda _: tell())

    def send(self, topic: str, payload: bytes, retain: bool, confirmed: Callable[[], None]) -> None:
        """Publish at QoS 1. The caller bounds how many messages are unconfirmed."""
        self._unconfirmed[self._client.publish(topic, payload, 1, retain).mid] = confirmed

    def post(self, topic: str, payload: bytes, retain: bool = False) -> asyncio.Future[None]:
        """`send`, with a future for `confirmed`."""
        confirmation = self._loop.create_future()
        self.send(topic, payload, retain, lambda: confirmation.set_result(None))
        return confirmation

    async def confirmed(self, confirmation: asyncio.Future[None]) -> None:
        await asyncio.wait([confirmation, self._disconnected], return_when=asyncio.FIRST_COMPLETED)
        if not confirmation.done():
            await self.lost()

    async def deliver(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Publish at QoS 1, and wait until the broker has the message."""
        await self.confirmed(self.post(topic, payload, retain))

    def acknowledge(self, packet_id: int) -> None:
        if packet_id and self.is_open:
            self._client.ack(packet_id, 1)

    def pause(self) -> None:
        """Stop reading, so that TCP pushes back on the broker."""
        if (connection := self._client.socket()) is not None:
            self._loop.remove_reader(connection.fileno())

    def resume(self) -> None:
        if (connection := self._client.socket()) is not None:
            self._loop.add_reader(connection.fileno(), self._drive, self._read)

    def _read(self) -> None:
        """Hand paho all that one system call brings."""
        self._may_receive = True
        self._client.loop_read()
        while self._unread and self.is_open:
            self._client.loop_read()

    def _take(self, wanted: int) -> memoryview:
        """Stands in for paho's read of the socket, which takes three calls for each packet."""
        if not self._unread:
            if not self._may_receive:
                raise BlockingIOError
            self._may_receive = False
            self._unread = memoryview(self._socket_read(_CHUNK_BYTES))
        packet = self._client._in_packet
        if packet["remaining_length"] > self._largest + _HEAD_BYTES:
            del packet["packet"][_HEAD_BYTES:]
        taken, self._unread = self._unread[:wanted], self._unread[wanted:]
        return taken

    def _write_soon(self, *_: object) -> None:
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        """Unlike aiomqtt, try at once, and ask the event loop to watch only a full socket."""
        self._drive(self._client.loop_write)
        if (connection := self._client.socket()) is not None and self._client.want_write():
            self._loop.add_writer(connection.fileno(), self._write)

    def _drive(self, step: Callable[[], object]) -> None:
        try:
            step()
        except Exception as error:
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        super()._on_disconnect(*arguments, **keywords)
        if not self._connected.done():  # aiomqtt would sit out its timeout.
            self._connected.set_exception(aiomqtt.MqttError("the broker closed the connection"))

    def _on_message(self, client: object, userdata: object, message: MQTTMessage) -> None:
        packet_id = message.mid if message.qos else 0
        packet = self._client._in_packet
        size = len(message.payload) + packet["remaining_length"] - len(packet["packet"])
        flags = bool(message.dup), bool(message.retain)
        self._receive(
            Delivery(message.topic, bytes(message.payload), size, packet_id, *flags, self)
        )

    def _on_publish(self, client: object, userdata: object, mid: int, *_: Any, **__: Any) -> None:
        if confirmed := self._unconfirmed.pop(mid, None):
            confirmed()
