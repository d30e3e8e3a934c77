"""Whether a stage is new, a repeat, or in conflict with one that came before."""

from collections.abc import Mapping
from typing import Any

from streaming_mpm.matching.cursor import Cursor
from streaming_mpm.model.errors import StageError
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.repeats import place_of
from streaming_mpm.service.store.base import HISTORY_LENGTH, Store


def number_of(message: Any) -> int | None:
    """The message's `stage`, if that is a sound one."""
    number = message.get("stage") if isinstance(message, Mapping) else None
    return number if type(number) is int and abs(number) < 2**62 else None


def run_of(message: Mapping[str, Any], cursor: Cursor) -> str | None:
    run = message.get("run")
    return run if isinstance(run, str) else cursor.run


def is_behind(message: Any, cursor: Cursor) -> bool:
    """Whether the stage's number has been reached in the present run."""
    number = number_of(message)
    if number is None or cursor.number is None:
        return False
    return run_of(message, cursor) == cursor.run and number <= cursor.number


def is_repeat(message: Any, content: bytes, cursor: Cursor, batch: Batch, store: Store) -> bool:
    """Refuses a number that the present run has used for other content."""
    number = number_of(message)
    if number is None:
        return False
    run, behind = run_of(message, cursor), is_behind(message, cursor)
    if run == cursor.run and not behind:
        return False
    place = place_of(run, number)
    unstored = {known.place: known.content for known in batch.history}
    unstored |= {known.place: known.content for known in batch.books.buffered}
    earlier = unstored.get(place) or store.recall(batch.feed, place)
    if behind and earlier not in (None, content):
        raise StageError(
            "conflict",
            f"stage {number} has already come, with other content; give this one a higher "
            "number, or a new run to start again",
        )
    return earlier == content


def is_stale(message: Any, content: bytes, cursor: Cursor, batch: Batch, store: Store) -> bool:
    """Whether a stage that the broker had retained may have been applied before."""
    if number_of(message) is not None and run_of(message, cursor) == cursor.run:
        return is_behind(message, cursor)
    known = [stage.content for stage in (*store.history(batch.feed), *batch.history)]
    known += [stage.content for stage in batch.books.buffered]
    return content in known or batch.books.stages > HISTORY_LENGTH


def gap_between(before: Cursor, after: Cursor) -> int:
    """How many numbers were left out."""
    if before.run != after.run or before.number is None or after.number is None:
        return 0
    return after.number - before.number - 1
