"""The rows below a table's header, read by pandas."""

import io
import re
import time
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from streaming_mpm.formats.tables.dialect import Dialect, rows_of
from streaming_mpm.formats.tables.spelling import decimal_mark_of
from streaming_mpm.model.arrays import Flags, Floats, Ints
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import Limits

MOST_COLUMNS = 20_000
"""Wider tables are refused, because pandas spends time and memory on each column."""
_PANDAS_MAJOR = int(pd.__version__.split(".")[0])
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_SHORT_TEXTS = ("S8", "S16", "S24", "S32", "S40")
_TEXT, _UNUSED, _NUMBERS, _TIMES = "object", "S1", "numbers", "times"
"""These are the formats in which a column is read. All but `_TEXT` spare pandas a string per cell.
"""


class Text(NamedTuple):
    """A column of text, dictionary-encoded: row k holds `values[codes[k]]`."""

    codes: Ints
    values: list[str]

    def blank(self) -> Flags:
        """Say which rows have an empty cell."""
        if "" not in self.values:
            return np.zeros(len(self.codes), np.bool_)
        return np.array([not value for value in self.values]).take(self.codes)

    def take(self, rows: Ints) -> "Text":
        return Text(self.codes[rows], self.values)

    def compacted(self) -> "Text":
        """Forget the values that no row holds."""
        codes, held = pd.factorize(self.codes)
        return Text(codes, [self.values[code] for code in held])

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))


Column = Text | Floats | pd.DatetimeIndex
"""Plain numbers and ISO times come parsed, with NaN or NaT for an empty cell."""


class Body:
    """The bytes below a table's header.

    A record is one row of CSV, empty or not. It takes several lines if a quoted cell does.
    """

    def __init__(self, data: bytes, dialect: Dialect, is_utf8: bool, limits: Limits) -> None:
        self._data, self._dialect, self._is_utf8 = data or b"\n", dialect, is_utf8
        ends = np.count_nonzero(np.frombuffer(self._data, np.uint8) == ord("\n"))
        self._lines = self.records = int(ends) + (not self._data.endswith(b"\n"))
        """Until the body has been read, `records` is only an upper limit."""
        widths = [row.width for row in (dialect.header, *dialect.sample)]
        self._width = max(len(dialect.header.cells), *widths)
        if self._width > MOST_COLUMNS:
            raise StageError(
                "too_large", f"a table has at most {MOST_COLUMNS:,} columns; list its edges instead"
            )
        limits.check("edges", self._lines * self._width, "the cells of the table")
        if self._lines * self._width > len(data) + 10**6:
            raise StageError("bad_table", "most rows are empty, or far shorter than the longest")

    def read(
        self, texts: Sequence[int], numbers: Sequence[int], when: Sequence[int], mark: str | None
    ) -> dict[int, Column]:
        """Read these columns in the fastest format that the first rows suggest.

        A column that does not fit its format is read again as text.
        """
        mark = mark or decimal_mark_of(cell for k in numbers[:50] for cell in self.sample(k))
        formats = dict.fromkeys(numbers, _NUMBERS)
        for k in [*texts, *when]:
            words = (max(map(len, self.sample(k)), default=0) + 2) // 8
            formats[k] = _SHORT_TEXTS[words] if words < len(_SHORT_TEXTS) else _TEXT
        if len(when) == 1 and any(map(_ISO_TIME.match, self.sample(when[0]))):
            formats[when[0]] = _TIMES
        frame = self._frame(formats, mark)
        # Between semicolons, 1.234 may be a whole number: only its text can tell.
        kinds = "iu" if mark is None and self._dialect.separator == ";" else "iuf"
        failed = [k for k, form in formats.items() if not _was_read_well(frame[k], form, kinds)]
        if failed:
            formats |= dict.fromkeys(failed, _TEXT)
            frame = self._frame(formats, mark)
        return {k: _column(frame[k], form) for k, form in formats.items()}

    def line(self, record: int) -> int:
        """Return the line of the file, from 1, on which a record starts."""
        if self.records < self._lines and record < len(self._shapes):
            record = self._shapes[record][0]
        return self._dialect.header.stop + record + 1

    def ends_before(self, record: int, column: int) -> bool:
        return record < len(self._shapes) and self._shapes[record][1] <= column

    @cached_property
    def _shapes(self) -> list[tuple[int, int]]:
        """The first line and the width of each record, which pandas does not tell."""
        rows = rows_of(self._data.decode("latin-1"), self._dialect.separator)
        return [(row.start, row.width) for row in rows]

    def sample(self, column: int) -> list[str]:
        return [row.cells[column] for row in self._dialect.sample if column < len(row.cells)]

    def _frame(self, formats: dict[int, str], mark: str | None) -> pd.DataFrame:
        """Parse the body. One extra column catches rows that have more cells than the header."""
        separator = self._dialect.separator
        every = dict.fromkeys(range(self._width + 1), _UNUSED) | formats
        types: dict[Any, Any] = {k: w for k, w in every.items() if w not in (_NUMBERS, _TIMES)}
        empty: dict[Any, list[str]] = {k: [""] for k in every if k not in types}
        is_spaced = separator == " " or f"{separator} ".encode() in self._data[: 2**16]
        try:
            with warnings.catch_warnings(action="ignore"):
                frame = pd.read_csv(
                    io.BytesIO(self._data),
                    sep=separator,
                    header=None,
                    names=list(every),
                    index_col=False,
                    dtype=types,
                    keep_default_na=False,
                    na_values=empty,
                    decimal=mark or ".",
                    parse_dates=[k for k, form in formats.items() if form == _TIMES],
                    date_format="ISO8601",
                    skip_blank_lines=False,
                    skipinitialspace=is_spaced or b'"' in self._data,
                    encoding="utf-8" if self._is_utf8 else "latin-1",
                )
        except (ValueError, OverflowError) as error:
            raise self._unreadable(str(error)) from None
        self.records = len(frame)
        for k in range(len(self._dialect.header.cells), frame.shape[1]):
            filled = frame[k].to_numpy().astype(_UNUSED).view(np.uint8) > ord(" ")
            if filled.any():
                raise _too_many_cells(self.line(int(np.argmax(filled))))
        return frame

    def _unreadable(self, cause: str) -> StageError:
        self.records = 0
        if found := re.search(r"fields in line (\d+)", cause):
            return _too_many_cells(self.line(int(found[1]) - 1))
        if found := re.search(r"EOF inside string starting at row (\d+)", cause):
            line = self.line(int(found[1]))
            return StageError("bad_table", f"line {line}: a quote is opened and never closed")
        return StageError("bad_table", f"the table cannot be read: {cause.strip()}")


def _was_read_well(cells: "pd.Series[Any]", form: str, kinds: str) -> bool:
    """Say whether a column fitted its format. `kinds` are the NumPy kinds that pass as numbers."""
    if form in _SHORT_TEXTS:  # A cell that fills all its bytes may have been cut.
        return not cells.to_numpy().astype(form)[:, None].view(np.uint8)[:, -1].any()
    if form == _TIMES:
        return cells.dtype.kind == "M" and _are_reliable(pd.DatetimeIndex(cells))
    return form == _TEXT or cells.dtype.kind in kinds


def _are_reliable(times: pd.DatetimeIndex) -> bool:
    """Say whether times that pandas parsed can be used without looking at their text.

    pandas reads the words "now" and "today" off the clock, in UTC or in the local zone. Before
    version 3, it also gives a time with no zone the zone of the other rows.
    """
    if times.tz is not None and _PANDAS_MAJOR < 3:
        return False
    seconds = times.as_unit("s").asi8
    nows = time.time() + np.array([0, time.localtime().tm_gmtoff])
    return not any(((seconds > now - 60) & (seconds <= now)).any() for now in nows)


def _column(cells: "pd.Series[Any]", form: str) -> Column:
    if form == _NUMBERS:
        return cells.to_numpy(np.float64)
    if form == _TIMES:
        return pd.DatetimeIndex(cells)
    if form == _TEXT:
        codes, distinct = pd.factorize(cells.to_numpy())
        return Text(codes, distinct.tolist())
    return _short_text(cells.to_numpy().astype(form))


def _short_text(cells: Any) -> Text:
    """Dictionary-encode fixed-width cells by comparing them as integers, eight bytes at a time."""
    first, *others = cells[:, None].view(np.uint64).T
    codes, distinct = pd.factorize(first)
    for word in others:
        part, kinds = pd.factorize(word)
        codes, distinct = pd.factorize(codes * len(kinds) + part)
    holders = np.empty(len(distinct), np.int64)
    holders[codes] = np.arange(len(codes))
    return Text(codes, [cell.decode() for cell in cells[holders].tolist()])


def _too_many_cells(line: int) -> StageError:
    return StageError(
        "bad_table",
        f"line {line} has more cells than the header; quote any cell that holds the separator, "
        "such as a number with a decimal comma",
    )
