"""The method `auto`, which tries each way to a better plan or bound, the quickest first."""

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
"""The exact program is tried on at most this many allowed pairs, without and with a time limit. Its
running time is unpredictable, so it gets the larger streams only when it can be stopped."""
_CYCLES, _CYCLES_IF_TIMED = 3, 7
"""At most this many cycles are run, without and with a time limit. Each takes longer than the last.
"""
_WORK = 5e9
"""With no time limit, no third cycle starts once `DualAscent.work` has passed this. Counting work
instead of seconds keeps the result the same on every run."""
_ROUNDS = 6
"""The bound gets this many rounds in the first cycle, and this many more in each later one."""
_INTERVALS = 800
"""Local search tries this many intervals in the first cycle, and this many more in each later one.
Like `_ROUNDS`, it trades time for a smaller gap."""
_WORTHWHILE = 0.02
"""A cycle stops tightening the bound once its last few rounds closed less than this share of the
gap."""

Steps = Iterator[None]
"""This is a generator that yields whenever the gap may have shrunk, so that its caller can stop it.
"""


def auto(search: Search, target_gap: float | None) -> None:
    """Improve the search until its gap is at most `target_gap`, or nothing is left to try.

    With no target, a small stream is solved exactly, and the plan is as good as every online
    mode's.
    """
    run_mode(search, "greedy")
    ascent = search.start_bound()
    search.offer(ascent.stage_optima)
    pairs = size(search.problems)
    enough = NEGLIGIBLE if pairs > _SMALL else 0.0
    for steps, default in (
        (_first_cycles(search, ascent, pairs), enough),
        (_other_methods(search), 0.0),
        (_later_cycles(search, ascent, pairs), enough),
    ):
        for _ in chain([None], steps):
            if search.within(default if target_gap is None else target_gap):
                break


def _first_cycles(search: Search, ascent: DualAscent, pairs: int) -> Steps:
    run_mode(search, "patient")
    yield
    yield from _cycle(search, ascent, 0)
    if pairs <= _SMALL:
        run_exact(search)
        yield
    yield from _cycle(search, ascent, 1)


def _other_methods(search: Search) -> Steps:
    """Run the other modes and the published algorithms, skipping any that refuses the stream."""
    modes = [partial(run_mode, search, "window", window=window) for window in WINDOWS]
    if any(stage.forecast for stage in search.stages):
        modes.append(partial(run_mode, search, "lookahead"))
    for run in (*modes, *(partial(run_published, search, method) for method in PUBLISHED)):
        search.poll()
        with suppress(StageError):
            run()
        yield


def _later_cycles(search: Search, ascent: DualAscent, pairs: int) -> Steps:
    timed = search.seconds_left is not None
    for cycle in range(2, _CYCLES_IF_TIMED if timed else _CYCLES):
        if timed or ascent.work < _WORK:
            yield from _cycle(search, ascent, cycle)
    if timed and _SMALL < pairs <= _SMALL_IF_TIMED:
        run_exact(search)


def _cycle(search: Search, ascent: DualAscent, cycle: int) -> Steps:
    """Tighten the bound, round its solution, and run local search, harder in each later cycle."""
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
    _search_locally(search, ascent, _INTERVALS * (cycle + 1))
    yield


def _search_locally(search: Search, ascent: DualAscent, intervals: int) -> None:
    search.begin("local search")
    known, matchings = ascent.relaxation.candidates, search.best.matchings
    candidates = StreamPairs(known.vertices, np.append(known.keys, known.vertices.keys(matchings)))
    local = LocalSearch(candidates, search.penalty, matchings)
    try:
        local.descend(search.poll, intervals)
    finally:
        search.offer(local.matchings)
