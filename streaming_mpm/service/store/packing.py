"""Maps, lists, scalars, bytes and NumPy arrays to bytes and back, with no value altered."""

from typing import Any

import msgpack
import numpy as np

_ARRAY, _LONG_INTEGER = 1, 2


def pack(value: Any) -> bytes:
    packed: bytes = msgpack.packb(value, default=_extension, unicode_errors="surrogatepass")
    return packed


def unpack(packed: bytes) -> Any:
    """Tuples come back as lists."""
    return msgpack.unpackb(
        packed, ext_hook=_revive, strict_map_key=False, unicode_errors="surrogatepass"
    )


def _extension(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return msgpack.ExtType(_ARRAY, pack([value.dtype.str, value.shape, value.tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int):
        return msgpack.ExtType(_LONG_INTEGER, hex(value).encode())
    raise TypeError(f"cannot store a {type(value).__name__}")


def _revive(code: int, data: bytes) -> Any:
    if code == _LONG_INTEGER:
        return int(data, 16)
    dtype, shape, cells = unpack(data)
    return np.frombuffer(cells, dtype).reshape(shape).copy()
