"""Reads and writes PUBLISH and PUBACK without paho, which still handles every other packet.

paho makes several system calls for each packet, copies each payload several times while it holds
the GIL, and keeps the whole of a message that is past our limit. This is the only module that uses
its private members: `_sock_recv`, `_mid_generate` and `_packet_queue`. With a version of paho that
it was not tested on, the plain `Transport` is used instead.
"""

import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import paho.mqtt
from paho.mqtt.client import Client, MQTTv5

from streaming_mpm.protocol.mqtt.packets import PUBLISH, Framer, puback, publish_head
from streaming_mpm.protocol.mqtt.transport import Publish, Transport

IS_AVAILABLE = paho.mqtt.__version__.startswith("2.2.")
_MAX_JOINED_BYTES = 2**16
"""Shorter payloads are joined to share a system call. A longer one is written without a copy."""
_MAX_LOW_WATER = 2**22
"""The event loop is woken at least once for this many bytes of a long message."""
_TLS_RECORD_BYTES = 2**15
"""TLS holds back less than this of what it has read from the socket."""


class FastTransport(Transport):
    """Of a long payload that is past `max_payload`, only the start is kept."""

    def __init__(
        self,
        client: Client,
        receive: Callable[[Publish], None],
        confirm: Callable[[int, int], None],
        max_payload: int,
    ) -> None:
        super().__init__(client, receive, confirm)
        client._sock_recv = self._recv_for_paho  # type: ignore[method-assign,assignment]
        self._is_v5 = client.protocol == MQTTv5
        self._framer = Framer(max_payload, self._is_v5)
        self._for_paho, self._low_water = b"", 1
        self._unwritten: list[bytes] = []

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        packet_id = self._client._mid_generate()
        self._unwritten.append(publish_head(topic, len(payload), packet_id, retain, self._is_v5))
        if len(payload) > _MAX_JOINED_BYTES:
            self._queue_unwritten()
            self._unwritten.append(payload)
            self._queue_unwritten()
        else:
            self._unwritten.append(payload)
        self._write_soon()
        return packet_id

    def acknowledge(self, packet_id: int) -> None:
        self._unwritten.append(puback(packet_id))
        self._write_soon()

    def write(self) -> None:
        self._queue_unwritten()
        super().write()

    def _queue_unwritten(self) -> None:
        """Our packets go through paho's queue, so that its own never land inside one of them."""
        if self._unwritten:
            joined: Any = memoryview(b"".join(self._unwritten))
            self._unwritten.clear()
            self._client._packet_queue(PUBLISH, joined, 0, 1)

    def _read_once(self) -> None:
        try:
            with self._framer.free_space() as space:
                received = self._socket.recv_into(space)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return
        except OSError:
            received = 0
        if not received:
            self.abort()
            return
        self._has_read = True
        for packet in self._framer.packets(received):
            if isinstance(packet, Publish):
                self._receive(packet)
            elif isinstance(packet, bytes):
                self._for_paho = packet
                self._client.loop_read()
            else:
                self._confirm(*packet)
        self._set_low_water(self._framer.missing - _TLS_RECORD_BYTES)

    def _recv_for_paho(self, count: int) -> bytes:
        if not self._for_paho:
            raise BlockingIOError
        taken, self._for_paho = self._for_paho[:count], self._for_paho[count:]
        return taken

    def _set_low_water(self, count: int) -> None:
        """Sleep until `count` bytes have come, since each waking takes the GIL from a solver."""
        count = min(max(count, 1), _MAX_LOW_WATER)
        if count != self._low_water and self.is_open:
            self._low_water = count
            with suppress(OSError):  # Windows does not have this option.
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, count)
