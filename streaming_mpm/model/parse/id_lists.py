"""Read ids, and lists of them, as users give them."""

import weakref
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeGuard

import numpy as np

from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.ids import Id, Ids, numbered
from streaming_mpm.model.limits import Limits

_INTEGER_IDS = range(-(2**63), 2**64)
"""The integers that MessagePack can carry."""
_LONG, _SAMPLED = 256, 16
"""Lists of at least `_LONG` ids are remembered, under a sample of about `_SAMPLED` of them. Shorter
lists are cheap to index again, and a larger sample tells more lists apart but is slower to hash."""
_recent: weakref.WeakValueDictionary[Hashable, Ids] = weakref.WeakValueDictionary()
"""Long lists that are still in use. A feed that sends one again need not have it indexed again."""


def read_list(values: Any, field: str) -> Sequence[Any]:
    """Return `values` as a sequence, or refuse it if it is not some kind of list."""
    if isinstance(values, list | tuple | range):
        return values
    if isinstance(values, np.ndarray) and values.ndim:
        listed: list[Any] = values.tolist()
        return listed
    if isinstance(values, Iterable) and not isinstance(
        values, str | bytes | bytearray | dict | set | frozenset | np.ndarray
    ):
        return list(values)
    raise StageError("bad_field", f"{field} must be a list, not {show(values)}")


def read_rows(rows: Sequence[Any], field: str) -> Sequence[Sequence[Any]]:
    """Apply `read_list` to each row of a table."""
    if set(map(type, rows)) <= {list, tuple}:
        return rows
    return [read_list(row, f"{field}[{k}]") for k, row in enumerate(rows)]


def is_integer(value: object) -> TypeGuard[int]:
    """Return whether `value` is a Python or NumPy integer, and not a boolean."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def as_whole_number(value: object) -> int | None:
    """Return an integer, or a float that is exactly one, as an `int`. Otherwise return None."""
    if isinstance(value, float | np.floating):
        return int(value) if value.is_integer() and abs(float(value)) <= 2**53 else None
    return int(value) if is_integer(value) else None


def read_id(value: Any, where: str, limits: Limits) -> Id:
    if isinstance(value, str):
        limits.check("id_length", len(value), where)
        if not _is_unicode(value):
            raise StageError("bad_id", f"{where}: {show(value)} is not valid Unicode")
        return str(value)
    if is_integer(value) and int(value) in _INTEGER_IDS:
        return int(value)
    raise StageError("bad_id", f"{where}: an id is a string or a 64-bit integer, not {show(value)}")


def read_id_list(values: Sequence[Any], field: str, limits: Limits) -> Sequence[Id]:
    """Check ids that may repeat. Lists of plain strings or integers take a fast path."""
    kinds = set(map(type, values))
    if kinds == {int} and min(values) in _INTEGER_IDS and max(values) in _INTEGER_IDS:
        return values
    if kinds == {str} and max(map(len, values)) <= limits.id_length:  # noqa: SIM102
        if _is_unicode("".join(values)):
            return values
    return [
        value if _is_plain(value, limits) else read_id(value, f"{field}[{k}]", limits)
        for k, value in enumerate(values)
    ]


def _is_plain(value: object, limits: Limits) -> bool:
    if type(value) is str:
        return value.isascii() and len(value) <= limits.id_length
    return type(value) is int and value in _INTEGER_IDS


def read_ids(values: Any, field: str, limits: Limits) -> Ids:
    """Read the ids of one side, which must be distinct."""
    listed = read_list(values, field)
    limits.check("vertices", len(listed), field)
    if isinstance(listed, range) and listed == range(len(listed)):
        return numbered(len(listed))
    key = _lookup_key(listed, limits)
    known = _recent.get(key)
    if known is not None and known.values == tuple(listed):
        _recent[key] = twin = known.twin()
        return twin
    ids = Ids(read_id_list(listed, field, limits))
    if len(ids.index) < len(ids):
        first = next(k for k, value in enumerate(ids.values) if ids.index[value] != k)
        raise StageError(
            "duplicate_id",
            f"{field} lists {show(ids[first])} twice, at {first} and {ids.index[ids[first]]}; "
            "ids must be distinct",
        )
    if key is not None:
        _recent[key] = ids
    return ids


def _lookup_key(listed: Sequence[Any], limits: Limits) -> Hashable:
    """Return a long list's key in `_recent`. Other types get None, because 1.0 equals 1."""
    if len(listed) < _LONG or not set(map(type, listed)) <= {int, str}:
        return None
    return limits.id_length, len(listed), *listed[:: len(listed) // _SAMPLED]


def _is_unicode(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True
