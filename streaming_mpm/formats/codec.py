"""Messages to bytes and back, as JSON or MessagePack."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np
import orjson

from streaming_mpm.formats.chunks import GZIP_MARK, as_utf8, gather, unzipped
from streaming_mpm.formats.json_values import read_json
from streaming_mpm.formats.msgpack_values import read_msgpack, starts_msgpack
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.model.matching import MESSAGE_VERSION
from streaming_mpm.model.parse.numbers import pack

ENCODINGS = ("json", "msgpack")
_LAST_ISO_SECOND = 253_402_300_799
"""This is the end of the year 9999, after which `datetime` has no dates."""


def sniff(payload: bytes) -> str:
    """The encoding in which to answer `payload`. Whatever is not MessagePack gets JSON."""
    if payload.startswith(GZIP_MARK):
        try:
            payload = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(payload[:4096], 1)
        except zlib.error:
            return "json"
    return "msgpack" if starts_msgpack(payload) else "json"


def decode(
    payload: bytes, limits: Limits = DEFAULT_LIMITS, *, share: bool = False
) -> tuple[dict[str, Any], str]:
    """One message, gzipped or not, and its encoding. Raises nothing but StageError.

    With `share`, the data of a large packed matrix may be a memoryview of `payload`.
    """
    limits.check("message_bytes", len(payload), "the message")
    payload = bytes(payload)
    if payload.startswith(GZIP_MARK):
        payload = gather(unzipped([payload]), limits, "the unzipped message")
    try:
        if starts_msgpack(payload):
            message, encoding = read_msgpack(payload, limits, share), "msgpack"
        else:
            message, encoding = read_json(b"".join(as_utf8([payload])), limits), "json"
    except MemoryError:
        raise StageError("too_large", "the message does not fit in memory; send less") from None
    if not isinstance(message, dict):
        raise StageError("bad_form", f"a message is one object or map, not {show(message)}")
    return message, encoding


def encode(message: Mapping[str, Any], encoding: str) -> bytes:
    """The same message always gives the same bytes. NumPy arrays are packed.

    In JSON, bytes become base64, a timestamp ISO 8601, and a number that is not finite `null`.
    """
    if encoding == "msgpack":
        return msgpack.packb(message, default=_plain)
    return orjson.dumps(message, default=_plain_json, option=orjson.OPT_NON_STR_KEYS)


def refusal(feed: str | None, stage: int | None, error: StageError) -> dict[str, Any]:
    return {
        "version": MESSAGE_VERSION,
        "feed": feed,
        "stage": stage,
        "reason": error.reason,
        "message": error.message,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        is_packable = value.dtype.name in ("float64", "float32", "int32", "int64") and value.ndim
        return pack(value) if is_packable else value.tolist()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, range | tuple):
        return list(value)
    raise TypeError(f"a message cannot hold {show(value)}")


def _plain_json(value: Any) -> Any:
    if isinstance(value, bytes | bytearray | memoryview):
        return base64.b64encode(value).decode()
    if isinstance(value, msgpack.Timestamp):
        is_dated = 0 <= value.to_unix() <= _LAST_ISO_SECOND
        return value.to_datetime().isoformat() if is_dated else value.to_unix()
    return _plain(value)
