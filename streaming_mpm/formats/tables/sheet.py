"""The cells of a table, column by column, and the line that each row came from."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from streaming_mpm.formats.chunks import gather
from streaming_mpm.formats.tables.body import Body, Column, Text
from streaming_mpm.formats.tables.dialect import body_of, find_dialect, rows_of
from streaming_mpm.formats.tables.headings import Headings
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.formats.tables.spelling import western
from streaming_mpm.model.arrays import Flags
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import Limits

_ASSUMED = "read {} as Windows-1252, since it is not UTF-8; --charset names another encoding"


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
        self._body = Body(body_of(data, self.dialect, note), self.dialect, self._is_utf8, limits)
        self.columns: dict[int, Column] = {}
        self._records = np.empty(0, np.int64)
        """For each row, its position among the body's records, the empty ones included."""

    def __len__(self) -> int:
        return len(self._records)

    def load(self, texts: Sequence[int], numbers: Sequence[int], when: Sequence[int] = ()) -> None:
        """Read these columns, leaving out the rows in which they are all empty."""
        columns = self._body.read(texts, numbers, when, self.options.decimal)
        self._records = np.arange(self._body.records)
        for k, cells in columns.items():
            self.columns[k] = self._trimmed(cells, k) if isinstance(cells, Text) else cells
        self._drop_empty_rows()

    def text(self, column: int) -> Text:
        cells = self.columns[column]
        assert isinstance(cells, Text)
        return cells

    def line(self, row: int | np.integer[Any]) -> int:
        """The line of the file, from 1, on which a row starts."""
        return self._body.line(int(self._records[row]))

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
            if self._body.ends_before(self._records[row], column):
                raise self.fault(int(row), column, "the row ends before this column")

    def _header_cells(self, data: bytes) -> list[str]:
        header = self.dialect.header
        if "\ufffd" not in "".join(header.cells) or self._is_utf8:
            return header.cells
        raw = b"\n".join(data.split(b"\n", header.stop)[header.start : header.stop])
        cells = next(rows_of(raw.decode("latin-1"), self.dialect.separator), header).cells
        read = [western(cell.encode("latin-1", "replace")) for cell in cells]
        if len(read) != len(header.cells):
            return header.cells
        self.note(_ASSUMED.format("the header"))
        return [new or old for new, old in zip(read, header.cells, strict=True)]

    def _trimmed(self, text: Text, column: int) -> Text:
        values = text.values if self._is_utf8 else self._decoded(text, column)
        return Text(text.codes, list(map(str.strip, values)))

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
            empty &= cells.blank() if isinstance(cells, Text) else pd.isna(cells)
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
