"""Metric2 and Metric3 where their conditions fail: complete the shared pairs optimally."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.solver import Solution, match
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.objective import stage_charges
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.multistage.approximation.result import rank
from streaming_mpm.multistage.approximation.shared_pairs import SharedPairs

EVERY_K_UP_TO = 64
"""Each number k of shared pairs takes a solve per stage, so past this many only some are tried."""
_SEARCH_ROUNDS = 4
"""The search over k halves its step this many times. Each round tries two more values."""


def best_completion(
    shared: SharedPairs, optima: Sequence[Solution], previous: Pairing | None
) -> list[Pairs]:
    """Complete the k cheapest shared pairs for the best k. `optima` solve each stage by itself."""
    latest = list(optima)

    @cache
    def solution(k: int) -> list[Pairs]:
        pairs, before = shared.sweep.matching(k), previous
        for t, (problem, held) in enumerate(zip(shared.problems, shared.held(pairs), strict=True)):
            wanted = shared.anchor.pairing(pairs.take(held)).on(problem)
            latest[t] = _complete(problem, wanted, before, shared.penalty, latest[t])
            before = problem.pairing(latest[t].pairs)
        return [stage.pairs for stage in latest]

    @cache
    def quality(k: int) -> tuple[float, int]:
        return rank(shared.problems, solution(k), shared.penalty, previous)

    return solution(_search(quality, shared.most))


def _search(quality: Callable[[int], tuple[float, int]], most: int) -> int:
    """Return the best k of all, or of a coarse grid that is then refined around its best."""
    if most <= EVERY_K_UP_TO:
        return min(range(most + 1), key=quality)
    best = min((most * quarter // 4 for quarter in range(5)), key=quality)
    for halvings in range(_SEARCH_ROUNDS):
        step = most >> (3 + halvings)
        best = min(best, max(best - step, 0), min(best + step, most), key=quality)
    return best


def _complete(
    problem: Problem, wanted: Pairs, before: Pairing | None, penalty: float, other: Solution
) -> Solution:
    """Find the best matching that has the wanted pairs. `other` is any legal answer to the stage.

    If pinning them all would cost the stage a pair, or get it refused, they are only discounted.
    """
    pins, has_room = problem.rules.pins, problem.capacities() > problem.pin_counts()
    wanted = wanted.take(has_room[wanted.rows] & has_room[wanted.cols + problem.col_offset])
    both = Pairs(*map(np.concatenate, zip(pins, wanted, strict=True))).sorted()
    pinned = replace(problem, rules=problem.rules._replace(pins=both))
    with suppress(StageError):
        solution = match(pinned, before, penalty, warm=other.warm)
        if problem.coverage == "optional" or solution.pairs.size == other.pairs.size:
            return solution
    discounts = Discounts(*wanted, stage_charges(problem, penalty).rebates(wanted))
    return match(problem, before, penalty, discounts, other.warm)
