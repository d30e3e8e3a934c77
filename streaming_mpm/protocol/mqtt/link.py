"""The messages of one connection to a broker, with manual acknowledgement.

aiomqtt connects, subscribes and keeps alive. It acknowledges on receipt and queues without bound,
and the paho client beneath it copies each message several times, so messages and their
acknowledgements pass both by. Only this module and `connection` touch the inside of either.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, Self

import aiomqtt

from streaming_mpm.protocol.mqtt.address import Broker
from streaming_mpm.protocol.mqtt.connection import Connection
from streaming_mpm.protocol.mqtt.packets import PUBLISH, Publish, Splitter, puback, publish_head

_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.1, 3.0
_JOINED_BYTES = 2**16
"""A longer payload is written by itself, and so is not copied."""
_MOST_UNREAD = 2**22
_TLS_RECORD_BYTES = 2**15
"""More than TLS can have taken from the socket without handing it on."""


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


class Link(Connection):
    """Hands each message to `receive`, and leaves acknowledging it to the caller."""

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
        super().__init__(broker, client_id, will, fresh, expiry)
        self._client._sock_recv = self._take  # type: ignore[method-assign,assignment]
        self._receive = receive
        self._splitter = Splitter(largest, self._is_v5)
        self._for_paho: bytes | None = None
        self._unwritten: list[bytes] = []
        self._will_write, self._low_water = False, 1
        self._unconfirmed: dict[int, Callable[[], None]] = {}

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        self._client.on_socket_register_write = self._write_soon
        return self

    async def __aexit__(self, *exception: Any) -> None:
        try:
            self._hand_over()
        finally:
            await super().__aexit__(*exception)

    def can_send(self) -> bool:
        """Whether it is open, even if the event loop has yet to look, and the broker has room."""
        while self._drive(self._read):
            pass
        return self.is_open and len(self._unconfirmed) < self._most_unconfirmed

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

    def _on_socket_open(self, *arguments: Any, **keywords: Any) -> None:
        super()._on_socket_open(*arguments, **keywords)
        self._loop.call_soon_threadsafe(self.resume)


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
