"""Improve a window's matchings by solving each stage again, given those on both sides of it."""

from collections.abc import Sequence

import numpy as np

from streaming_mpm.matching.budget.search import keeps_budget, within_budget
from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts
from streaming_mpm.matching.solver import Warm, match
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.objective import onward, refunds, with_surcharges
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.multistage.approximation.result import rank
from streaming_mpm.multistage.polling import Poll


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
        discounts = NO_DISCOUNTS
        if t + 1 < len(problems):
            after = problems[t + 1].pairing(matchings[t + 1])
            problem, discounts = _looking_on(problem, matchings[t], problems[t + 1], after, penalty)
        trial = matchings.copy()
        trial[t] = match(problem, before, penalty, discounts, warm).pairs
        if (tried := rank(problems, trial, penalty, previous)) < best:
            best, matchings = tried, trial
    return matchings


def repair_to_budget(
    problems: Sequence[Problem],
    matchings: Sequence[Pairs],
    penalty: float,
    previous: Pairing | None,
    max_changes: int | None,
    poll: Poll = lambda: None,
) -> list[Pairs]:
    """Make one pass over the stages, solving again each that exceeds `max_changes`."""
    repaired, warm = list(matchings), None
    for t, problem in enumerate(problems):
        before = problems[t - 1].pairing(repaired[t - 1]) if t else previous
        if max_changes is None or keeps_budget(problem, repaired[t], before, max_changes):
            continue
        poll()
        discounts = NO_DISCOUNTS
        if t + 1 < len(problems):
            after = problems[t + 1].pairing(repaired[t + 1])
            problem, discounts = _looking_on(problem, repaired[t], problems[t + 1], after, penalty)
        free = match(problem, before, penalty, discounts, warm)
        best, _ = within_budget(free, max_changes, problem, before, penalty, discounts)
        repaired[t], warm = best.pairs, best.warm
    return repaired


def _looking_on(
    problem: Problem, chosen: Pairs, following: Problem, after: Pairing, penalty: float
) -> tuple[Problem, Discounts]:
    """Price the transition to the matching `after` into a stage.

    Under `reassignments`, a pair that is not `chosen` pays its stake even if its task leaves. That
    overstates only the alternatives, so none is preferred unless it is truly better.
    """
    ahead, kept = onward(problem, following, penalty), after.on(problem)
    discounts = Discounts(*kept, ahead.rebates(kept))
    if not ahead.is_staked:
        return problem, discounts
    spared = refunds(problem, chosen, ahead.rebate, ahead.col_stays)
    return with_surcharges(problem, ahead.rebate), Discounts._make(
        map(np.append, discounts, spared)
    )
