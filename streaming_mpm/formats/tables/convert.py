"""Write a table of any format as CSV, so that one reader gives them all the same meaning."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from importlib import import_module
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from streaming_mpm.formats.chunks import gather
from streaming_mpm.formats.records import Record, json_records, msgpack_records
from streaming_mpm.formats.sniff import open_file
from streaming_mpm.formats.tables.json_rows import holds_rows, table_rows
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.formats.tables.spelling import decimal_marks
from streaming_mpm.model.errors import StageError, show, show_some
from streaming_mpm.model.limits import Limits

_BATCH_ROWS = 10_000
"""Rows are converted in batches. Larger ones take fewer calls, and stop later at a limit."""
_OTHER_ZIPS = {
    "content.xml": "an OpenDocument file; save the sheet as xlsx or CSV",
    "xl/workbook.bin": "a binary Excel workbook (xlsb); save it as xlsx or CSV",
    "word/document.xml": "a Word document; save its table as CSV",
    "doc.kml": "a KMZ file; convert its points to CSV or GeoJSON",
}
"""These formats are zip archives, each known by one of its members."""


class CsvText(NamedTuple):
    """A table as CSV, in UTF-8 if its encoding is known."""

    chunks: Iterable[bytes]
    separator: str | None = ","
    added_lines: int = 0
    """The file itself has no line for a header that was added, so messages do not count it."""


def read_file(
    path: str | Path,
    options: TableOptions,
    limits: Limits,
    note: Callable[[str], None],
    is_table: bool = False,
) -> CsvText | Iterator[Record]:
    """Return the table that a file holds, or else its stage messages."""
    kind, chunks = open_file(path, options.charset)
    if kind == "csv":
        return CsvText(chunks, options.separator)
    if kind == "parquet":
        return CsvText(_parquet(gather(chunks, limits, "the table"), limits), added_lines=1)
    if kind == "zip":
        return CsvText(_as_csv(_workbook(gather(chunks, limits, "the table"), limits, note)))
    records = (json_records if kind == "json" else msgpack_records)(chunks, limits)
    first = list(islice(records, 1))
    records = chain(first, records)
    if is_table or (first and holds_rows(first[0], options.columns)):
        return CsvText(_as_csv(table_rows(records, limits)), added_lines=1)
    return records


def _as_csv(rows: Iterator[Iterable[Any]]) -> Iterator[bytes]:
    while batch := list(islice(rows, _BATCH_ROWS)):
        text = io.StringIO()
        csv.writer(text).writerows(batch)
        yield text.getvalue().encode(errors="replace")


@contextmanager
def _engine(module: str, extra: str, what: str) -> Iterator[Any]:
    """Give the library that reads a format, and turn its failures into refusals."""
    try:
        library = import_module(module)
    except ImportError:
        advice = f"pip install 'streaming-mpm[{extra}]', or save it as CSV"
        raise StageError("bad_encoding", f"this is {what}; to read it, {advice}") from None
    try:
        yield library
    except StageError:
        raise
    except Exception as error:  # Neither library limits what a damaged file makes it raise.
        raise StageError("bad_encoding", f"this is {what} that cannot be read: {error}") from None


def _parquet(data: bytes, limits: Limits) -> Iterator[bytes]:
    with _engine("pyarrow.parquet", "parquet", "a Parquet file") as parquet:
        about = parquet.read_metadata(io.BytesIO(data))
        limits.check("edges", about.num_rows * about.num_columns, "the cells of the table")
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        limits.check("decompressed_bytes", size, "the table")
        # Text stays dictionary-encoded, so that repeats take no memory before they are counted.
        texts = [c.path for c in about.schema if c.physical_type == "BYTE_ARRAY"]
        file = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts)
        frame = file.read().to_pandas(integer_object_nulls=True)
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":
            names = [name or "" for name in frame.index.names]
            is_copy = set(names) <= set(frame.columns)
            frame = frame.reset_index(names=names, drop=is_copy, allow_duplicates=True)
        for name in frame.select_dtypes("timedelta"):
            frame[name] = frame[name].dt.total_seconds()
        for name, cells in frame.select_dtypes("category").items():
            if cells.cat.categories.inferred_type == "bytes":  # Some writers do not mark text.
                texts = [raw.decode(errors="backslashreplace") for raw in cells.cat.categories]
                frame[name] = cells.cat.rename_categories(texts)
        for start in range(0, len(frame) or 1, _BATCH_ROWS):
            yield (
                frame.iloc[start : start + _BATCH_ROWS]
                .to_csv(index=False, header=not start)
                .encode()
            )


def _workbook(data: bytes, limits: Limits, note: Callable[[str], None]) -> Iterator[list[Any]]:
    """Yield the rows of the first visible sheet that holds a table.

    `pandas.read_excel` would make an error such as #N/A an empty cell, which forbids a pair.
    """
    _check_zip(data, limits)
    with _engine("openpyxl", "xlsx", "an Excel workbook") as openpyxl:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state the size wrongly.
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        filled = [sheet for sheet in visible if any(map(any, sheet.values))]
        if not filled:
            raise StageError("bad_table", "the workbook is empty")
        chosen = next(filter(_holds_table, filled), filled[0])
        if others := [sheet.title for sheet in filled if sheet is not chosen]:
            note(f"read the sheet {show(chosen.title)}, and not {show_some(others)}")
        for row in chosen.values:
            yield [_spelt(cell) for cell in row]


def _holds_table(sheet: Any) -> bool:
    """Say whether a sheet has a row of several cells with a number, as one of notes does not."""
    rows = ([str(cell) for cell in row if cell is not None] for row in sheet.values)
    return any(len(cells) > 1 and any(map(decimal_marks, cells)) for cells in rows)


def _check_zip(data: bytes, limits: Limits) -> None:
    """Refuse a zip archive that is not an xlsx workbook, or that unpacks past the limit."""
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        problem = "a zip archive or a workbook, damaged or cut off; save the sheet as CSV"
        raise StageError("bad_encoding", f"this is {problem}") from None
    names = [member.filename for member in members]
    if "xl/workbook.xml" not in names:
        known = (advice for name, advice in _OTHER_ZIPS.items() if name in names)
        other = f"a zip archive of {show_some(names)}; unpack it"
        raise StageError("bad_encoding", f"this is {next(known, other)}")
    limits.check("decompressed_bytes", sum(m.file_size for m in members), "the unzipped workbook")


def _spelt(cell: Any) -> Any:
    """Spell a workbook's dates and durations as a spreadsheet shows them."""
    if isinstance(cell, datetime) and cell.time() == time.min:
        return cell.date()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return cell
