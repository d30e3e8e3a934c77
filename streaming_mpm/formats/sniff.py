"""Tell a file's format from its first bytes."""

import re
from collections.abc import Iterator
from pathlib import Path

from streaming_mpm.formats.chunks import CHUNK_BYTES, as_utf8, peek, read_chunks
from streaming_mpm.formats.records import COMMENT
from streaming_mpm.model.errors import StageError

_MSGPACK_START = re.compile(
    rb"([\x91-\x9f]|\xdc..|\xdd....)?"
    rb"([\x81-\x8f]([\xa0-\xbf][ -~]|[\xc4\xd9-\xdb])|[\xde\xdf]\0)|\x80",
    re.DOTALL,
)
"""A map with a short key, perhaps in a list. A table in a code page can start with a map's byte."""
_PREAMBLE = re.compile(rb"(?:[\s\x1e]++|%s)*+" % COMMENT)
_JSON_START = re.compile(rb'\{|\[\s*([{\[\]"\d-]|$)')
_UNPACK = "unpack it, or use gzip"
_EXPORT = "export its table as CSV"
_POINTS = "convert its points to CSV or GeoJSON, with an id and a time for each"
_OTHER_BINARIES = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook, old (xls) or encrypted; save it as plain xlsx or CSV",
    rb"BZh[1-9]1AY": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zX": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with zstd; {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4; {_UNPACK}",
    rb"7z\xbc\xaf": f"a 7-Zip archive; {_UNPACK}",
    rb"Rar!\x1a": f"a RAR archive; {_UNPACK}",
    rb".{257}ustar[\0 ][0 ][0\0]": f"a tar archive; {_UNPACK}",
    rb"SQLite format 3\0": f"an SQLite database or a GeoPackage; {_EXPORT}",
    rb"ARROW1\0|FEA1\0": "an Arrow (Feather) file; save it as Parquet or CSV",
    rb"Obj\x01": f"an Avro file; {_EXPORT}",
    rb"ORC[\0-\x08\x0e-\x1f]|ORC\n[\0-\x08]": f"an ORC file; {_EXPORT}",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or NetCDF file; {_EXPORT}",
    rb"MATLAB \d\.\d MAT": f"a MATLAB file; {_EXPORT}",
    rb"\x93NUMPY": "a NumPy array; save it as CSV with labels, or use Stage.from_matrix in Python",
    rb"\x80[\x02-\x05]": f"a Python pickle; {_EXPORT}",
    rb"%PDF-": f"a PDF document; {_EXPORT}",
    rb"\x89PNG|\xff\xd8\xff": "an image (PNG or JPEG); give the table itself, as CSV",
    rb"\0\0\x27\x0a": f"a shapefile; {_POINTS}",
    rb"[\x0c\x0e].{7}\.FIT": f"a FIT file; {_POINTS}",
}
_OTHER_TEXTS = {
    rb"(<[?!].*)?<gpx[\s>]": f"a GPX file; {_POINTS}",
    rb"(<[?!].*)?<kml[\s>]": f"a KML file; {_POINTS}",
    rb"(<[?!].*)?<TrainingCenterDatabase": f"a TCX file; {_POINTS}",
    rb"(?i)<!doctype html|(<[?!].*)?<(html|table)[\s>]": f"an HTML page; {_EXPORT}",
    rb"<\?xml|<\w+ xmlns|<\w+>\s*<\w.*</": f"an XML file; {_EXPORT}",
    rb"[$!](G[PNLA]|AI)[A-Z]{3},": f"an NMEA log; {_POINTS}",
}
"""These give, for how each format that is not read starts, its name and what to do."""
_SIGNATURE_BYTES = 2048


def open_file(path: str | Path, charset: str | None) -> tuple[str, Iterator[bytes]]:
    """Return a file's format and its content. Refuse, by name, a known format that is not read.

    The format is `msgpack`, `json`, `csv`, `parquet` or `zip`. Text comes in UTF-8, if its encoding
    is known. No more is awaited than tells the format, so that a pipe is answered line by line.
    """
    head, chunks = peek(read_chunks(path), 8)
    if head.startswith((b"PAR1\x15", b"PK\x03\x04")):
        return "parquet" if head.startswith(b"PAR1") else "zip", chunks
    _refuse_known(head, _OTHER_BINARIES)
    if charset is None and _MSGPACK_START.match(head):
        return "msgpack", chunks
    head, chunks = peek(as_utf8(chunks, charset), 4)
    while len(_content(head)) < 4 and len(head) < CHUNK_BYTES:
        longer, chunks = peek(chunks, 2 * len(head) if len(head) > 4096 else len(head) + 1)
        if longer == head:
            break
        head = longer
    if not head.strip() and len(head) < CHUNK_BYTES:
        raise StageError("bad_encoding", "it is empty")
    if _JSON_START.match(_content(head)):
        return "json", chunks
    head, chunks = peek(chunks, _SIGNATURE_BYTES)
    _refuse_known(head.lstrip(), _OTHER_TEXTS)
    return "csv", chunks


def _refuse_known(head: bytes, formats: dict[bytes, str]) -> None:
    for start, advice in formats.items():
        if re.match(start, head[:_SIGNATURE_BYTES], re.DOTALL):
            raise StageError("bad_encoding", f"this is {advice}")


def _content(head: bytes) -> bytes:
    """The text from the first byte that is neither space nor part of a comment."""
    return _PREAMBLE.sub(b"", head, count=1)
