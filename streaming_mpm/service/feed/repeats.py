"""Digests and marks, by which a message is known when it comes again."""

from typing import Any

import numpy as np
import orjson
from xxhash import xxh3_64_digest, xxh3_128_digest

from streaming_mpm.service.store.base import Input
from streaming_mpm.service.store.packing import pack

DELIVERIES_KEPT = 256
"""No fewer than the broker sends ahead of the acknowledgements (its in-flight window)."""
RETAINED_KEPT = 16
_MARK_BYTES = 8


def place_of(run: str | None, number: int) -> bytes:
    return xxh3_128_digest(pack([run, number]))


def content_of(message: Any, payload: bytes) -> bytes:
    """The same for any encoding, spacing or order of keys."""
    try:
        return xxh3_128_digest(orjson.dumps(message, _summary, orjson.OPT_SORT_KEYS))
    except TypeError:
        return xxh3_128_digest(payload)


def _summary(value: Any) -> str:
    cells = np.ascontiguousarray(value).tobytes() if isinstance(value, np.ndarray) else value
    return xxh3_128_digest(cells).hex()


def delivery_mark(item: Input) -> bytes:
    """A broker that delivers a message again gives it the same packet id."""
    return xxh3_64_digest(item.payload, item.packet_id)


def payload_mark(item: Input) -> bytes:
    return xxh3_64_digest(item.payload)


def with_mark(marks: bytes, mark: bytes, kept: int) -> bytes:
    return (marks + mark)[-kept * _MARK_BYTES :]
