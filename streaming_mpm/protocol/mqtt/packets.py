"""The two MQTT packets that carry the traffic, PUBLISH and PUBACK, in versions 3.1.1 and 5."""

import io
from collections.abc import Iterator

from streaming_mpm.protocol.mqtt.transport import MqttError, Publish

PUBLISH, PUBACK = 0x30, 0x40
_KIND, _REDELIVERED, _QOS, _QOS_1, _RETAINED = 0xF0, 8, 6, 2, 1
"""These are the fields of a packet's first byte."""
MAX_BODY_BYTES = 2**28 - 1
"""MQTT cannot write the length of a longer packet."""
_BUFFER_BYTES = 2**18
"""The receive buffer holds the longest topic (64 KiB) and the start of its payload."""


def check_publish(topic: str, size: int, is_v5: bool, largest_packet: int | None) -> None:
    """Raise ValueError if MQTT, or a broker with that limit, cannot carry a message."""
    name_bytes = len(topic.encode())
    if not 0 < name_bytes < 2**16 or "+" in topic or "#" in topic:
        raise ValueError("a topic has 1 to 65,535 bytes, and no + or #")
    length = name_bytes + size + 4 + is_v5
    if length > MAX_BODY_BYTES:
        raise ValueError(f"a message of {size:,} bytes is past MQTT's limit of 256 MiB")
    if largest_packet and 1 + (length.bit_length() + 6) // 7 + length > largest_packet:
        raise ValueError(
            f"a message of {size:,} bytes, with its topic, is past the broker's "
            f"limit of {largest_packet:,} (Mosquitto's max_packet_size)"
        )


def publish_head(topic: str, size: int, packet_id: int, retain: bool, is_v5: bool) -> bytes:
    """A PUBLISH up to its payload: at QoS 1, or at QoS 0 if the packet id is 0."""
    name = topic.encode()
    head = len(name).to_bytes(2) + name + packet_id.to_bytes(2 if packet_id else 0) + bytes(is_v5)
    length, start = len(head) + size, [PUBLISH | (_QOS_1 if packet_id else 0) | retain]
    while length > 127:
        length, low = divmod(length, 128)
        start.append(low | 128)
    return bytes([*start, length]) + head


def puback(packet_id: int) -> bytes:
    return bytes((PUBACK, 2)) + packet_id.to_bytes(2)


class Framer:
    """Cuts a stream of bytes into packets. Receive into `free_space`, then read all of `packets`.

    A payload that outgrows the buffer is received straight into its own bytes. If it is also
    longer than `max_payload`, only its start is kept.
    """

    def __init__(self, max_payload: int, is_v5: bool) -> None:
        self._max_payload, self._is_v5 = max_payload, is_v5
        self._buffer, self._filled = memoryview(bytearray(_BUFFER_BYTES)), 0
        self._long: Publish | None = None
        """The packet that has outgrown the buffer, with the start of its payload."""
        self.missing = 0
        """How many bytes of that packet are still to come."""
        self._long_payload: io.BytesIO | None = None

    def free_space(self) -> memoryview:
        """Where the next bytes go. Release it before `packets`, or a long payload is copied."""
        if self._long is None:
            return self._buffer[self._filled :]
        if self._long_payload is None:
            return self._buffer[: self.missing]
        return self._long_payload.getbuffer()[-self.missing :]

    def packets(self, received: int) -> Iterator[Publish | tuple[int, int] | bytes]:
        """The packets that are complete, now that `received` more bytes have come.

        A PUBACK is given as its packet id and reason code, and any other but PUBLISH as its bytes.
        """
        if self._long is not None:
            self.missing -= received
            if not self.missing:
                long, whole = self._long, self._long_payload
                self._long = self._long_payload = None
                yield long if whole is None else long._replace(payload=whole.getvalue())
            return
        unread = self._buffer[: self._filled + received]
        while (body := _span(unread, 1)) and body.stop <= len(unread):
            if unread[0] & _KIND == PUBLISH:
                yield self._publish(unread, body)
            elif unread[0] == PUBACK:
                fields = unread[body]
                yield int.from_bytes(fields[:2]), fields[2] if len(fields) > 2 else 0
            else:
                yield bytes(unread[: body.stop])
            unread = unread[body.stop :]
        if body and len(unread) == _BUFFER_BYTES:
            self._begin_long(body)
        else:
            self._filled = len(unread)
            self._buffer[: self._filled] = unread

    def _begin_long(self, body: slice) -> None:
        if self._buffer[0] & _KIND != PUBLISH:
            raise MqttError("the broker sent a packet that is too long for its kind")
        self._long = self._publish(self._buffer, body)
        self._filled, self.missing = 0, body.stop - _BUFFER_BYTES
        if self._long.size <= self._max_payload:
            # BytesIO is the one way to fill a `bytes` in place: it copies neither in nor out.
            self._long_payload = io.BytesIO(bytes(self._long.size))
            self._long_payload.write(self._long.payload)

    def _publish(self, packet: memoryview, body: slice) -> Publish:
        flags, name = packet[0], body.start + 2
        after_name = name + int.from_bytes(packet[body.start : name])
        start = after_name + (2 if flags & _QOS else 0)
        packet_id = int.from_bytes(packet[after_name:start])
        if self._is_v5:
            properties = _span(packet, start)
            start = properties.stop if properties else len(packet) + 1
        if start > min(body.stop, len(packet)) or flags & _QOS > _QOS_1:
            raise MqttError("the broker sent a malformed message, or one at QoS 2")
        return Publish(
            str(packet[name:after_name], "utf-8"),
            bytes(packet[start : body.stop]),
            body.stop - start,
            packet_id,
            bool(flags & _REDELIVERED),
            bool(flags & _RETAINED),
        )


def _span(data: memoryview, at: int) -> slice | None:
    """The bytes that the variable-length integer at `at` counts, or None if it is cut off."""
    length = 0
    for k, byte in enumerate(data[at : at + 4]):
        length |= (byte & 127) << 7 * k
        if byte < 128:
            return slice(at + k + 1, at + k + 1 + length)
    if len(data) >= at + 4:
        raise MqttError("the broker sent a malformed length")
    return None
