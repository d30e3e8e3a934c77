"""The method `auto`: every way to better matchings and a better bound, the cheapest first."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from streaming_mpm.model.errors import StageError
from streaming_mpm.multistage.bounds.prover import NEGLIGIBLE, Prover
from streaming_mpm.multistage.candidates import Candidates
from streaming_mpm.multistage.exact import size
from streaming_mpm.multistage.local_search import LocalSearch
from streaming_mpm.multistage.rounding import dive, follow_prices
from streaming_mpm.planning.search import Search
from streaming_mpm.planning.steps import PUBLISHED, run_exact, run_mode, run_published

_SMALL, _SMALL_IF_TIMED = 3_000, 200_000
"""The most allowed pairs for which the exact program is tried."""
_CYCLES, _CYCLES_IF_TIMED = 4, 8
_WORK = 1e10
"""With no time limit, no cycle starts once the bound has taken this much work."""
_ROUNDS_PER_CYCLE = 4
_FIRST_LEVELS = 10
_INTERVALS = 1000
"""Local search tries this many in the first cycle, and as many more in each later one."""


def auto(search: Search, target_gap: float | None) -> None:
    run_mode(search, "greedy")
    prover = search.start_bound()
    search.offer(prover.afresh)
    pairs = size(search.problems)
    for settled in _steps(search, prover, pairs):
        # By default, a small stream is solved exactly, and no online mode is left unbeaten.
        negligible = NEGLIGIBLE if settled and pairs > _SMALL else 0.0
        if search.within(negligible if target_gap is None else target_gap):
            return


def _steps(search: Search, prover: Prover, pairs: int) -> Iterator[bool]:
    """Pauses after each step, and says whether the online modes have had their turn."""
    timed = search.seconds_left is not None
    yield False
    yield from (False for _ in _cycle(search, prover, 0))
    yield from (False for _ in _rivals(search))
    yield True
    if pairs <= _SMALL:
        run_exact(search)
        yield True
    for cycle in range(1, _CYCLES_IF_TIMED if timed else _CYCLES):
        if timed or prover.work < _WORK:
            yield from (True for _ in _cycle(search, prover, cycle))
    if timed and _SMALL < pairs <= _SMALL_IF_TIMED:
        run_exact(search)


def _cycle(search: Search, prover: Prover, cycle: int) -> Iterator[None]:
    """Tighten the bound, round its solution, and polish. Each cycle tries harder than the last."""
    for _ in range(_ROUNDS_PER_CYCLE * (cycle + 1)):
        if prover.rounds and prover.stalled:
            break
        search.begin("bound")
        prover.tighten(search.poll)
        if not cycle and prover.rounds % 2 == 0:
            search.begin("rounding")
            search.offer(follow_prices(prover, search.poll))
        yield
    search.begin("rounding")
    search.offer(dive(prover, _FIRST_LEVELS * 2**cycle, search.poll))
    yield
    _polish(search, prover, _INTERVALS * (cycle + 1))
    yield


def _rivals(search: Search) -> Iterator[None]:
    """The online modes and the published algorithms; one that refuses the stream is left out."""
    modes = [("patient", 2), ("window", 2), ("window", 3)]
    if any(stage.forecast for stage in search.stages):
        modes.append(("lookahead", 2))
    for mode, window in modes:
        with suppress(StageError):
            run_mode(search, mode, window=window)
        yield
    for method in PUBLISHED:
        search.poll()
        with suppress(StageError):
            run_published(search, method)
        yield


def _polish(search: Search, prover: Prover, intervals: int) -> None:
    search.begin("local search")
    known, matchings = prover.relaxation.candidates, search.best.matchings
    candidates = Candidates(known.vertices, np.append(known.keys, known.vertices.keys(matchings)))
    local = LocalSearch(candidates, search.penalty, matchings)
    try:
        local.descend(search.poll, intervals)
    finally:
        search.offer(local.matchings)
