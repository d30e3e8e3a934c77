"""Matchings as CSV that is safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from streaming_mpm.formats.codec import encode
from streaming_mpm.model.matching import Matching

CSV_FORMATS = ("csv", "summary")
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[ "]{0,256}[=+\-@\uff1d\uff0b\uff0d\uff20])|^(?=[\t\r\n])')
"""Where a formula could start: a spreadsheet set to another separator also splits at these."""
_SUMMARY = ("cost", "changes", "kept", "transition", "total", "method")
_HEADINGS = {
    "csv": ("stage", "time", "worker", "task", "status"),
    "summary": ("stage", "time", "pairs", "unmatched", *_SUMMARY),
}


def csv_rows(rows: Iterable[Sequence[Any]]) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue().encode()


def csv_heading(layout: str) -> bytes:
    """The first line of one of `CSV_FORMATS`."""
    return csv_rows([_HEADINGS[layout]])


def matching_csv(matching: Matching, layout: str) -> bytes:
    """`csv` has a row for each pair and each vertex left out; `summary` has one in all."""
    time = matching.time
    if not isinstance(time, str | int | float | None):
        time = encode(time, "json").decode().strip('"')
    rows = _pair_rows(matching) if layout == "csv" else [_summary_row(matching)]
    return csv_rows((matching.stage, time, *row) for row in rows)


def _pair_rows(matching: Matching) -> Iterator[Sequence[Any]]:
    added = set(matching.added)
    for pair in matching.pairs:
        yield *pair, "added" if pair in added else "kept"
    for side, ids in matching.unmatched.items():
        for name in ids:
            yield (None, name, "unmatched") if side == "tasks" else (name, None, "unmatched")


def _summary_row(matching: Matching) -> Sequence[Any]:
    left_out = sum(map(len, matching.unmatched.values()))
    return matching.pairing.pairs.size, left_out, *(getattr(matching, name) for name in _SUMMARY)


def _cell(value: Any) -> Any:
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value
