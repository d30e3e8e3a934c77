"""Modes and penalties side by side on one recorded stream, against solving every stage afresh."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from streaming_mpm.engine import Engine
from streaming_mpm.matching.cursor import in_full
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.matching import Matching
from streaming_mpm.model.settings import MODES, Settings
from streaming_mpm.model.stage import Stage
from streaming_mpm.multistage.bounds import certified_bound
from streaming_mpm.planning.plan import gap

AFRESH = "afresh"
BOUND = "bound"


class Row(NamedTuple):
    """One mode at one penalty. A mode that refused the stream has only a note."""

    mode: str
    penalty: float
    cost: float | None = None
    """The matching cost of all stages; under `max`, their profit."""
    changes: int | None = None
    total: float | None = None
    bound: float | None = None
    """No matchings have a better total at this penalty, even with hindsight."""
    gap: float | None = None
    saving: float | None = None
    """How much better the total is than that of solving afresh, as a part of the latter."""
    seconds: float | None = None
    note: str = ""


class _Outcome(NamedTuple):
    """What one pass over the stream came to."""

    cost: float
    changes: int
    kept: int
    total: float
    seconds: float


def compare(
    stages: Iterable[Stage],
    penalties: Sequence[float],
    modes: Sequence[str] = MODES,
    *,
    foresight: int = 0,
    time_limit: float | None = None,
    tick: Callable[[str], None] = lambda _: None,
    **settings: Any,
) -> Iterator[Row]:
    """For each penalty, the row of solving afresh and then one for each mode.

    With `foresight`, that many true stages take the place of each forecast. `time_limit` is for
    each penalty's bound, in seconds: None does a fixed amount of work, and 0 leaves the bounds out.
    `tick` is told of each stage that a mode answers, and of each bound as it is begun.
    """
    checked = [Settings.from_dict({**settings, "penalty": penalty}) for penalty in penalties]
    stream = list(in_full(stages))
    afresh = _play(stream, {**settings, "penalty": 0, "mode": "greedy"}, lambda: tick(AFRESH))
    for each in checked:
        priced = afresh.kept if each.maximise else afresh.changes
        outcome = afresh._replace(total=afresh.cost + each.penalty * priced)
        rows = [_row(AFRESH, each.penalty, outcome)]
        for mode in modes:
            rows.append(_mode_row(stream, replace(each, mode=mode), foresight, rows, tick))
        bound = None if time_limit == 0 else _bound(stream, each, rows, time_limit, tick)
        yield from (_judged(row, outcome.total, bound, each.maximise) for row in rows)


def _play(stream: Sequence[Stage], settings: dict[str, Any], tick: Callable[[], None]) -> _Outcome:
    engine, kept, seconds = Engine(**settings), 0, 0.0
    for stage in [*stream, None]:
        began = time.perf_counter()
        matchings = engine.flush() if stage is None else _push(engine, stage)
        seconds += time.perf_counter() - began
        kept += sum(matching.kept for matching in matchings)
        if stage is not None:
            tick()
    return _Outcome(engine.ledger.matching_cost, engine.ledger.changes, kept, engine.total, seconds)


def _push(engine: Engine, stage: Stage) -> list[Matching]:
    try:
        return engine.push(stage)
    except StageError as error:
        raise StageError(error.reason, f"stage {stage.number}: {error}") from None


def _row(mode: str, penalty: float, outcome: _Outcome, note: str = "") -> Row:
    cost, changes, _, total, seconds = outcome
    return Row(mode, penalty, cost, changes, total, seconds=seconds, note=note)


def _mode_row(
    stream: Sequence[Stage],
    settings: Settings,
    foresight: int,
    earlier: list[Row],
    tick: Callable[[str], None],
) -> Row:
    mode, note = settings.mode, ""
    if mode == "window":
        note = f"answers {settings.window} stages at a time"
    elif mode == "lookahead" and foresight:
        stream, note = _foreseen(stream, foresight), f"told the true next {foresight} stages"
    elif mode == "lookahead" and not any(stage.forecast for stage in stream):
        note = "no forecasts in the stream: the same as patient"
        for row in earlier:
            if row.mode == "patient" and row.total is not None:
                return row._replace(mode=mode, note=note)
    try:
        outcome = _play(stream, settings.to_dict(), lambda: tick(mode))
    except StageError as error:
        return Row(mode, settings.penalty, note=f"refused {error}")
    return _row(mode, settings.penalty, outcome, note)


def _foreseen(stream: Sequence[Stage], count: int) -> list[Stage]:
    plain = [replace(stage, forecast=()) for stage in stream]
    return [
        replace(stage, forecast=tuple(plain[k + 1 : k + 1 + count]))
        for k, stage in enumerate(plain)
    ]


def _bound(
    stream: Sequence[Stage],
    settings: Settings,
    rows: list[Row],
    time_limit: float | None,
    tick: Callable[[str], None],
) -> float:
    sign = -1 if settings.maximise else 1
    best = min(sign * row.total for row in rows if row.total is not None)
    deadline = time.monotonic() + (time_limit or 0)
    stop = None if time_limit is None else lambda: time.monotonic() > deadline
    tick(BOUND)
    problems = [stage.problem(settings) for stage in stream]
    return sign * certified_bound(problems, settings.penalty, incumbent=best, stop=stop)


def _judged(row: Row, afresh: float, bound: float | None, maximise: bool) -> Row:
    if row.total is None:
        return row
    better_by = row.total - afresh if maximise else afresh - row.total
    return row._replace(
        bound=bound,
        gap=None if bound is None else gap(row.total, bound),
        saving=better_by / abs(afresh) if afresh else None,
    )
