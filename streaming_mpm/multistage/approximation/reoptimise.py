"""Improve a window's matchings by solving each stage again, given those on both sides of it."""

from collections.abc import Sequence

from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.solver import Warm, match
from streaming_mpm.model.arrays import NO_PAIRS, Pairs
from streaming_mpm.model.objective import stage_charges
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.multistage.approximation.result import rank


def reoptimise(
    problems: Sequence[Problem],
    matchings: list[Pairs],
    penalty: float,
    previous: Pairing | None,
    warms: Sequence[Warm],
) -> list[Pairs]:
    """Make one pass over the stages that never raises the loss. `warms` has one start for each."""
    best = rank(problems, matchings, penalty, previous)
    for t, (problem, warm) in enumerate(zip(problems, warms, strict=True)):
        before = problems[t - 1].pairing(matchings[t - 1]) if t else previous
        last = t + 1 == len(problems)
        after = NO_PAIRS if last else problems[t + 1].pairing(matchings[t + 1]).on(problem)
        discounts = Discounts(*after, stage_charges(problem, penalty).rebates(after))
        trial = matchings.copy()
        trial[t] = match(problem, before, penalty, discounts, warm).pairs
        if (tried := rank(problems, trial, penalty, previous)) < best:
            best, matchings = tried, trial
    return matchings
