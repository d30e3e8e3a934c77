"""The cells of a table, column by column, and the line that each row came from."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from streaming_mpm.formats.chunks import gather
from streaming_mpm.formats.tables.dialect import Row, body_of, find_dialect, rows_of
from streaming_mpm.formats.tables.headings import Headings
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.formats.tables.spelling import decimal_mark_of, western
from streaming_mpm.model.arrays import Flags, Floats, Ints
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import Limits

MOST_COLUMNS = 20_000
_ASSUMED = "read {} as Windows-1252, since it is not UTF-8; --charset names another encoding"


class Text(NamedTuple):
    """A column as its distinct cells, trimmed: row k holds `values[codes[k]]`."""

    codes: Ints
    values: list[str]

    def where(self, chosen: Iterable[Any]) -> Flags:
        """Which rows hold a value that is chosen; there is one truth for each value."""
        rows: Flags = np.fromiter(chosen, np.bool_, len(self.values))[self.codes]
        return rows

    def blank(self) -> Flags:
        if "" not in self.values:
            return np.zeros(len(self.codes), np.bool_)
        return self.where(not value for value in self.values)

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))


class Sheet:
    """Finds the header when it is made. `load` then reads the columns that are wanted."""

    def __init__(
        self,
        chunks: Iterable[bytes],
        options: TableOptions,
        limits: Limits,
        note: Callable[[str], None],
        is_header: Callable[[Headings], bool],
    ) -> None:
        self.options, self.limits, self.note = options, limits, note
        data = _plain_lines(gather(chunks, limits, "the table"))
        self.dialect = find_dialect(
            data, options.separator, lambda cells: is_header(Headings(cells, options.columns))
        )
        self._is_utf8 = _is_utf8(data)
        self.headings = Headings(self._header_cells(data), options.columns)
        self._body = body_of(data, self.dialect, note)
        self.columns: dict[int, Text | Floats] = {}
        """By position. A column of plain numbers is floats, with NaN for an empty cell."""
        self._records = np.empty(0, np.int64)
        """For each row, its position among the body's records, the empty ones included."""
        self._record_count = 0

    def __len__(self) -> int:
        return len(self._records)

    def load(self, texts: Sequence[int], numbers: Sequence[int]) -> None:
        """Rows in which all these columns are empty are left out."""
        shown = (r.cells[k] for r in self.dialect.sample for k in numbers[:50] if k < len(r.cells))
        mark = self.options.decimal or decimal_mark_of(shown)
        # Between semicolons, 1.234 may be a whole number: only its text can tell.
        plain = "iu" if mark is None and self.dialect.separator == ";" else "iuf"
        frame = self._read(texts, numbers, mark)
        untidy = {k for k in numbers if frame[k].dtype.kind not in plain}
        if untidy:
            texts, numbers = [*texts, *untidy], [k for k in numbers if k not in untidy]
            frame = self._read(texts, numbers, mark)
        self._records, self._record_count = np.arange(len(frame)), len(frame)
        self._refuse_spill(frame)
        self.columns = {k: frame[k].to_numpy(np.float64) for k in numbers}
        self.columns |= {k: self._text(frame[k].to_numpy(), k) for k in texts}
        self._drop_empty_rows()

    def text(self, column: int) -> Text:
        cells = self.columns[column]
        assert isinstance(cells, Text)
        return cells

    def line(self, row: int | np.integer[Any]) -> int:
        """The line of the file, from 1, on which a row starts."""
        record = int(self._records[row])
        if self._record_count < self._line_count and record < len(self._reread):
            record = self._reread[record][0]
        return self.dialect.header.stop + record + 1

    def fault(self, row: int, column: int, problem: str, reason: str = "bad_table") -> StageError:
        """The refusal of one cell."""
        name = self.headings.names[column]
        heading = show(name) if name else column + 1
        return StageError(reason, f"line {self.line(row)}, column {heading}: {problem}")

    def tell(self, rows: Flags, what: str) -> None:
        """Count some rows aloud. `what` has a place for the count, as in 'dropped {} at 0, 0'."""
        if count := int(np.count_nonzero(rows)):
            first = f"{'the first on ' * (count > 1)}line {self.line(np.argmax(rows))}"
            self.note(f"{what.format(f'{count:,} row' + 's' * (count > 1))} ({first})")

    def refuse_short(self, rows: Flags, column: int) -> None:
        """Refuse any of `rows` that ends before `column`, and so does not leave it empty."""
        for row in np.flatnonzero(rows):
            record = self._records[row]
            if record < len(self._reread) and self._reread[record][1] <= column:
                raise self.fault(int(row), column, "the row ends before this column")

    @cached_property
    def _line_count(self) -> int:
        return self._body.count(b"\n") + (not self._body.endswith(b"\n"))

    @cached_property
    def _reread(self) -> list[tuple[int, int]]:
        """The first line and the width of each record, which pandas does not tell."""
        rows = rows_of(self._body.decode("latin-1"), self.dialect.separator)
        return [(row.start, row.width) for row in rows]

    def _header_cells(self, data: bytes) -> list[str]:
        header = self.dialect.header
        if len(header.cells) > MOST_COLUMNS:
            raise StageError(
                "too_large", f"a table has at most {MOST_COLUMNS:,} columns; list its edges instead"
            )
        if "\ufffd" not in "".join(header.cells) or self._is_utf8:
            return header.cells
        raw = b"\n".join(data.split(b"\n", header.stop)[header.start : header.stop])
        cells = next(rows_of(raw.decode("latin-1"), self.dialect.separator), header).cells
        read = [western(cell.encode("latin-1", "replace")) for cell in cells]
        if len(read) != len(header.cells):
            return header.cells
        self.note(_ASSUMED.format("the header"))
        return [new or old for new, old in zip(read, header.cells, strict=True)]

    def _read(self, texts: Sequence[int], numbers: Sequence[int], mark: str | None) -> pd.DataFrame:
        """One column more than any row of the sample has, to catch rows that spill over."""
        rows: list[Row] = [self.dialect.header, *self.dialect.sample]
        width = max(len(self.headings.names), *(row.width for row in rows)) + 1
        cells = self._line_count * width
        self.limits.check("edges", cells - self._line_count, "the cells of the table")
        if cells > 4 * len(self._body) + 10**6 or width > 2 * MOST_COLUMNS:
            raise StageError("bad_table", "most rows are empty, or far shorter than the longest")
        types: dict[Any, Any] = dict.fromkeys(set(range(width)) - set(numbers), "S1")
        empty: dict[Any, list[str]] = {k: [""] for k in numbers}
        try:
            with warnings.catch_warnings(action="ignore"):
                return pd.read_csv(
                    io.BytesIO(b"\n" if not self._body else self._body),
                    sep=self.dialect.separator,
                    header=None,
                    names=range(width),
                    index_col=False,
                    dtype=types | dict.fromkeys(texts, object),
                    keep_default_na=False,
                    na_values=empty,
                    decimal=mark or ".",
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    encoding="utf-8" if self._is_utf8 else "latin-1",
                )
        except (ValueError, OverflowError) as error:
            raise self._unreadable(str(error)) from None

    def _unreadable(self, cause: str) -> StageError:
        above = self.dialect.header.stop
        if found := re.search(r"fields in line (\d+)", cause):
            return _spilt(above + int(found[1]))
        if found := re.search(r"EOF inside string starting at row (\d+)", cause):
            line = above + int(found[1]) + 1
            return StageError("bad_table", f"line {line}: a quote is opened and never closed")
        return StageError("bad_table", f"the table cannot be read: {cause.strip()}")

    def _refuse_spill(self, frame: pd.DataFrame) -> None:
        for k in range(len(self.headings.names), frame.shape[1]):
            filled = frame[k].to_numpy().astype("S1") > b" "
            if filled.any():
                raise _spilt(self.line(np.argmax(filled)))

    def _text(self, cells: Any, column: int) -> Text:
        codes, distinct = pd.factorize(cells)
        text = Text(codes, distinct.tolist())
        if not self._is_utf8:
            text = Text(codes, self._decoded(text, column))
        return Text(codes, list(map(str.strip, text.values)))

    def _decoded(self, text: Text, column: int) -> list[str]:
        """The cells of a file that is not UTF-8, which were read as Latin-1 to keep their bytes."""
        values, assumed = [], None
        for code, value in enumerate(text.values):
            raw = value.encode("latin-1")
            read = western(raw)
            if read is None:
                problem = f"{show(raw)} is not UTF-8; name the encoding, as in --charset cp1251"
                raise self.fault(text.first_row(code), column, problem, "ambiguous")
            assumed = assumed or (None if _is_utf8(raw) else read)
            values.append(read)
        if assumed:
            self.note(_ASSUMED.format(show(assumed)))
        return values

    def _drop_empty_rows(self) -> None:
        empty = np.ones(len(self), np.bool_)
        for cells in self.columns.values():
            empty &= cells.blank() if isinstance(cells, Text) else np.isnan(cells)
            if not empty.any():
                break
        if empty.all():
            raise StageError("bad_table", "the table has a header but no rows")
        if empty.any():
            self._records = self._records[~empty]
            for k, cells in self.columns.items():
                self.columns[k] = (
                    cells._replace(codes=cells.codes[~empty])
                    if isinstance(cells, Text)
                    else cells[~empty]
                )


def _spilt(line: int) -> StageError:
    return StageError(
        "bad_table",
        f"line {line} has more cells than the header; quote any cell that holds the separator, "
        "such as a number with a decimal comma",
    )


def _plain_lines(data: bytes) -> bytes:
    """Every line ends in LF. The NULs that pad fixed-width exports are gone."""
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\0", b"")


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False
