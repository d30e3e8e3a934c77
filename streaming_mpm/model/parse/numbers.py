"""Tables of numbers as users give them: nested lists, NumPy arrays, or packed bytes."""

import base64
import math
import struct
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import chain
from numbers import Real
from operator import countOf
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.model.arrays import Flags, Floats, Ints
from streaming_mpm.model.errors import StageError, check_keys, show, unknown
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.id_lists import read_list, read_rows

_CODES = {"float64": "<f8", "float32": "<f4", "int32": "<i4", "int64": "<i8"}
_DTYPES = {name: np.dtype(code) for name, code in _CODES.items()}
_FLOAT = np.dtype(np.float64)
_PACKED_KEYS = ("dtype", "shape", "data")


def pack(array: NDArray[Any]) -> dict[str, Any]:
    """Return an array in the packed form of a message."""
    name = array.dtype.name
    data = array.astype(_DTYPES[name], copy=False).tobytes()
    return {"dtype": name, "shape": list(array.shape), "data": data}


def unpack(packed: Mapping[Any, Any], field: str, rank: int, limits: Limits) -> NDArray[Any]:
    """Read a packed array, without copying the message's bytes. In JSON, `data` is base64."""
    if packed and packed.keys().isdisjoint(_PACKED_KEYS):
        raise StageError(
            "unknown_key",
            f"{field} is a map, {show(packed)}; give a list of rows, with the ids under workers "
            "and tasks, or edges as [worker, task, cost]. In Python, a dict of dicts goes in as "
            "Stage.from_frame(pandas.DataFrame.from_dict(costs, orient='index'))",
        )
    check_keys(packed, _PACKED_KEYS, field)
    name, shape = packed.get("dtype"), packed.get("shape")
    if isinstance(shape, list) and shape == [0]:
        shape = shape * rank
    if not isinstance(name, str) or name not in _DTYPES:
        raise StageError("bad_field", f"{field}: {unknown('dtype', name, _DTYPES)}")
    is_shape = isinstance(shape, (list, tuple)) and len(shape) == rank
    if not shape or not is_shape or not all(type(n) is int and 0 <= n < 2**63 for n in shape):
        raise StageError(
            "bad_shape", f"{field}.shape must be a list of {rank} sizes, not {show(shape)}"
        )
    limits.check("edges", max(shape), f"{field}.shape")
    data = _bytes(packed.get("data"), field)
    needed = math.prod(shape) * _DTYPES[name].itemsize
    if len(data) != needed:
        raise StageError(
            "bad_shape",
            f"{field}.data has {len(data):,} bytes, but {name} of shape {shape} needs {needed:,}",
        )
    return np.frombuffer(data, _DTYPES[name]).reshape(shape)


def _bytes(data: object, field: str) -> bytes | memoryview:
    if isinstance(data, bytes):
        return data
    if isinstance(data, memoryview) and isinstance(data.obj, bytes) and data.c_contiguous:
        return data.cast("B") if data.nbytes else b""
    if isinstance(data, bytearray | memoryview):
        return bytes(data)
    if isinstance(data, str):
        with suppress(ValueError):
            return base64.b64decode(data, validate=True)
    raise StageError("bad_field", f"{field}.data must be bytes (in JSON: base64), not {show(data)}")


def read_table(values: Any, field: str, limits: Limits) -> tuple[Floats, Flags | None]:
    """Return a C-ordered float64 table, and flags for its nulls (None if it has none).

    Nulls read as `inf`. A float64 array without nulls is not copied.
    """
    if isinstance(values, dict):
        values = unpack(values, field, 2, limits)
    if type(values) is np.ndarray and values.ndim == 2 and values.dtype == _FLOAT:
        limits.check("edges", values.size, field)
        flags = values.flags
        return (values if flags.c_contiguous and flags.aligned else values.copy()), None
    if hasattr(values, "__array__") and not isinstance(values, np.ndarray):
        values = np.asarray(values)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiu":
        return _read_nested(read_list(values, field), field, limits)
    if values.shape == (0,):
        values = values.reshape(0, 0)
    if values.ndim != 2:
        raise StageError("bad_shape", f"{field} must have 2 dimensions, not shape {values.shape}")
    limits.check("edges", values.size, field)
    if isinstance(values, np.ma.MaskedArray):
        nulls = np.ma.getmaskarray(values).copy()
        return np.ascontiguousarray(np.where(nulls, np.inf, values.data), np.float64), nulls
    return np.require(np.asarray(values), np.float64, ["C", "A"]), None


def _read_nested(rows: Sequence[Any], field: str, limits: Limits) -> tuple[Floats, Flags | None]:
    limits.check("vertices", len(rows), field)
    if rows and type(rows[0]) is not list:
        rows = read_rows(rows, field)
    n_cols = len(rows[0]) if rows else 0
    limits.check("vertices", n_cols, field)
    limits.check("edges", len(rows) * n_cols, field)
    values: list[Any] = []
    for row in rows:
        if type(row) is not list or len(row) != n_cols:
            values = _flattened(read_rows(rows, field), field, n_cols)
            break
        values += row
    flat, nulls = read_numbers(values, field + "[{}][{}]", n_cols)
    shape = (len(rows), n_cols)
    return flat.reshape(shape), None if nulls is None else nulls.reshape(shape)


def _flattened(rows: Sequence[Sequence[Any]], field: str, n_cols: int) -> list[Any]:
    """Join rows of any kind, or name the first that has the wrong length."""
    if countOf(map(len, rows), n_cols) < len(rows):
        i = next(i for i, row in enumerate(rows) if len(row) != n_cols)
        problem = f"{field}[{i}] has {len(rows[i])} values, but {field}[0] has {n_cols}"
        raise StageError("bad_shape", problem)
    return list(chain.from_iterable(rows))


def read_numbers(values: Sequence[Any], place: str, n_cols: int = 1) -> tuple[Floats, Flags | None]:
    """Read a flat list as `read_table` would. `place` formats a bad value's row and column."""
    floats = _plain_floats(values)
    if floats is not None:
        return floats, None
    kinds = set(map(type, values))
    nulls = None
    if type(None) in kinds:
        nulls = np.array([value is None for value in values])
        values = [np.inf if value is None else value for value in values]
    trusted: tuple[type, ...] = (int, float)
    if kinds <= {*trusted, type(None)}:
        try:
            return np.array(values, np.float64), nulls
        except OverflowError:
            trusted = (float,)
    for k, value in enumerate(values):
        if type(value) not in trusted and not _is_number(value):
            problem = f"{place.format(*divmod(k, n_cols))} is {show(value)}, not a number"
            if isinstance(value, str) and n_cols > 1:
                problem += "; convert text to numbers, and leave out any column of ids or remarks"
            raise StageError("bad_number", problem)
    try:
        return np.array(values, np.float64), nulls
    except OverflowError:
        return read_numbers([v if type(v) is int else float(v) for v in values], place, n_cols)


def _plain_floats(values: Sequence[Any]) -> Floats | None:
    """Return the array if the values are Python's floats, perhaps with integers among them.

    Their sum tells that several times sooner than their types do, except for True and False.
    """
    try:
        if not values or type(values[0]) is not float or type(sum(values)) is not float:
            return None
        packed = _packed(values, "d")
    except (TypeError, ValueError, ArithmeticError, struct.error):
        return None
    may_have_flags = bytes(6) in packed  # The floats 0 and 1 both have six bytes of zeros.
    return None if may_have_flags and bool in map(type, values) else np.frombuffer(packed)


def plain_integers(values: Sequence[Any]) -> Ints | None:
    """Return the array if all the values are of the type `int`, and fit 64 bits."""
    if not values or type(values[0]) is not int or countOf(map(type, values), int) < len(values):
        return None
    try:
        return np.frombuffer(_packed(values, "q"), np.int64)
    except struct.error:
        return None


def _packed(values: Sequence[Any], code: str) -> bytearray:
    """This is about three times as fast as NumPy's own conversion."""
    return bytearray(struct.Struct(f"{len(values)}{code}").pack(*values))


def _is_number(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return False
    try:
        float(value)
    except (OverflowError, ValueError):
        return False
    return True
