"""The MAX combiners (Bampis, Escoffier, Lampis and Paschos, Theorem 8).

A candidate cuts the stream into runs. Each run takes one matching throughout: the best of its lead
stage, once every pair has been credited the penalty for each other stage of the run that allows it.
That matching's credited profit is at least what an optimal solution earns in the lead stage and in
the run's transitions (Lemma 9). Between them the candidates cover every stage and transition
`cover` times, so the best of them has `cover` ÷ their number of the optimum.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.solver import match
from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.multistage.approximation.overlay import has_negative_costs, overlay
from streaming_mpm.multistage.approximation.result import Approximation, Proposals, require


class _Run(NamedTuple):
    first: int
    lead: int
    last: int


class _Answer(NamedTuple):
    matchings: list[Pairs]
    credited: float
    """The lead's matching's profit, with its credits."""


def max_combiner(problems: Sequence[Problem], penalty: float) -> Approximation:
    """Within 2/3 of the optimum for two stages, 3/5 for three, and 1/2 for more."""
    require("max-combiner", problems, maximise=True)
    return combiner_proposals(problems, penalty, None).best(problems, penalty)


def combiner_proposals(
    problems: Sequence[Problem], penalty: float, previous: Pairing | None
) -> Proposals:
    """The theorem's candidates. `previous` only decides between tied matchings."""
    cuts, cover = _cuts(len(problems))
    losing = any(has_negative_costs(p) or p.rules.unmatched_cost for p in problems)

    @cache
    def answer(run: _Run) -> _Answer:
        stages = problems[run.first : run.last + 1]
        lead = problems[run.lead]
        best = match(_credited(lead, stages, penalty), previous)
        held = lead.pairing(best.pairs)
        matchings = [
            best.pairs if t == run.lead else _follow(held, stage, penalty, losing)
            for t, stage in enumerate(stages, run.first)
        ]
        return _Answer(matchings, -math.fsum(best.costs))

    candidates = [[pairs for run in cut for pairs in answer(run).matchings] for cut in cuts]
    if losing:
        return Proposals(candidates)
    mean = math.fsum(answer(run).credited for cut in cuts for run in cut) / len(cuts)
    return Proposals(candidates, cover / len(cuts), -mean)


def _cuts(stages: int) -> tuple[list[list[_Run]], int]:
    """The paper's S1, S2, …, and their `cover`."""
    if stages < 2:
        return [_in_twos(0, stages)], 1
    alone = [_Run(t, t, t) for t in range(3)]
    cuts = [_in_twos(0, stages), [alone[0], *_in_twos(1, stages)]]
    if stages == 2:
        return [*cuts, [_Run(0, 1, 1)]], 2
    if stages == 3:
        return [*cuts, [alone[0], _Run(1, 2, 2)], [_Run(0, 1, 1), alone[2]], [_Run(0, 1, 2)]], 3
    return cuts, 1


def _in_twos(first: int, stages: int) -> list[_Run]:
    return [_Run(t, t, min(t + 1, stages - 1)) for t in range(first, stages, 2)]


def _credited(lead: Problem, run: Sequence[Problem], penalty: float) -> Problem:
    """The paper's G'. `run` includes the lead."""

    def credit(costs: list[Floats]) -> Floats:
        others = np.isfinite(costs).sum(axis=0) - 1
        credited: Floats = costs[run.index(lead)] - penalty * others
        return credited

    return lead if len(run) == 1 else replace(lead, graph=overlay(lead, run, credit))


def _follow(held: Pairing, problem: Problem, penalty: float, losing: bool) -> Pairs:
    """The held pairs that a stage allows or, outside the paper's setting, its best given them."""
    pins, capacities, _ = problem.rules
    pairs = held.on(problem)
    crowded = len(np.unique(pairs.rows)) < pairs.size
    if losing or crowded or problem.coverage != "optional" or pins.size or capacities is not None:
        return match(problem, held, penalty).pairs
    return pairs.take(problem.graph.at(*pairs) < np.inf).sorted()
