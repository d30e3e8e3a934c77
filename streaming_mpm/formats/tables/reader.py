"""Tell which kind of table a file holds, and make its stages."""

from collections.abc import Callable, Iterable, Iterator

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import Limits


def table_records(
    chunks: Iterable[bytes], options: TableOptions, limits: Limits, note: Callable[[str], None]
) -> Iterator[Record]:
    raise StageError("bad_encoding", "expected JSON or MessagePack")
