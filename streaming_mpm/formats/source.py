"""A recorded stream of stages, in whichever format it was saved."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.convert import CsvText, read_file
from streaming_mpm.formats.tables.options import TableOptions
from streaming_mpm.matching.cursor import Cursor
from streaming_mpm.model.errors import SettingsError, StageError, placed
from streaming_mpm.model.limits import DEFAULT_LIMITS, Limits
from streaming_mpm.model.settings import Settings
from streaming_mpm.model.stage import Stage

Result = TypeVar("Result")
_DEDUPLICATION_WINDOW = 10_000
"""So many stages are remembered, which bounds the memory. An older repeat is refused instead."""


@dataclass(frozen=True)
class Source:
    """A recorded stream of stage messages or a table, gzipped or not, told apart by its content.

    Messages are JSON or MessagePack. A table is CSV, JSON rows, GeoJSON points, Parquet or xlsx.
    Nothing is read until a method is iterated, and each call reads the file anew.

    Parameters
    ----------
    path : str or Path
        The file, or `"-"` for standard input.
    table : TableOptions, optional
        How to read a table, where its headings and cells do not settle that.
    note : callable, optional
        It is called with a sentence on how a table was understood, and with one about anything that
        was dropped, skipped or assumed.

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
        def note(text: str) -> None:
            self.note(f"{self.name}: {text}")

        content = read_file(self.path, self.table, limits, note)
        if isinstance(content, CsvText):
            from streaming_mpm.formats.tables.reader import table_records

            return table_records(content, self.table, limits, note)
        if flags := self.table.for_tracks():
            self.note(f"{self.name} holds stages, not tracks: ignored {', '.join(flags)}")
        return content


def _digest(
    message: dict[str, Any], payload: bytes | None, run: str | None
) -> tuple[str | None, bytes] | None:
    """What a repeat would have in common with this message; None if it cannot be repeated."""
    if payload is None or message.get("stage") is None:
        return None
    return run if message.get("run") is None else None, sha256(payload).digest()
