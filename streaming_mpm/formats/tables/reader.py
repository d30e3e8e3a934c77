"""Tell which kind of table a file holds, and make its stages."""

from collections.abc import Callable, Iterator

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.convert import CsvText
from streaming_mpm.formats.tables.edges import edge_records
from streaming_mpm.formats.tables.headings import Headings
from streaming_mpm.formats.tables.matrix import matrix_records
from streaming_mpm.formats.tables.matrix_columns import has_two_ends, is_matrix
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.tracks import track_records
from streaming_mpm.model.errors import SettingsError, StageError, show_some
from streaming_mpm.model.limits import Limits

_READERS = {"edges": edge_records, "matrix": matrix_records, "tracks": track_records}


def table_records(
    text: CsvText, options: TableOptions, limits: Limits, note: Callable[[str], None]
) -> Iterator[Record]:
    """Yield a record for each stage."""

    def is_header(headings: Headings) -> bool:
        return options.layout != "matrix" and headings.layout() is not None

    sheet = Sheet(text, options, limits, note, is_header)
    layout = options.layout or _layout(sheet)
    if layout != "tracks" and options.for_tracks():
        raise SettingsError(
            f"{options.for_tracks()[0]} is for tracks, but this table's layout is {layout}; "
            "if it holds positions, name them with --latitude-column or --x-column and the like"
        )
    return _READERS[layout](sheet)


def _layout(sheet: Sheet) -> str:
    headings = sheet.headings
    layout = headings.layout()
    is_placed, is_cut = headings.has(*headings.axes()), bool(sheet.options.for_tracks())
    if is_placed and is_cut:
        return "tracks"
    if layout is not None:
        return layout
    if headings.given.keys() & {"task", "cost"} and not is_cut:
        return "edges"
    has_ends = has_two_ends(sheet)
    if not has_ends and is_matrix(sheet):
        return "matrix"
    if is_cut or (is_placed and headings.given):
        return "tracks"
    if headings.has("cost") or headings.has("worker", "task") or has_ends:
        return "edges"
    raise StageError(
        "bad_table",
        f"line {sheet.dialect.header.start + 1}: cannot tell what the columns "
        f"{show_some(headings.names)} are. A table needs a header row: stage, worker, task, cost "
        "for edges; time, id and latitude, longitude or x, y for tracks; or the labels of a "
        "matrix. Name the columns with --worker-column and the like, by heading or by position "
        "from 1, or give --layout",
    )
