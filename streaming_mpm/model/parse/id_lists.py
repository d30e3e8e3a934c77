"""Read ids, and lists of them, as users give them."""

import weakref
from collections.abc import Hashable, Iterable, Sequence
from operator import countOf
from typing import Any, TypeGuard

import numpy as np

from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.ids import Id, Ids
from streaming_mpm.model.limits import Limits

_INTEGER_IDS = range(-(2**63), 2**64)
"""The integers that MessagePack can carry."""
_recent: weakref.WeakValueDictionary[Hashable, Ids] = weakref.WeakValueDictionary()
"""Lists of one type of id that are still in use. A feed that sends one again gets the same object,
which need not be checked, indexed or compared again. A list is found by its length and three of its
ids. Each field has its own, since a stage is general if its two sides are one object."""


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
    if _are_all(rows, list) or set(map(type, rows)) <= {list, tuple}:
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
    """Check ids that may repeat. Plain strings alone, or plain integers alone, are not copied."""
    longest = limits.id_length
    for value in values:
        if type(value) is not str or len(value) > longest:
            break
    else:
        if _is_unicode("".join(values)):
            return values
    if _are_all(values, int) and min(values) in _INTEGER_IDS and max(values) in _INTEGER_IDS:
        return values
    return [
        value if _is_plain(value, limits) else read_id(value, f"{field}[{k}]", limits)
        for k, value in enumerate(values)
    ]


def _are_all(values: Sequence[Any], kind: type) -> bool:
    """Return whether there are values, and all have exactly this type."""
    if not values or type(values[0]) is not kind:
        return False
    return countOf(map(type, values), kind) == len(values)


def _is_plain(value: object, limits: Limits) -> bool:
    if type(value) is str:
        return value.isascii() and len(value) <= limits.id_length
    return type(value) is int and value in _INTEGER_IDS


def read_ids(values: Any, field: str, limits: Limits) -> Ids:
    """Read the ids of one side, which must be distinct."""
    listed = values if type(values) is list else read_list(values, field)
    count = len(listed)
    if count > limits.vertices:
        limits.check("vertices", count, field)
    if type(listed) is range and listed == range(count):
        return numbered(count, field)
    listed = tuple(listed)
    try:
        key = field, limits.id_length, count, listed[0], listed[count >> 1], listed[-1]
        known = _recent[key]
        # Only strings equal strings, but 1.0 and True equal 1.
        if known.values == listed and (type(known.values[0]) is str or _are_all(listed, int)):
            return known
    except (LookupError, TypeError, ValueError):  # Bad ids may fail to hash or to compare.
        pass
    ids = Ids(read_id_list(listed, field, limits))
    if len(ids.index) < count:
        first = next(k for k, value in enumerate(ids.values) if ids.index[value] != k)
        raise StageError(
            "duplicate_id",
            f"{field} lists {show(ids[first])} twice, at {first} and {ids.index[ids[first]]}; "
            "ids must be distinct",
        )
    if count and ids.values is listed:
        _recent[key] = ids
    return ids


def numbered(count: int, field: str) -> Ids:
    """Return the default ids 0, 1, … of one side."""
    try:
        return _recent[field, count]
    except KeyError:
        ids = _recent[field, count] = Ids(range(count))
        return ids


def _is_unicode(text: str) -> bool:
    try:
        text.encode()
    except UnicodeEncodeError:
        return False
    return True
