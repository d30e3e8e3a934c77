"""Cut a recorded stream into its messages, as they arrive."""

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgpack

from streaming_mpm.formats.codec import decode
from streaming_mpm.formats.msgpack_values import not_msgpack
from streaming_mpm.model.errors import StageError, placed, show
from streaming_mpm.model.limits import Limits

_NEXT_BRACE = re.compile(rb'(?:[^"{}]++|"(?:[^"\\]++|\\.)*+"?)*+([{}])', re.DOTALL)
COMMENT = rb"(?://|#|```)[^\r\n]*+"
"""A comment or a code fence, which may stand between objects."""
_BETWEEN = re.compile(rb"((?:[\s,\[\]\x1a\x1e]++|\xef\xbb\xbf)*+)(?:%s)?" % COMMENT)
"""What may separate objects: also a JSON array's marks, and those left by joining files."""


class Record(NamedTuple):
    """One message of a file, or the reason why it could not be read."""

    place: str
    content: dict[str, Any] | StageError
    payload: bytes | None = None
    """The message's own bytes; None for a stage that was made from a table."""


def _decoded(place: str, payload: bytes, limits: Limits) -> Record:
    try:
        return Record(place, decode(payload, limits)[0], payload)
    except StageError as error:
        return Record(place, error, payload)


def json_records(chunks: Iterable[bytes], limits: Limits) -> Iterator[Record]:
    """JSON objects: one on each line, spread over lines, or in an array."""
    splitter = _ObjectSplitter(limits)
    for number, line in enumerate(_lines(chunks, limits), 1):
        if line.startswith(b"{") and line.endswith(b"}"):
            record = _decoded(f"line {number}", line, limits)
            is_whole = isinstance(record.content, dict) or not re.search(rb"}\s*,?\s*{", line)
            if is_whole and not splitter.awaits_item():
                yield from splitter.flush()
                yield record
                continue
        yield from splitter.feed(number, line)
    yield from splitter.finish()


def _lines(chunks: Iterable[bytes], limits: Limits) -> Iterator[bytes]:
    """Lines that end in LF, CR LF or CR, without their trailing space."""
    partial, after_return = bytearray(), False
    for chunk in filter(None, chunks):
        lines = chunk.removeprefix(b"\n" if after_return else b"").splitlines(keepends=True)
        after_return = chunk.endswith(b"\r")
        for line in lines:
            if not line.endswith((b"\n", b"\r")):
                partial += line
                limits.check("decompressed_bytes", len(partial), "one line, so far")
            elif partial:
                line, partial = b"".join((partial, line.rstrip())), bytearray()
                yield line.rstrip()
            else:
                yield line.rstrip()
    if partial:
        yield bytes(partial).rstrip()


class _ObjectSplitter:
    """Finds the outermost objects in lines of JSON, by counting braces."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._depth = self._first_line = self._open_arrays = 0
        self._partial = bytearray()
        """The object so far, from `_first_line` on; empty at depth 0."""

    def awaits_item(self) -> bool:
        """Whether a whole object on the next line belongs to the one that is open."""
        return self._partial.endswith((b"[\n", b"},\n")) and b'"forecast"' in self._partial

    def feed(self, number: int, line: bytes) -> Iterator[Record]:
        at = 0
        while at < len(line):
            if not self._depth:
                gap = _BETWEEN.match(line, at)
                assert gap is not None
                self._open_arrays += gap[1].count(b"[") - gap[1].count(b"]")
                at, self._first_line = gap.end(), number
                if line[at : at + 1] != b"{":
                    yield from self._stray(number, line, at)
                    return
            end = self._scan(line, at)
            self._partial += line[at:end]
            self._limits.check("decompressed_bytes", len(self._partial), "one message, so far")
            at = len(line) if self._depth else end
            if not 0 < self._depth <= self._limits.nesting:
                yield from self.flush()
        if self._depth:
            self._partial += b"\n"

    def _scan(self, line: bytes, at: int) -> int:
        """Where the open object ends, or else the line; or where it nests past the limit."""
        while brace := _NEXT_BRACE.match(line, at):
            at = brace.end()
            self._depth += 1 if brace[1] == b"{" else -1
            if not 0 < self._depth <= self._limits.nesting:
                return at
        return len(line)

    def _stray(self, number: int, line: bytes, at: int) -> Iterator[Record]:
        if at < len(line):
            self._open_arrays = 0
            found = show(line[:80].decode(errors="replace"))
            error = StageError("bad_encoding", f"expected a stage as a JSON object, not {found}")
            yield Record(f"line {number}", error)

    def flush(self) -> Iterator[Record]:
        """Decode the open object as far as it got."""
        payload, self._depth, self._partial = bytes(self._partial), 0, bytearray()
        if payload:
            yield _decoded(f"line {self._first_line}", payload.rstrip(), self._limits)

    def finish(self) -> Iterator[Record]:
        if self._open_arrays > 0 and not self._depth:
            yield Record("at its end", StageError("bad_encoding", "the JSON array is cut off"))
        yield from self.flush()


def msgpack_records(chunks: Iterable[bytes], limits: Limits) -> Iterator[Record]:
    """MessagePack maps, one after another or in one list. Nothing can be read past a fault."""
    unpacker, held = msgpack.Unpacker(max_buffer_size=0), bytearray()
    count = start = 0  # `held` holds the bytes from offset `start` on.
    for chunk in filter(None, chunks):
        if not start and not held:
            chunk = chunk[_list_header_size(chunk[0]) :]
        unpacker.feed(chunk)
        held += chunk
        while _skips_value(unpacker, count + 1, limits):
            size, start, count = unpacker.tell() - start, unpacker.tell(), count + 1
            payload = bytes(memoryview(held)[:size])
            del held[:size]
            yield _decoded(f"message {count}", payload, limits)
        limits.check("decompressed_bytes", len(held), f"message {count + 1}, so far")
    if held:
        yield Record(f"message {count + 1}", not_msgpack(msgpack.OutOfData(), limits))


def _list_header_size(tag: int) -> int:
    return 1 if 0x90 <= tag <= 0x9F else {0xDC: 3, 0xDD: 5}.get(tag, 0)


def _skips_value(unpacker: msgpack.Unpacker, number: int, limits: Limits) -> bool:
    try:
        unpacker.skip()
    except msgpack.OutOfData:
        return False
    except (ValueError, RecursionError, msgpack.UnpackException) as error:
        raise placed(f"message {number}", not_msgpack(error, limits)) from None
    return True
