"""The cells of a table, column by column, and the line that each row came from."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from streaming_mpm.formats.chunks import gather
from streaming_mpm.formats.tables.body import Body, Column, Text
from streaming_mpm.formats.tables.convert import CsvText, read_file
from streaming_mpm.formats.tables.dialect import Dialect, body_of, find_dialect, rows_of
from streaming_mpm.formats.tables.headings import Headings
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.formats.tables.spelling import decode_western, is_number
from streaming_mpm.model.arrays import Flags
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import Limits

_ASSUMED = "read {} as Windows-1252, since it is not UTF-8; --charset names another encoding"
_NUMERIC_ROLES = ("cost", "latitude", "longitude", "x", "y")
_NAMED_AT_MOST = 30
"""A note names this many columns of one role. More would hide the rest of the line."""


class Sheet:
    """One table. Making it finds the header, and `load` then reads the columns that are wanted."""

    def __init__(
        self,
        text: CsvText,
        options: TableOptions,
        limits: Limits,
        note: Callable[[str], None],
        is_header: Callable[[Headings], bool],
    ) -> None:
        self.options, self.limits, self.note = options, limits, note
        self._added_lines = text.added_lines
        data = _plain_lines(gather(text.chunks, limits, "the table"))
        self.dialect = find_dialect(
            data, text.separator, lambda cells: is_header(Headings(cells, options.columns))
        )
        if not text.added_lines and _lacks_header(self.dialect, options.columns):
            self.dialect = self.dialect.without_header()
        self._is_utf8 = _is_utf8(data)
        self.headings = Headings(self._header_cells(data), options.columns)
        self._body = Body(body_of(data, self.dialect, note), self.dialect, self._is_utf8, limits)
        self.columns: dict[int, Column] = {}
        self._records = np.empty(0, np.int64)
        """This gives each row's position among the body's records, which include the empty ones."""

    def __len__(self) -> int:
        return len(self._records)

    def load(self, texts: Sequence[int], numbers: Sequence[int], when: Sequence[int] = ()) -> None:
        """Read these columns, leaving out the rows in which they are all empty."""
        columns = self._body.read(texts, numbers, when, self.options.decimal)
        self._records = np.arange(self._body.records)
        for k, cells in columns.items():
            self.columns[k] = self._trimmed(cells, k) if isinstance(cells, Text) else cells
        self._drop_empty_rows()

    def note_understood(self, layout: str, roles: Mapping[str, int | Sequence[int]]) -> None:
        """Tell the user, in one line, the layout, each role's columns and the columns ignored."""
        taken = {role: [at] if isinstance(at, int) else at for role, at in roles.items()}
        used = {k for columns in taken.values() for k in columns}
        ignored = [k for k in range(len(self.headings.names)) if k not in used]
        parts = [
            f"{role} {self.headings.show(columns, _NAMED_AT_MOST)}"
            for role, columns in (taken | {"ignored": ignored}).items()
            if columns
        ]
        header = self.dialect.header
        bare = ", with no header" * (header.start == header.stop)
        self.note(f"read as {layout}{bare}: {'; '.join(parts)}")

    def sample(self, column: int) -> list[str]:
        """Return a column's cells in the first rows, without loading it."""
        return self._body.sample(column)

    def text(self, column: int) -> Text:
        cells = self.columns[column]
        assert isinstance(cells, Text)
        return cells

    def line(self, row: int | np.integer[Any]) -> int:
        """Return the line of the file, from 1, on which a row starts."""
        return self._body.line(int(self._records[row])) - self._added_lines

    def error(self, row: int, column: int, problem: str, reason: str = "bad_table") -> StageError:
        """Make an error that names the line and the column of a cell."""
        name = self.headings.names[column]
        heading = show(name) if name else column + 1
        return StageError(reason, f"line {self.line(row)}, column {heading}: {problem}")

    def refuse(self, rows: Flags, column: int, problem: str) -> None:
        """Raise the error of the first of these rows, if there is one."""
        if rows.any():
            raise self.error(int(np.argmax(rows)), column, problem)

    def note_rows(self, rows: Flags, what: str) -> None:
        """Tell the user about some rows. `what` has a place for the count: 'dropped {} at 0, 0'."""
        if count := int(np.count_nonzero(rows)):
            first = f"{'the first on ' * (count > 1)}line {self.line(np.argmax(rows))}"
            self.note(f"{what.format(f'{count:,} row' + 's' * (count > 1))} ({first})")

    def drop(self, rows: Flags, what: str) -> None:
        """Leave these rows out of every loaded column, with a note as from `note_rows`."""
        self.note_rows(rows, what)
        if rows.any():
            self._leave_out(rows)
            for k, cells in self.columns.items():
                self.columns[k] = cells.compacted() if isinstance(cells, Text) else cells

    def refuse_short(self, rows: Flags, column: int) -> None:
        """Refuse any of `rows` that stops before `column`, since it may have been cut off."""
        for row in np.flatnonzero(rows):
            if self._body.ends_before(self._records[row], column):
                raise self.error(int(row), column, "the row ends before this column")

    def _header_cells(self, data: bytes) -> list[str]:
        header = self.dialect.header
        if "\ufffd" not in "".join(header.cells) or self._is_utf8:
            return header.cells
        raw = b"\n".join(data.split(b"\n", header.stop)[header.start : header.stop])
        cells = next(rows_of(raw.decode("latin-1"), self.dialect.separator), header).cells
        read = [decode_western(cell.encode("latin-1", "replace")) for cell in cells]
        if len(read) != len(header.cells):
            return header.cells
        self.note(_ASSUMED.format("the header"))
        return [new or old for new, old in zip(read, header.cells, strict=True)]

    def _trimmed(self, text: Text, column: int) -> Text:
        values = text.values if self._is_utf8 else self._decoded(text, column)
        return Text(text.codes, list(map(str.strip, values)))

    def _decoded(self, text: Text, column: int) -> list[str]:
        """Decode the cells of a file that is not UTF-8. pandas read them as Latin-1."""
        values, assumed = [], None
        for code, value in enumerate(text.values):
            raw = value.encode("latin-1")
            read = decode_western(raw)
            if read is None:
                raise self.error(text.first_row(code), column, not_utf8(raw), "ambiguous")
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
        self._leave_out(empty)

    def _leave_out(self, rows: Flags) -> None:
        if rows.any():
            kept = np.flatnonzero(~rows)
            self._records = self._records[kept]
            self.columns = {k: cells.take(kept) for k, cells in self.columns.items()}


def open_sheet(
    path: str,
    options: TableOptions,
    limits: Limits,
    note: Callable[[str], None],
    is_header: Callable[[Headings], bool],
) -> Sheet:
    """Open a file that must be a table, in any of the formats."""
    text = read_file(path, options, limits, note, is_table=True)
    assert isinstance(text, CsvText)
    return Sheet(text, options, limits, note, is_header)


def _lacks_header(dialect: Dialect, given: Mapping[str, str]) -> bool:
    """Say whether the flags give positions, and the first row has numbers where they belong."""
    cells, width = dialect.header.cells, dialect.header.width
    if not given or not set(given.values()) <= {str(k + 1) for k in range(width)}:
        return False
    if set(given.values()) <= set(cells) and cells == [str(k) for k in range(width)]:
        return False  # These are the headings that pandas gives to unnamed columns.
    numeric = [int(given[role]) - 1 for role in _NUMERIC_ROLES if role in given]
    if not numeric or not all(is_number(cells[k]) for k in numeric if k < len(cells)):
        return False
    flags_suffice = Headings([""] * width, given).layout() is not None
    return flags_suffice or Headings(cells, given).layout() is None


def not_utf8(cell: str | bytes) -> str:
    return f"{show(cell)} is not UTF-8; name the encoding, as in --charset cp1251"


def _plain_lines(data: bytes) -> bytes:
    """End every line in LF, and remove the NULs that pad fixed-width exports."""
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.replace(b"\0", b"")


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False
