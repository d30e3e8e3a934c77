"""A recorded stream of stages, in whichever format it was saved."""

import re
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

from streaming_mpm.formats.chunks import CHUNK_BYTES, as_utf8, peek, read_chunks
from streaming_mpm.formats.records import COMMENT, Record, json_records, msgpack_records
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.matching.cursor import Cursor
from streaming_mpm.model.errors import SettingsError, StageError, placed
from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.model.settings import Settings
from streaming_mpm.model.stage import Stage

Result = TypeVar("Result")
_DEDUPLICATION_WINDOW = 10_000
"""So many stages are remembered, which bounds the memory. An older repeat is refused instead."""
_MSGPACK_START = re.compile(
    rb"([\x91-\x9f]|\xdc..|\xdd....)?"
    rb"([\x81-\x8f]([\xa0-\xbf][ -~]|[\xc4\xd9-\xdb])|[\xde\xdf]\0)|\x80",
    re.DOTALL,
)
"""A map with a short key, perhaps in a list. A table in a code page can start with a map's byte."""
_PREAMBLE = re.compile(rb"(?:[\s\x1e]++|%s)*+" % COMMENT)
_JSON_START = re.compile(rb'\{|\[\s*([{\[\]"\d-]|$)')


@dataclass(frozen=True)
class Source:
    """A recorded stream in JSON, MessagePack or CSV, gzipped or not, told apart by its content.

    Nothing is read until a method is iterated, and each call reads the file anew.

    Parameters
    ----------
    path : str or Path
        The file, or `"-"` for standard input.
    table : TableOptions, optional
        How to read a CSV table, where its headings and cells do not settle that.
    note : callable, optional
        It is called with a sentence about anything that was dropped, skipped or assumed.

    Raises
    ------
    StageError
        From the methods, if the file or a stage cannot be read. It names the file and the place.
    SettingsError
        From the methods, if `table` does not fit the file.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "stages.jsonl")
    ...     _ = path.write_text('{"costs": [[1, 4], [3, 2]]} {"costs": [[4, 1], [2, 3]]}')
    ...     [stage.number for stage in Source(path).stages()]
    [0, 1]
    """

    path: str | Path
    table: TableOptions = field(default_factory=TableOptions)
    note: Callable[[str], None] = field(default=lambda _: None, repr=False)

    @property
    def name(self) -> str:
        return "standard input" if self.path == "-" else str(self.path)

    def messages(self, limits: Limits = DEFAULT_LIMITS) -> Iterator[dict[str, Any]]:
        """The stage messages, unchecked. Those made from a table hold NumPy arrays."""
        for record in self.records(limits):
            if isinstance(record.content, StageError):
                raise placed(f"{self.name}, {record.place}", record.content)
            yield record.content

    def stages(
        self, limits: Limits = DEFAULT_LIMITS, settings: Settings | None = None
    ) -> Iterator[Stage]:
        """Every stage, numbered and in full. With `settings`, its costs are checked too."""
        cursor = Cursor()

        def accept(stage: Stage) -> Stage:
            nonlocal cursor
            number, full, cursor = cursor.advance(stage)
            full = replace(full, number=number)
            if settings is not None:
                full.problem(settings)
            return full

        for result in self.play(accept, limits):
            if isinstance(result, StageError):
                raise result
            yield result

    def play(
        self, accept: Callable[[Stage], Result], limits: Limits = DEFAULT_LIMITS
    ) -> Iterator[Result | StageError]:
        """What `accept` makes of each stage, or its refusal, with the file and the line.

        As in the service, an identical repeat of a numbered stage that was accepted is skipped.
        """
        accepted: OrderedDict[tuple[str | None, bytes], None] = OrderedDict()
        run = None
        for place, content, payload in self.records(limits):
            try:
                if isinstance(content, StageError):
                    raise content
                digest = _digest(content, payload, run)
                if digest in accepted:
                    self.note(f"{self.name}, {place}: skipped a repeat of stage {content['stage']}")
                    continue
                stage = Stage.from_dict(content, limits)
                result = accept(stage)
            except StageError as error:
                yield placed(f"{self.name}, {place}", error)
                continue
            run = run if stage.run is None else stage.run
            if digest:
                accepted[digest] = None
            if len(accepted) > _DEDUPLICATION_WINDOW:
                accepted.popitem(last=False)
            yield result

    def records(self, limits: Limits = DEFAULT_LIMITS) -> Iterator[Record]:
        """Each message with its place. Raises StageError at a fault that cannot be read past."""
        try:
            yield from self._records(limits)
        except SettingsError:
            raise
        except StageError as error:
            raise placed(self.name, error) from None

    def _records(self, limits: Limits) -> Iterator[Record]:
        head, chunks = peek(read_chunks(self.path), 8)
        if self.table.charset is None and _MSGPACK_START.match(head):
            return self._not_a_table(msgpack_records(chunks, limits))
        head, chunks = peek(as_utf8(chunks, self.table.charset), 4)
        while len(_content(head)) < 4 and len(head) < CHUNK_BYTES:
            longer, chunks = peek(chunks, 2 * len(head) if len(head) > 4096 else len(head) + 1)
            if longer == head:
                break
            head = longer
        if not head.strip() and len(head) < CHUNK_BYTES:
            raise StageError("bad_encoding", "it is empty")
        if _JSON_START.match(_content(head)):
            return self._not_a_table(json_records(chunks, limits))
        from streaming_mpm.formats.tables.reader import table_records

        return table_records(
            chunks, self.table, limits, lambda text: self.note(f"{self.name}: {text}")
        )

    def _not_a_table(self, records: Iterator[Record]) -> Iterator[Record]:
        if flags := self.table.for_tracks():
            self.note(f"{self.name} holds stages, not tracks: ignored {', '.join(flags)}")
        return records


def _content(head: bytes) -> bytes:
    """The text from the first byte that is neither space nor part of a comment."""
    return _PREAMBLE.sub(b"", head, count=1)


def _digest(
    message: dict[str, Any], payload: bytes | None, run: str | None
) -> tuple[str | None, bytes] | None:
    """What a repeat would have in common with this message; None if it cannot be repeated."""
    if payload is None or message.get("stage") is None:
        return None
    return run if message.get("run") is None else None, sha256(payload).digest()
