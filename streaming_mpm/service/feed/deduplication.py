"""Recognises a message that has come before, by its delivery, its number or its content.

The digests are stored, so the way in which each is made is part of the stored format.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson
from xxhash import xxh3_64_digest, xxh3_128_digest

from streaming_mpm.matching.cursor import Cursor
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.parse.id_lists import as_whole_number
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.store.base import HISTORY_LENGTH, Input, Kind, Store
from streaming_mpm.service.store.packing import pack

_DELIVERIES_KEPT = 256
"""This must be no less than the broker's in-flight window. Each adds 8 bytes to every commit."""
_RETAINED_KEPT = 16
"""The broker sends a retained message again at each connection, so this many are remembered."""


def record_delivery(item: Input, state: FeedState) -> bool:
    """Remember how an input was delivered, and tell whether the broker has sent it before."""
    if item.packet_id:  # A redelivered message has the same `Delivery.lasting_id`.
        digest = xxh3_64_digest(item.payload, item.packet_id)
        if item.redelivered and digest in state.delivery_digests:
            return True
        state.delivery_digests = _append(state.delivery_digests, digest, _DELIVERIES_KEPT)
    if (item.retained and item.kind is not Kind.REPORT) or item.kind is Kind.CONFIG:
        digest, known = xxh3_64_digest(item.payload), state.retained_digests
        state.retained_digests = _append(known.replace(digest, b""), digest, _RETAINED_KEPT)
        return item.retained and digest in known
    return False


def _append(digests: bytes, digest: bytes, kept: int) -> bytes:
    return (digests + digest)[-kept * len(digest) :]


def stage_key(run: str | None, number: int) -> bytes:
    return xxh3_128_digest(pack([run, number]))


def content_digest(message: Any, payload: bytes) -> bytes:
    """Digest a message so that its encoding, spacing and order of keys do not matter."""
    try:
        return xxh3_128_digest(orjson.dumps(message, _binary_digest, orjson.OPT_SORT_KEYS))
    except TypeError:
        return xxh3_128_digest(payload)


def _binary_digest(value: Any) -> str:
    cells = np.ascontiguousarray(value).tobytes() if isinstance(value, np.ndarray) else value
    return xxh3_128_digest(cells).hex()


def number_of(message: Any) -> int | None:
    """Return the message's `stage`, if that is a valid number."""
    number = as_whole_number(message.get("stage")) if isinstance(message, Mapping) else None
    return number if number is not None and abs(number) < 2**62 else None


def _run_of(message: Mapping[str, Any], cursor: Cursor) -> str | None:
    run = message.get("run")
    return run if isinstance(run, str) else cursor.run


def is_behind(message: Any, cursor: Cursor) -> bool:
    """Tell whether the present run has already reached the stage's number."""
    number = number_of(message)
    if number is None or cursor.number is None:
        return False
    return _run_of(message, cursor) == cursor.run and number <= cursor.number


def is_duplicate(message: Any, digest: bytes, cursor: Cursor, batch: Batch, store: Store) -> bool:
    """Tell whether a numbered stage has come before with the same content.

    Raise StageError if the present run has used its number for other content.
    """
    number = number_of(message)
    if number is None:
        return False
    run, behind = _run_of(message, cursor), is_behind(message, cursor)
    if run == cursor.run and not behind:
        return False
    key = stage_key(run, number)
    unstored = {known.stage_key: known.digest for known in batch.history}
    unstored |= {known.stage_key: known.digest for known in batch.state.buffered}
    earlier = unstored.get(key) or store.find_digest(batch.feed, key)
    if behind and earlier not in (None, digest):
        raise StageError(
            "conflict",
            f"stage {number} has already come, with other content; give this one a higher "
            "number, or a new run to start again",
        )
    return earlier == digest


def is_stale(message: Any, digest: bytes, cursor: Cursor, batch: Batch, store: Store) -> bool:
    """Tell whether a stage that the broker had retained may have been applied before."""
    if number_of(message) is not None and _run_of(message, cursor) == cursor.run:
        return is_behind(message, cursor)
    known = [stage.digest for stage in (*store.history(batch.feed), *batch.history)]
    known += [stage.digest for stage in batch.state.buffered]
    return digest in known or batch.state.totals.stages > HISTORY_LENGTH
