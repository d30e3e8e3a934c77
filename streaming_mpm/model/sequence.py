"""A feed's place in its stream of stages."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from streaming_mpm.model.errors import StageError
from streaming_mpm.model.stage import Stage


class Cursor(NamedTuple):
    run: str | None = None
    number: int | None = None
    """Of the last stage that was accepted in `run`."""

    def advance(self, stage: Stage) -> tuple[int, Stage, "Cursor"]:
        """The stage's number, the stage in full, and the cursor once it has been accepted."""
        run = self.run if stage.run is None else stage.run
        last = self.number if run == self.run else None
        number = stage.number
        if number is None:
            number = 0 if last is None else last + 1
        elif last is not None and number <= last:
            raise StageError(
                "out_of_order",
                f"stage {number} came after stage {last}; number stages upwards, or give a new "
                "run to start again",
            )
        return number, stage, Cursor(run, number)

    def snapshot(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Cursor":
        return cls(**state)


def in_full(stages: Iterable[Stage]) -> Iterator[Stage]:
    """A recorded stream with every stage numbered and every delta applied."""
    cursor = Cursor()
    for stage in stages:
        number, full, cursor = cursor.advance(stage)
        yield replace(full, number=number)
