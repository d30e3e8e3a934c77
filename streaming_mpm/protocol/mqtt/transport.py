"""Runs paho's client on the event loop, through paho's public interface alone."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage

from streaming_mpm.protocol.mqtt.handshake import explain
from streaming_mpm.protocol.mqtt.readiness import ThreadedSelector

_LOST = "the connection was lost"
_TIMER_SECONDS = 1
"""paho asks to be called about this often, to send pings and to notice a dead broker."""


class MqttError(Exception):
    """The broker cannot be reached, has refused a request, or has broken the protocol."""


class Publish(NamedTuple):
    """A PUBLISH packet from the broker. `Delivery` describes its fields."""

    topic: str
    payload: bytes
    size: int
    packet_id: int
    redelivered: bool
    retained: bool


class Transport:
    """Hands each message to `receive`, and each PUBACK's id and reason code to `confirm`.

    An exception from either ends the connection.
    """

    def __init__(
        self,
        client: Client,
        receive: Callable[[Publish], None],
        confirm: Callable[[int, int], None],
    ) -> None:
        self._client, self._receive, self._confirm = client, receive, confirm
        self._loop = asyncio.get_running_loop()
        self._selector: asyncio.AbstractEventLoop | ThreadedSelector = self._loop
        self._socket: Any = None
        self._will_write = self._has_read = False
        self.closed: asyncio.Future[str] = self._loop.create_future()
        """Its result says why the connection ended."""
        client.on_message, client.on_publish = self._on_message, self._on_puback

    @property
    def is_open(self) -> bool:
        return self._socket is not None

    async def open(self, connect: Callable[[], object]) -> None:
        """Run paho's blocking `connect` on a thread, and take over the socket that it opens."""
        connecting = self._loop.run_in_executor(None, connect)
        connecting.add_done_callback(self._take_socket)  # A cancellation does not stop the thread.
        try:
            await asyncio.shield(connecting)
        except OSError as error:
            raise MqttError(explain(error)) from None

    def abort(self, cause: str = _LOST) -> None:
        """Close the socket at once. Only the first cause is kept."""
        self._close_socket()
        if not self.closed.done():
            self.closed.set_result(cause)

    def pause(self) -> None:
        if self.is_open:
            self._selector.remove_reader(self._socket.fileno())

    def resume(self) -> None:
        if self.is_open:
            self._selector.add_reader(self._socket.fileno(), self.read)

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        """Queue a message at QoS 1, and return its packet id."""
        return self._client.publish(topic, payload, 1, retain).mid

    def acknowledge(self, packet_id: int) -> None:
        self._client.ack(packet_id, 1)

    def read(self) -> bool:
        """Read the socket once, and all that TLS has decrypted. Returns False if nothing came."""
        self._has_read = False
        try:
            while self.is_open:
                self._read_once()
                if not (isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()):
                    break
        except Exception as error:
            self.abort(str(error))
        return self._has_read

    def write(self) -> None:
        """Write all that is queued. The event loop watches the socket only while it is full."""
        self._will_write = False
        if self.is_open:
            self._client.loop_write()
        if self.is_open and self._client.want_write():
            self._selector.add_writer(self._socket.fileno(), self.write)
        elif self.is_open:
            self._selector.remove_writer(self._socket.fileno())

    def _read_once(self) -> None:
        self._client.loop_read()

    def _write_soon(self, *_: object) -> None:
        if not self._will_write:
            self._will_write = True
            self._loop.call_soon(self.write)

    def _take_socket(self, connecting: asyncio.Future[Any]) -> None:
        self._socket = self._client.socket()
        if connecting.exception() or self.closed.done() or not self.is_open:
            self.abort()
            return
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client.on_socket_close = self._on_socket_close
        self._client.on_disconnect = self._on_disconnect
        self._client.on_socket_register_write = self._write_soon
        try:
            self.resume()
        except NotImplementedError:
            self._selector = ThreadedSelector(self._loop)
            self.resume()
        self.write()
        self._keep_alive()

    def _close_socket(self) -> None:
        if self.is_open:
            self.pause()
            self._selector.remove_writer(self._socket.fileno())
            self._socket.close()
            self._socket = None

    def _on_socket_close(self, *_: object) -> None:
        """paho closes the socket first, and only then tells the broker's reason, if it has one."""
        if self.is_open:
            self._close_socket()
            self._loop.call_soon(self.abort)

    def _on_disconnect(self, _: Client, __: object, flags: Any, reason: Any, ___: object) -> None:
        is_told = flags.is_disconnect_packet_from_server and reason.is_failure
        self.abort(f"{_LOST}: {reason}" if is_told else _LOST)

    def _keep_alive(self) -> None:
        if self.is_open:
            self._client.loop_misc()
            self._loop.call_later(_TIMER_SECONDS, self._keep_alive)

    def _on_message(self, _: Client, __: object, message: MQTTMessage) -> None:
        self._has_read, payload = True, bytes(message.payload)
        flags = bool(message.dup), bool(message.retain)
        self._receive(Publish(message.topic, payload, len(payload), message.mid, *flags))

    def _on_puback(self, _: Client, __: object, packet_id: int, reason: Any, ___: object) -> None:
        self._has_read = True
        self._confirm(packet_id, reason.value)
