"""One MessagePack value, within the limits.

The library sets memory aside for whatever length a header declares, so the structure is checked
first, by `_walk`. A message too short to pass the limit on weight takes a faster check, `_skip`,
which relies on the depth limit of msgpack's C build. It is used only where that limit is found.
"""

import secrets
from typing import Any, NoReturn

import msgpack

from streaming_mpm.formats import budget
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import Limits

_LIBRARY_DEPTH = 1024
"""msgpack's C build raises StackError past this nesting. It does not document that."""
_LIST_OF_ONE = b"\x91"
_FLOAT64, _BIN32, _BIN32_HEAD = 0xCB, 0xC6, 5
_PLACEHOLDER = secrets.token_bytes(16)
"""It takes the place of a large matrix while the rest of its message is decoded."""

_SCALAR_BYTES = (
    [1] * 0x80 + [0] * 0x20 + list(range(1, 33))  # small integers; containers; short strings
    + [1, 1, 1, 1] + [0] * 6 + [5, 9] + [2, 3, 5, 9] * 2  # constants; bin, ext; floats; integers
    + [3, 4, 6, 10, 18] + [0] * 7 + [1] * 0x20  # fixed ext; str, containers; negative integers
)  # fmt: skip
"""This gives a value's size from its first byte, or 0 if that byte does not settle it."""
_WEIGHTS = [budget.STRING_WEIGHT if 0xA0 <= t < 0xC0 else 1 for t in range(256)]
_WEIGHTS[0xD4:0xD9] = [4 * budget.CONTAINER_WEIGHT] * 5  # Timestamps are built in Python.
_BLOBS = {0xC4: 1, 0xC5: 2, 0xC6: 4, 0xC7: 1, 0xC8: 2, 0xC9: 4, 0xD9: 1, 0xDA: 2, 0xDB: 4}
"""This gives the size of the length field from the first byte of a bin, an ext or a str."""


def starts_msgpack(head: bytes) -> bool:
    """Whether `head` opens a map or a list. No JSON text starts with such a byte."""
    return bool(head) and (0x80 <= head[0] <= 0x9F or 0xDC <= head[0] <= 0xDF)


def read_msgpack(payload: bytes, limits: Limits, share: bool = False) -> Any:
    """With `share`, the data of a large packed `costs` is a view of `payload`."""
    try:
        is_light = len(payload) * budget.CONTAINER_WEIGHT <= budget.max_weight(limits)
        if is_light and _HAS_DEPTH_LIMIT:
            _skip(payload, budget.max_depth(limits))
        elif (longest := _walk(payload, limits)) and share:
            return _unpack_around(payload, longest)
        return _unpack(payload)
    except StageError:
        raise
    except (ValueError, IndexError, OverflowError, msgpack.UnpackException) as error:
        raise not_msgpack(error, limits) from None


def not_msgpack(error: Exception, limits: Limits) -> StageError:
    if isinstance(error, msgpack.StackError | RecursionError):
        return budget.too_deep(limits)
    if isinstance(error, msgpack.ExtraData):
        cause = "more bytes follow the map; send one map in each message"
    elif isinstance(error, msgpack.OutOfData | IndexError):
        cause = "it is cut off"
    elif isinstance(error, UnicodeDecodeError):
        cause = "a string is not UTF-8; send raw bytes as bin, not str"
    else:
        cause = str(error) or "it holds a byte that starts no value"
    return StageError("bad_encoding", f"not valid MessagePack: {cause}")


def _unpack(payload: bytes) -> Any:
    return msgpack.unpackb(
        payload, strict_map_key=False, object_pairs_hook=budget.distinct_keys, ext_hook=_no_ext
    )


def _unpack_around(payload: bytes, data: range) -> Any:
    """Decode all but the bin32 at `data`, if that proves to be the data of `costs`."""
    if 2 * len(data) > len(payload) >= data.stop:
        before, after = payload[: data.start - _BIN32_HEAD], payload[data.stop :]
        message = _unpack(before + msgpack.packb(_PLACEHOLDER) + after)
        costs = message.get("costs") if isinstance(message, dict) else None
        if isinstance(costs, dict) and costs.get("data") == _PLACEHOLDER:
            costs["data"] = memoryview(payload)[data.start : data.stop]
            return message
    return _unpack(payload)


def _no_ext(code: int, _: bytes) -> NoReturn:
    raise StageError("bad_encoding", f"MessagePack extension type {code} is not supported")


def _skip(payload: bytes, max_depth: int) -> None:
    """Wrapped in enough lists, a value that is too deep for us is too deep for the library."""
    wrapping = _LIST_OF_ONE * (_LIBRARY_DEPTH - max_depth)
    size = len(wrapping) + len(payload)
    unpacker = msgpack.Unpacker(read_size=size, max_buffer_size=size)
    unpacker.feed(wrapping)
    unpacker.feed(payload)
    unpacker.skip()


def _skip_accepts(depth: int) -> bool:
    """Whether `_skip`, told to allow one level of nesting, accepts `depth` levels."""
    try:
        _skip(_LIST_OF_ONE * depth + b"\x00", 1)
    except (msgpack.StackError, RecursionError):
        return False
    return True


_HAS_DEPTH_LIMIT = _skip_accepts(1) and not _skip_accepts(2)


def _walk(payload: bytes, limits: Limits) -> range:
    """Check the depth and the weight, and return where the bytes of the longest bin32 are.

    It takes one step for each value, but only one for a whole packed array or row of floats.
    """
    at, weight, left, longest = 0, 0, 1, range(0)
    outer: list[int] = []  # How many values each enclosing container still lacks.
    deepest, heaviest = budget.max_depth(limits), budget.max_weight(limits)
    while (left or outer) and weight <= heaviest:
        if not left:
            left = outer.pop()
            continue
        left, tag = left - 1, payload[at]
        if size := _SCALAR_BYTES[tag]:
            at, weight = at + size, weight + _WEIGHTS[tag]
        elif tag in _BLOBS:
            start = at + 1 + _BLOBS[tag]
            at = start + int.from_bytes(payload[at + 1 : start]) + (0xC7 <= tag <= 0xC9)
            if tag == _BIN32 and at - start > len(longest):
                longest = range(start, at)
            weight += budget.CONTAINER_WEIGHT
        else:
            if len(outer) >= deepest:
                raise budget.too_deep(limits)
            outer.append(left)
            at, left = _container(payload, at)
            weight += budget.CONTAINER_WEIGHT
            if left > 8 and _are_floats(payload, at, left):
                at, weight, left = at + 9 * left, weight + left, 0
            elif left > heaviest:
                weight += left
    budget.check_weight(weight, limits)
    if at > len(payload):
        raise msgpack.OutOfData
    return longest


def _container(payload: bytes, at: int) -> tuple[int, int]:
    """Where the values of the list or map at `at` begin, and how many there are."""
    tag = payload[at]
    if tag < 0xA0:
        return at + 1, (tag & 15) * (2 if tag < 0x90 else 1)
    start = at + (5 if tag & 1 else 3)
    return start, int.from_bytes(payload[at + 1 : start]) * (2 if tag >= 0xDE else 1)


def _are_floats(payload: bytes, at: int, count: int) -> bool:
    return payload[at] == _FLOAT64 and payload[at : at + 9 * count : 9].count(_FLOAT64) == count
