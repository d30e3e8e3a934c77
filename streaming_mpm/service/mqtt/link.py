"""One connection to a broker, with manual acknowledgement.

aiomqtt connects, subscribes and keeps alive. It acknowledges on receipt and queues without bound,
and the paho client beneath it copies each message several times, so messages and their
acknowledgements pass both by. No other module touches the inside of either.
"""

import asyncio
import logging
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streaming_mpm.service.mqtt.address import Broker
from streaming_mpm.service.mqtt.packets import PUBLISH, Publish, Splitter, puback, publish_head

Result = TypeVar("Result")
KEEPALIVE_SECONDS = 30
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.1, 3.0
_JOINED_BYTES = 2**16
"""A longer payload is written by itself, and so is not copied."""
_MOST_UNREAD = 2**22
_TLS_RECORD_BYTES = 2**15
"""More than TLS can have taken from the socket without handing it on."""
_log = logging.getLogger("streaming_mpm.mqtt")
_log.setLevel(logging.CRITICAL)  # Every failure also reaches the caller, as an MqttError.


class Delivery(NamedTuple):
    topic: str
    payload: bytes
    size: int
    """Of the payload as it was sent. One past the link's `largest` may keep only its start."""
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
    unless it is `fresh`, which also ends any earlier session of that id.

    It speaks MQTT 3.1.1, unless it is given the `expiry` of its session in seconds, which takes 5.
    """

    def __init__(
        self,
        broker: Broker,
        receive: Callable[[Delivery], None],
        client_id: str | None = None,
        will: tuple[str, bytes] | None = None,
        largest: int = 2**28,
        *,
        fresh: bool = False,
        expiry: int | None = None,
    ) -> None:
        super().__init__(
            *broker.address,
            username=broker.access.username,
            password=broker.access.password,
            tls_context=broker.tls_context(),
            identifier=client_id,
            will=will and aiomqtt.Will(*will, qos=1, retain=True),
            keepalive=KEEPALIVE_SECONDS,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_log,
            **_session_options(fresh or client_id is None, expiry),
        )
        self._client.disable_logger()
        self._client._sock_recv = self._take  # type: ignore[method-assign,assignment]
        self._receive, self._is_v5 = receive, expiry is not None
        self._splitter = Splitter(largest, self._is_v5)
        self._for_paho: bytes | None = None
        self._unwritten: list[bytes] = []
        self._will_write, self._low_water = False, 1
        self._unconfirmed: dict[int, Callable[[], None]] = {}
        self._is_abandoned = False
        self.largest_packet: int | None = None
        self._most_unconfirmed = 2**16 - 1
        """What the broker takes. Only in MQTT 5 does it say."""

    async def __aenter__(self) -> "Link":
        try:
            await super().__aenter__()
            if not self.is_open:
                raise aiomqtt.MqttError("the broker closed the connection")
        except BaseException:
            self._is_abandoned = True
            self._client._sock_close()
            raise
        self._client.on_socket_register_write = self._write_soon
        return self

    async def __aexit__(self, *exception: Any) -> None:
        try:
            self._hand_over()
            with suppress(aiomqtt.MqttError):  # It would take the place of a cancellation.
                await super().__aexit__(*exception)
        finally:
            self._client._sock_close()
            if self._disconnected.done():
                self._disconnected.exception()

    @property
    def is_open(self) -> bool:
        return self._client.socket() is not None and not self._disconnected.done()

    def can_send(self) -> bool:
        """Whether it is open, even if the event loop has yet to look, and the broker has room."""
        while self._drive(self._read):
            pass
        return self.is_open and len(self._unconfirmed) < self._most_unconfirmed

    def end_session_on_exit(self) -> None:
        if self._is_v5:
            ending = partial(self._client.disconnect, None, _expiring(PacketTypes.DISCONNECT, 0))
            self._client.disconnect = ending  # type: ignore[method-assign]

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
        """Publish at QoS 1. The caller bounds how many messages are unconfirmed.

        Raises ValueError for a message that MQTT or the broker is known not to take.
        """
        packet_id = self._client._mid_generate()
        head = publish_head(topic, len(payload), packet_id, retain, self._is_v5)
        if self.largest_packet and len(head) + len(payload) > self.largest_packet:
            raise ValueError(
                f"a message of {len(payload):,} bytes, with its topic, is past the broker's "
                f"limit of {self.largest_packet:,}"
            )
        self._unwritten.append(head)
        self._unconfirmed[packet_id] = confirmed
        if len(payload) > _JOINED_BYTES:
            self._hand_over()
            self._unwritten.append(payload)
            self._hand_over()
        else:
            self._unwritten.append(payload)
        self._write_soon()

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
            self._unwritten.append(puback(packet_id))
            self._write_soon()

    def pause(self) -> None:
        """Stop reading, so that TCP pushes back on the broker."""
        if (connection := self._client.socket()) is not None:
            self._loop.remove_reader(connection.fileno())

    def resume(self) -> None:
        if (connection := self._client.socket()) is not None:
            self._loop.add_reader(connection.fileno(), self._drive, self._read)

    def _read(self) -> bool:
        """Deal with what one system call brings, and all that TLS holds. False if nothing came."""
        connection: Any = self._client.socket()
        while self.is_open:
            try:
                with self._splitter.room() as room:
                    received = connection.recv_into(room)
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
                break
            except OSError:
                received = 0
            if not received:
                self._tell_paho(b"")
                break
            for packet in self._splitter.packets(received):
                if isinstance(packet, Publish):
                    self._receive(Delivery(*packet, self))
                elif isinstance(packet, bytes):
                    self._tell_paho(packet)
                elif confirmed := self._unconfirmed.pop(packet, None):
                    confirmed()
            if not (isinstance(connection, ssl.SSLSocket) and connection.pending()):
                self._wake_at(connection, self._splitter.lacking - _TLS_RECORD_BYTES)
                return True
        return False

    def _wake_at(self, connection: socket.socket, coming: int) -> None:
        """Sleep through most of a long message: each waking takes the GIL from a solver."""
        wanted = min(max(coming, 1), _MOST_UNREAD)
        if wanted != self._low_water:
            self._low_water = wanted
            with suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, wanted)

    def _tell_paho(self, packet: bytes) -> None:
        """An empty one is the end of the stream."""
        self._for_paho = packet
        self._client.loop_read()
        self._for_paho = None

    def _take(self, wanted: int) -> bytes:
        """Stands in for paho's read of the socket."""
        if self._for_paho is None:
            raise BlockingIOError
        taken, self._for_paho = self._for_paho[:wanted], self._for_paho[wanted:] or None
        return taken

    def _write_soon(self, *_: object) -> None:
        if not self._will_write:
            self._will_write = True
            self._loop.call_soon(self._write)

    def _write(self) -> None:
        """All that is due, in one system call. The event loop watches only a full socket."""
        self._will_write = True
        self._hand_over()
        self._drive(self._client.loop_write)
        self._will_write = False
        if (connection := self._client.socket()) is not None and self._client.want_write():
            self._loop.add_writer(connection.fileno(), self._write)

    def _hand_over(self) -> None:
        """To paho's queue, so that its own packets never land inside one of ours."""
        if self._unwritten:
            joined: Any = memoryview(b"".join(self._unwritten))
            self._unwritten.clear()
            self._client._packet_queue(PUBLISH, joined, 0, 1)

    def _drive(self, step: Callable[[], object]) -> object:
        try:
            return step()
        except Exception as error:
            self._client._sock_close()
            self._fail(error)
            return None

    def _fail(self, error: Exception) -> None:
        """Before it is connected, aiomqtt would sit out its timeout."""
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError(str(error)))
        elif not self._disconnected.done():
            self._disconnected.set_exception(error)

    async def _wait_for(self, fut: Awaitable[Result], timeout: float | None) -> Result:  # noqa: ASYNC109
        """aiomqtt uses `asyncio.wait_for`, which in Python 3.11 swallows a cancellation that comes
        together with the reply."""
        try:
            async with asyncio.timeout(timeout or self.timeout):
                return await (asyncio.shield(fut) if asyncio.isfuture(fut) else fut)
        except TimeoutError:
            raise aiomqtt.MqttError("the broker did not reply in time") from None

    def _client_connect(self) -> None:
        """Runs on a thread, which a cancellation does not stop."""
        super()._client_connect()
        self._loop.call_soon_threadsafe(self._close_if_abandoned)

    def _close_if_abandoned(self) -> None:
        if self._is_abandoned:
            self._client._sock_close()

    def _on_socket_open(self, *arguments: Any, **keywords: Any) -> None:
        super()._on_socket_open(*arguments, **keywords)
        self._loop.call_soon_threadsafe(self.resume)

    def _on_connect(self, *arguments: Any, **keywords: Any) -> None:
        properties = arguments[-1]
        self.largest_packet = getattr(properties, "MaximumPacketSize", None)
        self._most_unconfirmed = getattr(properties, "ReceiveMaximum", self._most_unconfirmed)
        super()._on_connect(*arguments, **keywords)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        super()._on_disconnect(*arguments, **keywords)
        if not self._connected.done():
            self._fail(aiomqtt.MqttError("the broker closed the connection"))


async def largest_packet(broker: Broker) -> int | None:
    """The broker's limit, if it has one and speaks MQTT 5."""
    with suppress(aiomqtt.MqttError):
        async with Link(broker, lambda _: None, expiry=0) as link:
            return link.largest_packet
    return None


def retry_delays() -> Iterator[float]:
    """Seconds to wait before each new try at a connection."""
    delay = _FIRST_RETRY_SECONDS
    while True:
        yield delay
        delay = min(2 * delay, _LAST_RETRY_SECONDS)


def _expiring(kind: int, seconds: int) -> Properties:
    properties = Properties(kind)  # type: ignore[no-untyped-call]
    properties.SessionExpiryInterval = seconds
    return properties


def _session_options(is_clean: bool, expiry: int | None) -> dict[str, Any]:
    if expiry is None:
        return {"clean_session": is_clean}
    version, properties = aiomqtt.ProtocolVersion.V5, _expiring(PacketTypes.CONNECT, expiry)
    return {"protocol": version, "clean_start": is_clean, "properties": properties}
