"""Where a table starts and ends in its file, and what separates its cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.parse.column_names import is_total

_SEPARATORS = "\t;|, "
"""A comma may be a decimal mark, and a space part of a name, so the others go first."""
_SAMPLE_ROWS = 100
_SAMPLE_BYTES = 2**20
"""The dialect is guessed from at most this many rows and bytes. More would find a header under a
longer preamble, and slow down every file."""
_RECOGNISED_WIDTH = 500
"""Wider rows are not searched for the usual headings."""
_DECLARED = re.compile(r'"?sep=(.)"?\n')


class CsvRow(NamedTuple):
    """One parsed row, which spans the lines `start:stop`, counted from 0."""

    start: int
    stop: int
    cells: list[str]
    """The cells are trimmed, and the empty ones at the end are left out."""
    width: int
    """This counts all cells, including those empty ones."""


class Dialect(NamedTuple):
    separator: str
    header: CsvRow
    sample: list[CsvRow]
    """These are the first rows below the header that are not empty."""

    def without_header(self) -> "Dialect":
        """Take the header for the first row of data, below a header of no lines and no names."""
        first = self.header
        blank = CsvRow(first.start, first.start, [""] * first.width, first.width)
        return Dialect(self.separator, blank, [first, *self.sample])


def rows_of(text: str, separator: str) -> Iterator[CsvRow]:
    """Yield the rows of a text, up to the point where it stops being valid CSV."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            yield CsvRow(start, reader.line_num, cells, len(raw))
            start = reader.line_num
    except csv.Error:
        return


def find_dialect(
    data: bytes, separator: str | None, is_header: Callable[[list[str]], bool]
) -> Dialect:
    """The header is the first row that `is_header` knows, or else the first of full width."""
    lines = data[:_SAMPLE_BYTES].split(b"\n", 10 * _SAMPLE_ROWS)[: 10 * _SAMPLE_ROWS]
    head = b"\n".join(lines).decode(errors="replace")
    declared = _DECLARED.match(head)
    if declared and declared[1] in _SEPARATORS + ":":
        separator = separator or declared[1]
        head = head[declared.end() - 1 :]
    samples = {
        candidate: list(islice((r for r in rows_of(head, candidate) if r.cells), _SAMPLE_ROWS))
        for candidate in separator or _SEPARATORS
    }
    for k in range(_SAMPLE_ROWS):
        for candidate, rows in samples.items():
            is_plausible = k < len(rows) and _fits(rows[k], rows[k + 1 :], candidate)
            if is_plausible and is_header(rows[k].cells):
                return Dialect(candidate, rows[k], rows[k + 1 :])
    candidate = max(samples, key=lambda candidate: _regularity(samples[candidate], candidate))
    return _by_shape(samples[candidate], candidate, head)


def _fits(row: CsvRow, below: list[CsvRow], separator: str) -> bool:
    """Say whether a row could be the header, and not a title or comment that names the columns."""
    if not 1 < len(row.cells) <= _RECOGNISED_WIDTH:
        return False
    if separator == " ":
        return (
            len(below) > 0
            and all(len(other.cells) == len(row.cells) for other in below[:3])
            and not re.search(r"[,;|\t]", "".join(row.cells))
        )
    if below and not any(map(str.isdigit, "".join(below[0].cells))):
        return len(below[0].cells) <= len(row.cells) and not row.cells[0].startswith("# ")
    return True


def _regularity(rows: list[CsvRow], separator: str) -> tuple[bool, bool]:
    """Rank a separator by whether it splits many rows, and then by whether it splits any."""
    split = sum(len(row.cells) > 1 for row in rows)
    last_is_split = any(len(row.cells) > 1 for row in rows[-2:])
    return separator != " " and last_is_split and 3 * split > len(rows), split > 0


def _by_shape(rows: list[CsvRow], separator: str, head: str) -> Dialect:
    """Find a header that has no known names, from the widths of the rows."""
    rows = [row for row in rows if len(row.cells) > 1 and not row.cells[0].startswith("# ")]
    if not rows:
        raise StageError(
            "bad_encoding",
            f"this is not JSON, MessagePack or a table; it starts {show(head.strip()[:60])}",
        )
    usual = Counter(len(row.cells) for row in rows[::-1]).most_common(1)[0][0]
    wide = [k for k, row in enumerate(rows) if len(row.cells) >= usual]
    first = next((k for k in wide if all(rows[k].cells[2:])), wide[0])
    while first + 1 in wide and not rows[first + 1].cells[0] and _are_names(rows[first + 1].cells):
        first += 1  # That was a row of group names.
    above = rows[first - 1].cells if first and rows[first].cells[0] else []
    if len(above) == usual - 1 > 1 and all(above) and not _are_names(rows[first].cells):
        # R, and many people, leave out the corner above the row labels.
        return Dialect(separator, rows[first - 1]._replace(cells=["", *above]), rows[first:])
    return Dialect(separator, rows[first], rows[first + 1 :])


def _are_names(cells: list[str]) -> bool:
    return all(cell[:1].isalpha() for cell in cells[1:]) and not _is_units(cells)


def body_of(data: bytes, dialect: Dialect, note: Callable[[str], None]) -> bytes:
    """Return what is below the header. Lines with no data are emptied, to keep line numbers."""
    ends = [0]
    for _ in range(dialect.header.stop):
        ends.append(data.find(b"\n", ends[-1]) + 1 or len(data))
    header, body = data[ends[dialect.header.start] : ends[-1]], data[ends[-1] :]
    if dialect.sample and _is_units(dialect.sample[0].cells):
        units = dialect.sample[0]
        if units.start == dialect.header.stop == units.stop - 1:
            note(f"skipped line {units.stop}, a row of units")
            body = body[body.find(b"\n") :] if b"\n" in body else b""
    if b"\xef" in body:
        body = body.replace(b"\n" + codecs.BOM_UTF8, b"\n")
    if header:
        body = body.replace(b"\n" + header, b"\n\n")  # Joined files repeat the header.
    if b"#" in body:
        mark, width = dialect.separator.encode(), len(dialect.header.cells)
        body = re.sub(
            rb"(?m)^#(?: .*)?$", lambda m: m[0] if m[0].count(mark) == width - 1 else b"", body
        )
    return _without_footer(body, dialect, note)


def _is_units(cells: list[str]) -> bool:
    unit = r"[(\[].{1,20}[)\]]|-|°|%|[$€£]|m|km|s|ms|min|h|m/s|km/h|mph|kg|deg(rees)?|utc|eur|usd"
    named = [cell for cell in cells if cell.strip("-")]
    return bool(named or not cells[0]) and all(
        re.fullmatch(unit, cell, re.IGNORECASE) and not re.search(r"\d", cell) for cell in named
    )


def _without_footer(body: bytes, dialect: Dialect, note: Callable[[str], None]) -> bytes:
    """Drop trailing blank lines, and a last row that holds totals or a count of rows."""
    blank = b" \t\n\x1a`" + dialect.separator.encode()
    tail = body[-4096:].rstrip(blank)
    filled = max(len(body) - 4096, 0) + len(tail) if tail else len(body.rstrip(blank))
    start, stop = body.rfind(b"\n", 0, filled) + 1, body.find(b"\n", filled) + 1 or len(body)
    last = next(rows_of(body[start:stop].decode(errors="replace"), dialect.separator), None)
    label, *others = [cell for cell in (last.cells if last else ()) if cell] or [""]
    is_count = re.fullmatch(r"\(?\d+ rows?\b.*", label) and not others
    if start and (is_count or (is_total(label) and not any(c[0].isalpha() for c in others))):
        note("skipped the last row, which holds totals")
        stop = start
    return body[: stop if filled else 0].removesuffix(b"\x1a")
