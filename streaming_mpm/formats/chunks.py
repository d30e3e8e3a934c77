"""Bytes as they arrive: each step takes chunks and gives chunks, and never waits for more."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import Limits

CHUNK_BYTES = 2**18
"""Larger chunks take fewer calls, and smaller ones stop sooner at a limit."""
GZIP_MARK = b"\x1f\x8b"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZERO_PATTERNS: dict[tuple[bool, ...], str] = {
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def read_chunks(path: str | Path) -> Iterator[bytes]:
    """The content of a file, unzipped if need be. `-` is standard input."""
    try:
        opened: Any = nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb")  # noqa: SIM115
        with opened as file:
            head, chunks = peek(iter(lambda: file.read1(CHUNK_BYTES), b""), 4)
            yield from unzipped(chunks) if head.startswith(GZIP_MARK) else chunks
    except OSError as error:
        raise StageError("unreadable", f"cannot be read: {error.strerror}") from None


def peek(chunks: Iterable[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """At least the first `size` bytes, if there are that many, and all the chunks again."""
    rest, head = iter(chunks), b""
    for chunk in rest:
        head += chunk
        if len(head) >= size:
            break
    return head, chain([head], rest)


def gather(chunks: Iterable[bytes], limits: Limits, what: str) -> bytes:
    """All of `chunks`, refused as soon as they pass the limit on decompressed bytes."""
    whole = io.BytesIO()
    for chunk in chunks:
        limits.check("decompressed_bytes", whole.tell() + len(chunk), f"{what}, so far")
        whole.write(chunk)
    return whole.getvalue()


def unzipped(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The content of one gzip member, or of several in a row."""
    try:
        with gzip.GzipFile(fileobj=_ChunkFile(chunks)) as file:
            while chunk := file.read1(CHUNK_BYTES):
                yield chunk
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise StageError("bad_encoding", f"the gzip data is damaged or cut off: {error}") from None


class _ChunkFile(io.RawIOBase):
    """A file whose reads stop short only at its end, or when they ask for a whole block."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._current = io.BytesIO()

    def read(self, size: int = -1) -> bytes:
        data = self._current.read(size)
        while len(data) < size and (not data or size < io.DEFAULT_BUFFER_SIZE):
            chunk = next(self._chunks, None)
            if chunk is None:
                break
            self._current = io.BytesIO(chunk)
            data += self._current.read(size - len(data))
        return data


def whole_text(raw: bytes) -> str:
    """Decode a small file in UTF-8, UTF-16 or UTF-32, or raise UnicodeDecodeError."""
    return raw.decode(wide_charset(raw) or "utf-8-sig")


def wide_charset(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes of a text show one of them."""
    for mark, charset in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return charset
    return _ZERO_PATTERNS.get(tuple(byte == 0 for byte in head[:4]))


def as_utf8(chunks: Iterable[bytes], charset: str | None = None) -> Iterator[bytes]:
    """Text in UTF-8 with no byte-order mark. A mark overrules `charset`.

    Text with neither is passed on unchecked.
    """
    head, chunks = peek(chunks, 4)
    charset = None if head.startswith(codecs.BOM_UTF8) else wide_charset(head) or charset
    if charset is None:
        yield next(chunks).removeprefix(codecs.BOM_UTF8)
        yield from chunks
        return
    try:
        for text in codecs.iterdecode(chunks, charset):
            yield text.encode()
    except UnicodeError as error:
        raise StageError("bad_encoding", f"the text is not valid {charset}: {error}") from None
