"""The optimum of a whole stream, as one integer program on HiGHS."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, milp

from streaming_mpm.matching.budget.search import keeps_budget, least_moved
from streaming_mpm.matching.solver import match
from streaming_mpm.model.arrays import NO_PAIRS, Floats, Pairs
from streaming_mpm.model.errors import SolverError, StageError
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.score import sequence_loss
from streaming_mpm.multistage.allowed import count_allowed
from streaming_mpm.multistage.budget_program import BudgetProgram
from streaming_mpm.multistage.program import IntegerProgram

LARGEST_SIZE = 1_000_000
"""Larger streams are refused: HiGHS takes a few gigabytes for a program of this `size`."""
_COST_BITS = 20
"""HiGHS has absolute tolerances, so costs are scaled to bring the largest just under 2^20."""
_HIGHS_TOLERANCE = 1e-6
"""This is HiGHS's default absolute gap. It may not tell apart totals that are closer."""
_PRECISION = 1e-9
"""`optimal` holds to within this share of the sum of the absolute costs that are paid."""
_OPTIMAL, _OUT_OF_TIME = 0, 1
"""These are status codes of `scipy.optimize.milp`."""


class ExactResult(NamedTuple):
    matchings: list[Pairs] | None
    """This is None if time ran out before any were found."""
    bound: float
    """No matchings have a smaller `sequence_loss`. It is -inf if nothing was proved in time."""
    optimal: bool


def size(problems: Sequence[Problem]) -> int:
    """Count the program's integer variables, which are the allowed pairs of all stages."""
    return sum(count_allowed(problem.graph) for problem in problems)


def exact(
    problems: Sequence[Problem],
    penalty: float,
    previous: Pairing | None = None,
    time_limit: float | None = None,
    max_changes: int | None = None,
) -> ExactResult:
    """Find the matchings of least `sequence_loss`, or the best within `time_limit` seconds.

    A stage that `match` refuses is refused here, in the same words. Matchings that are not
    `optimal` may exceed `max_changes`.
    """
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    pairs = size(problems)
    if pairs > LARGEST_SIZE:
        raise StageError(
            "too_large",
            f"the stream has {pairs:,} allowed pairs, and the method 'exact' takes at most "
            f"{LARGEST_SIZE:,}; use the method 'auto', or fewer stages",
        )
    counts = [match(problem.alone()).pairs.size for problem in problems]
    if pairs and max_changes is not None:
        result = _minimise_within(problems, counts, penalty, previous, max_changes, deadline)
    elif pairs:
        result = _minimise(IntegerProgram(problems, counts, penalty, previous), deadline)
    else:
        result = ExactResult([NO_PAIRS] * len(problems), 0.0, True)
    if result.matchings is None:
        return result
    loss = sequence_loss(problems, result.matchings, penalty, previous)
    return result._replace(bound=loss if result.optimal else min(loss, result.bound))


def _minimise_within(
    problems: Sequence[Problem],
    counts: Sequence[int],
    penalty: float,
    previous: Pairing | None,
    max_changes: int,
    deadline: float,
) -> ExactResult:
    """Solve with ever more witnesses, until no stage exceeds the budget without being forced to."""
    witnesses: list[list[Pairs]] = [[] for _ in problems]
    best = ExactResult(None, -math.inf, False)
    while True:
        program = BudgetProgram(problems, counts, penalty, previous, max_changes, witnesses)
        matchings, bound, optimal = _minimise(program, deadline)
        best = ExactResult(matchings or best.matchings, max(bound, best.bound), optimal)
        if matchings is None:
            return best
        is_legal = True
        for t, problem in enumerate(problems[1:], 1):
            before = problems[t - 1].pairing(matchings[t - 1])
            if not keeps_budget(problem, matchings[t], before, max_changes):
                witnesses[t].append(least_moved(problem, before).pairs)
                is_legal = False
        if is_legal or time.monotonic() >= deadline:
            return best._replace(optimal=optimal and is_legal)


def _minimise(program: IntegerProgram, deadline: float) -> ExactResult:
    """Solve the program to `_PRECISION`.

    Huge costs can scale the others down below HiGHS's tolerance. Variables that cost too much to be
    in an optimum are then fixed at 0, and the rest is rescaled and solved again.
    """
    costs = program.costs
    usable = np.ones(len(costs), np.bool_)
    lowest = sum(costs[costs < 0].tolist())
    best = ExactResult(None, -math.inf, False)
    while True:
        shift = _COST_BITS - math.frexp(np.abs(costs[usable]).max(initial=0))[1]
        scaled = np.ldexp(np.where(usable, costs, 0), shift)
        values, bound, finished = _run_highs(program, scaled, usable.astype(float), deadline)
        bound = max(best.bound, math.ldexp(bound - _HIGHS_TOLERANCE, -shift))
        if values is None or (best.matchings is not None and not finished):
            return best._replace(bound=bound)
        paid = costs[values > 0.5]
        slack = math.fsum(paid) - lowest
        precise = math.ldexp(_HIGHS_TOLERANCE, -shift) <= _PRECISION * np.abs(paid).sum()
        best = ExactResult(program.matchings(values), bound, finished and (precise or slack <= 0))
        too_costly = usable & (costs > 2 * slack) & (values <= 0.5)
        if best.optimal or not finished:
            return best
        if not too_costly.any():
            return best._replace(optimal=_is_whole(costs[usable], shift))
        usable &= ~too_costly


def _is_whole(costs: Floats, shift: int) -> bool:
    """Say whether the scaled costs lie on a grid so coarse that HiGHS tells all totals apart."""
    steps = np.ldexp(costs, shift + 16)
    return bool((steps == np.round(steps)).all())


def _run_highs(
    program: IntegerProgram, costs: Floats, upper: Floats, deadline: float
) -> tuple[Floats | None, float, bool]:
    """Return the best values found, a lower bound, and whether the search finished."""
    result = milp(
        costs,
        integrality=program.integral,
        bounds=Bounds(program.lower, upper),
        constraints=program.constraint,
        options={"mip_rel_gap": 0.0, "time_limit": max(deadline - time.monotonic(), 0.0)},
    )
    if result.status not in (_OPTIMAL, _OUT_OF_TIME):
        raise SolverError(f"HiGHS failed on the stream's integer program: {result.message}")
    bound = -math.inf if result.mip_dual_bound is None else result.mip_dual_bound
    return result.x, bound, result.status == _OPTIMAL
