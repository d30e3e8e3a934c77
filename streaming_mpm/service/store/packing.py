"""Packs maps, lists, scalars, bytes and NumPy arrays into bytes, and alters no value."""

from functools import lru_cache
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
        cells = b"".join((_heading(value.dtype, value.shape), value.ravel().data))
        return msgpack.ExtType._make((_ARRAY, cells))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, int):
        return msgpack.ExtType(_LONG_INTEGER, hex(value).encode())
    raise TypeError(f"cannot store a {type(value).__name__}")


@lru_cache(maxsize=256)
def _heading(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    return f"{' '.join([dtype.str, *map(str, shape)])}\n".encode()


def _revive(code: int, data: bytes) -> Any:
    if code == _LONG_INTEGER:
        return int(data, 16)
    heading, _, cells = data.partition(b"\n")
    dtype, *shape = heading.decode().split()
    return np.frombuffer(cells, dtype).reshape(list(map(int, shape))).copy()
