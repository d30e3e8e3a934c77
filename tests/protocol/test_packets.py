"""The packet framer, on streams that are cut anywhere, too long or malformed."""

import random
import tracemalloc

import pytest

from streaming_mpm.protocol.mqtt.connection import MqttError
from streaming_mpm.protocol.mqtt.packets import Framer, check_publish, puback, publish_head
from streaming_mpm.protocol.mqtt.transport import Publish

SIZES = [0, 1, 119, 120, 121, 16_375, 16_376, 65_537, *range(2**18 - 13, 2**18 - 8), 2**21 + 5]
"""With the topic "a/é": each side of every length of a length, and of the buffer."""
PAYLOADS = [random.Random(size).randbytes(size) for size in SIZES]
PINGRESP = b"\xd0\x00"


def split(stream, framer, most):
    dice, found, stream = random.Random(0), [], memoryview(stream)
    while stream:
        with framer.free_space() as room:
            count = min(len(room), len(stream), dice.randint(1, most))
            room[:count] = stream[:count]
        stream = stream[count:]
        found += framer.packets(count)
    return found


@pytest.mark.parametrize(("count", "most"), [(5, 1), (len(SIZES), 5000), (len(SIZES), 2**22)])
def test_a_stream_may_be_cut_anywhere(count, most):
    stream, expected = b"", []
    for k, payload in enumerate(PAYLOADS[:count], 255):
        stream += publish_head("a/é", len(payload), k, k % 2, False) + payload
        stream += puback(k) + b"\x40\x03\x00\x07\x87" + PINGRESP
        expected += [Publish("a/é", payload, len(payload), k, False, bool(k % 2))]
        expected += [(k, 0), (7, 0x87), PINGRESP]
    assert split(stream, Framer(2**28, False), most) == expected


def test_a_long_payload_is_held_once_and_then_freed():
    size, framer = 2**23, Framer(2**28, False)
    stream = publish_head("a", size, 1, False, False) + bytes(size)
    tracemalloc.start()
    try:
        split(stream, framer, 2**22)
        left, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert left < 0.1 * size < size < peak < 1.1 * size


def test_only_the_start_of_a_payload_past_the_limit_is_kept():
    payload = PAYLOADS[-1]
    stream = publish_head("a", len(payload), 1, False, False) + payload + PINGRESP
    long, after = split(stream, Framer(1000, False), 2**22)
    assert (long.size, after) == (len(payload), PINGRESP)
    assert payload[: 2**18].startswith(long.payload)


@pytest.mark.parametrize("stream", [b"\x30\xff\xff\xff\xff\x01", b"\x32\x03\x00\x05a"])
def test_a_malformed_packet_is_an_error(stream):
    with pytest.raises(MqttError, match="malformed"):
        split(stream, Framer(1000, False), 100)


@pytest.mark.parametrize(("topic", "size"), [("", 0), ("a/+", 0), ("a" * 2**16, 0), ("a", 2**28)])
def test_what_mqtt_cannot_carry_is_refused(topic, size):
    with pytest.raises(ValueError, match=r"topic|limit"):
        check_publish(topic, size, False, None)


@pytest.mark.parametrize("size", [0, *range(118, 123), *range(16_373, 16_379)])
def test_a_brokers_limit_is_applied_to_the_byte(size):
    length = len(publish_head("a/é", size, 1, False, True)) + size
    check_publish("a/é", size, True, length)
    with pytest.raises(ValueError, match="limit"):
        check_publish("a/é", size, True, length - 1)
