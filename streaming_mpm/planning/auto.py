"""The method `auto`: every way to better matchings and a better bound, the cheapest first."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain

import numpy as np

from streaming_mpm.model.errors import StageError
from streaming_mpm.model.settings import WINDOWS
from streaming_mpm.multistage.bounds.dual_ascent import NEGLIGIBLE, DualAscent
from streaming_mpm.multistage.exact import size
from streaming_mpm.multistage.local_search import LocalSearch
from streaming_mpm.multistage.rounding import dive, follow_prices
from streaming_mpm.multistage.stream_pairs import StreamPairs
from streaming_mpm.planning.search import Search
from streaming_mpm.planning.steps import PUBLISHED, run_exact, run_mode, run_published

_SMALL, _SMALL_IF_TIMED = 3_000, 200_000
"""The most allowed pairs for which the exact program is tried."""
_CYCLES, _CYCLES_IF_TIMED = 3, 7
_WORK = 5e9
"""With no time limit, no third cycle starts once the bound has taken this much work."""
_ROUNDS = 6
_INTERVALS = 800
"""Of the bound and of local search: so many in the first cycle, and as many more in each next."""
_WORTHWHILE = 0.02
"""The bound rests while a few rounds close less than this share of the gap."""

Steps = Iterator[None]
"""Work that pauses wherever the gap may have shrunk."""


def auto(search: Search, target_gap: float | None) -> None:
    """With no target, a small stream is solved exactly, and no online mode is left unbeaten."""
    run_mode(search, "greedy")
    ascent = search.start_bound()
    search.offer(ascent.stage_optima)
    pairs = size(search.problems)
    enough = NEGLIGIBLE if pairs > _SMALL else 0.0
    for steps, default in (
        (_opening(search, ascent, pairs), enough),
        (_rivals(search), 0.0),
        (_ending(search, ascent, pairs), enough),
    ):
        for _ in chain([None], steps):
            if search.within(default if target_gap is None else target_gap):
                break


def _opening(search: Search, ascent: DualAscent, pairs: int) -> Steps:
    run_mode(search, "patient")
    yield
    yield from _cycle(search, ascent, 0)
    if pairs <= _SMALL:
        run_exact(search)
        yield
    yield from _cycle(search, ascent, 1)


def _rivals(search: Search) -> Steps:
    """The other modes and the published algorithms; one that refuses the stream is left out."""
    rivals = [partial(run_mode, search, "window", window=window) for window in WINDOWS]
    if any(stage.forecast for stage in search.stages):
        rivals.append(partial(run_mode, search, "lookahead"))
    for run in (*rivals, *(partial(run_published, search, method) for method in PUBLISHED)):
        search.poll()
        with suppress(StageError):
            run()
        yield


def _ending(search: Search, ascent: DualAscent, pairs: int) -> Steps:
    timed = search.seconds_left is not None
    for cycle in range(2, _CYCLES_IF_TIMED if timed else _CYCLES):
        if timed or ascent.work < _WORK:
            yield from _cycle(search, ascent, cycle)
    if timed and _SMALL < pairs <= _SMALL_IF_TIMED:
        run_exact(search)


def _cycle(search: Search, ascent: DualAscent, cycle: int) -> Steps:
    """Tighten the bound, round its solution, and polish. Each cycle tries harder than the last."""
    for _ in range(_ROUNDS * (cycle + 1)):
        if ascent.rounds and ascent.stalled(_WORTHWHILE * (search.best.loss - ascent.bound)):
            break
        search.begin("bound")
        ascent.tighten(search.poll)
        yield
        if ascent.rounds.bit_count() == 1 and ascent.rounds > 1:
            search.begin("rounding")
            search.offer(follow_prices(ascent, search.poll))
            yield
    search.begin("rounding")
    levels, lag = (40 * 2**cycle, 1.0) if cycle else (16, 0.0)
    search.offer(dive(ascent, levels, lag, search.poll))
    yield
    _polish(search, ascent, _INTERVALS * (cycle + 1))
    yield


def _polish(search: Search, ascent: DualAscent, intervals: int) -> None:
    search.begin("local search")
    known, matchings = ascent.relaxation.candidates, search.best.matchings
    candidates = StreamPairs(known.vertices, np.append(known.keys, known.vertices.keys(matchings)))
    local = LocalSearch(candidates, search.penalty, matchings)
    try:
        local.descend(search.poll, intervals)
    finally:
        search.offer(local.matchings)
