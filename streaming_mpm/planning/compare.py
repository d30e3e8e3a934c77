"""Compare modes and penalties on one recorded stream with solving every stage afresh."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from streaming_mpm.engine import Engine
from streaming_mpm.matching.cursor import in_full
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.errors import StageError, errors_at
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.objective import signed
from streaming_mpm.model.score import score_sequence
from streaming_mpm.model.settings import MODES, VARIANTS, Settings
from streaming_mpm.model.stage import Stage
from streaming_mpm.multistage.bounds import certified_bound
from streaming_mpm.planning.plan import gap

AFRESH = "afresh"
BOUND = "bound"


class Row(NamedTuple):
    """The result of one mode at one penalty. A mode that refused the stream has only a note."""

    mode: str
    penalty: float
    cost: float | None = None
    """This is the matching cost of all stages or, under `max`, their profit."""
    changes: int | None = None
    total: float | None = None
    bound: float | None = None
    """No matchings have a better total at this penalty, even with hindsight."""
    gap: float | None = None
    saving: float | None = None
    """The total is better than that of solving afresh by this share of the latter."""
    seconds: float | None = None
    note: str = ""


def compare(
    stages: Iterable[Stage],
    penalties: Sequence[float],
    modes: Sequence[str] = MODES,
    *,
    foresight: int = 0,
    time_limit: float | None = None,
    tick: Callable[[str], None] = lambda _: None,
    objective: str = "min",
    coverage: str | None = None,
    window: int = 2,
    **others: Any,
) -> Iterator[Row]:
    """Play a recorded stream through several modes at several penalties.

    This is a generator: the work is done, and errors are raised, as its rows are read.

    Parameters
    ----------
    stages : iterable of Stage
        The stream. All of it is held in memory.
    penalties : sequence of float
        The penalties to try.
    modes : sequence of str, optional
        The modes to try. The default is all four. "rolling" adds window mode with `rolling`, and
        "learned" lookahead mode with learned `forecasts`.
    foresight : int, default 0
        If positive, `lookahead` gets this many true next stages in place of each forecast.
    time_limit : float, optional
        Seconds for each penalty's bound. None does a fixed amount of work, and 0 gives no bounds.
    tick : callable, optional
        It is called with a row's `mode` after each stage, and with "bound" before each bound.
    objective, coverage, window : optional
        These apply to every row. See `Settings`.
    **others
        Any other field of `Settings`. `penalties` and `modes` override `penalty` and `mode`.

    Yields
    ------
    Row
        For each penalty, the row of solving every stage afresh, and then one for each mode.

    Raises
    ------
    SettingsError
        If a setting is unknown or not valid.
    StageError
        If a stage cannot be solved at all. A refusal by one mode is only noted in its row.

    Examples
    --------
    >>> from streaming_mpm import Stage
    >>> straight, crossed = [[0, 3], [3, 0]], [[3, 0], [0, 3]]
    >>> stages = [Stage.from_matrix(costs) for costs in (straight, crossed, straight)]
    >>> for row in compare(stages, [4], ["greedy"]):
    ...     print(row.mode, row.cost, row.changes, row.total)
    afresh 0.0 4 16.0
    greedy 6.0 0 6.0
    """
    settings = {"objective": objective, "coverage": coverage, "window": window, **others}
    checked = [Settings.from_dict({**settings, "penalty": penalty}) for penalty in penalties]
    stream = list(in_full(stages))
    unpenalised = Settings.from_dict({**settings, "penalty": 0, "mode": "greedy"})
    unpenalised = replace(unpenalised, max_changes=None)
    free = [replace(stage, rules=stage.rules._replace(penalties=None)) for stage in stream]
    afresh, matchings = _play(free, unpenalised, AFRESH, tick)
    assert afresh.cost is not None
    problems = [stage.problem(unpenalised, checked=False) for stage in stream]
    for each in checked:
        scores = score_sequence(problems, matchings, each.penalty)
        total = afresh.cost + math.fsum(score.transition for score in scores)
        rows = [afresh._replace(penalty=each.penalty, total=total)]
        for mode in modes:
            rows.append(_mode_row(stream, mode, each, foresight, rows, tick))
        bound = None if time_limit == 0 else _bound(stream, each, rows, time_limit, tick)
        yield from (_with_measures(row, total, bound, each.maximise) for row in rows)


def _play(
    stream: Sequence[Stage], settings: Settings, name: str, tick: Callable[[str], None]
) -> tuple[Row, list[Pairs]]:
    """Push the stream through a new engine. Return its row, and its matchings."""
    engine, chosen, seconds = Engine(**settings.to_dict()), [], 0.0
    for stage in stream:
        began = time.perf_counter()
        with errors_at(f"stage {stage.number}"):
            matchings = engine.push(stage) + (engine.flush() if stage is stream[-1] else [])
        seconds += time.perf_counter() - began
        chosen += [matching.pairing.pairs for matching in matchings]
        tick(name)
    cost, changes = engine.ledger.totals.matching_cost, engine.ledger.totals.changes
    return Row(name, settings.penalty, cost, changes, engine.total, seconds=seconds), chosen


def _mode_row(
    stream: Sequence[Stage],
    name: str,
    settings: Settings,
    foresight: int,
    earlier: list[Row],
    tick: Callable[[str], None],
) -> Row:
    settings, note = replace(settings, **VARIANTS.get(name, {"mode": name})), ""
    is_lookahead, learns = settings.mode == "lookahead", settings.forecasts == "learned"
    if settings.mode == "window" and settings.rolling:
        note = f"answers each stage knowing the next {settings.window - 1}"
    elif settings.mode == "window":
        note = f"answers {settings.window} stages at a time"
    elif name == "lookahead" and foresight:
        stream = _with_true_forecasts(stream, foresight)
        note = f"told the true next {foresight} stages"
    elif is_lookahead and learns and any(isinstance(s.form.graph, PointGraph) for s in stream):
        note = "forecasts from the stream's own past"
    elif is_lookahead and not any(stage.forecast for stage in stream):
        note = f"no {'points' if learns else 'forecasts'} in the stream: the same as patient"
        for row in earlier:
            if row.mode == "patient" and row.total is not None:
                return row._replace(mode=name, note=note)
    try:
        return _play(stream, settings, name, tick)[0]._replace(note=note)
    except StageError as error:
        return Row(name, settings.penalty, note=f"refused {error}")


def _with_true_forecasts(stream: Sequence[Stage], count: int) -> list[Stage]:
    """Replace each stage's forecast with the `count` stages that really follow it."""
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
    best = min(signed(row.total, settings.maximise) for row in rows if row.total is not None)
    deadline = time.monotonic() + (time_limit or 0)
    stop = None if time_limit is None else lambda: time.monotonic() > deadline
    tick(BOUND)
    problems = [stage.problem(settings) for stage in stream]
    loss = certified_bound(problems, settings.penalty, incumbent=best, stop=stop)
    return signed(loss, settings.maximise)


def _with_measures(row: Row, afresh: float, bound: float | None, maximise: bool) -> Row:
    """Fill in a row's bound, gap and saving."""
    if row.total is None:
        return row
    return row._replace(
        bound=bound,
        gap=None if bound is None else gap(row.total, bound),
        saving=signed(afresh - row.total, maximise) / abs(afresh) if afresh else None,
    )
