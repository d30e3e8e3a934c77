"""The MAX combiners (Bampis, Escoffier, Lampis and Paschos, Theorem 8).

A candidate cuts the stream into segments. Each segment takes one matching throughout: the best of
its lead stage, once every pair has been credited the penalty for each other stage of the segment
that allows it. That matching's credited profit is at least what an optimal solution earns in the
lead stage and in the segment's transitions (Lemma 9). Between them the candidates cover every stage
and transition `cover` times, so the best of them has `cover` ÷ their number of the optimum.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.solver import match
from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.objective import typical_penalty, unmatched_costs
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.multistage.approximation.overlay import has_negative_costs, overlay
from streaming_mpm.multistage.approximation.result import Approximation, Proposals, require


class _Segment(NamedTuple):
    """The stages from `first` to `last`, both included, which copy the matching of `lead`."""

    first: int
    lead: int
    last: int


class _SegmentPlan(NamedTuple):
    matchings: list[Pairs]
    credited: float
    """This is the profit of the lead stage's matching, with its credits."""


def max_combiner(problems: Sequence[Problem], penalty: float) -> Approximation:
    """Earn at least 2/3 of the optimum for two stages, 3/5 for three, and 1/2 for more."""
    require("max-combiner", problems, maximise=True)
    return combiner_proposals(problems, penalty, None).best(problems, penalty)


def combiner_proposals(
    problems: Sequence[Problem], penalty: float, previous: Pairing | None
) -> Proposals:
    """Build the theorem's candidates. `previous` only decides between tied matchings."""
    cuts, cover = _cuts(len(problems))
    is_unproved = not all(map(_fits_the_paper, problems))

    @cache
    def answer(segment: _Segment) -> _SegmentPlan:
        stages = problems[segment.first : segment.last + 1]
        lead = problems[segment.lead]
        best = match(_credited(lead, stages, penalty).alone(), previous)
        held = lead.pairing(best.pairs)
        matchings = [
            best.pairs if t == segment.lead else _follow(held, stage, penalty, is_unproved)
            for t, stage in enumerate(stages, segment.first)
        ]
        return _SegmentPlan(matchings, -math.fsum(best.costs))

    candidates = [[pairs for segment in cut for pairs in answer(segment).matchings] for cut in cuts]
    if is_unproved:
        return Proposals(candidates)
    mean = math.fsum(answer(segment).credited for cut in cuts for segment in cut) / len(cuts)
    return Proposals(candidates, cover / len(cuts), -mean)


def _fits_the_paper(problem: Problem) -> bool:
    """Check that nothing can make a loss, and that every kept pair earns the one penalty."""
    has_losses = has_negative_costs(problem) or any(map(np.any, unmatched_costs(problem)))
    return not has_losses and not problem.has_own_transition


def _cuts(stages: int) -> tuple[list[list[_Segment]], int]:
    """Return the segments of the paper's candidates S1, S2, …, and their `cover`."""
    if stages < 2:
        return [_in_twos(0, stages)], 1
    alone = [_Segment(t, t, t) for t in range(3)]
    cuts = [_in_twos(0, stages), [alone[0], *_in_twos(1, stages)]]
    if stages == 2:
        return [*cuts, [_Segment(0, 1, 1)]], 2
    if stages == 3:
        return [
            *cuts,
            [alone[0], _Segment(1, 2, 2)],
            [_Segment(0, 1, 1), alone[2]],
            [_Segment(0, 1, 2)],
        ], 3
    return cuts, 1


def _in_twos(first: int, stages: int) -> list[_Segment]:
    return [_Segment(t, t, min(t + 1, stages - 1)) for t in range(first, stages, 2)]


def _credited(lead: Problem, segment: Sequence[Problem], penalty: float) -> Problem:
    """Build the paper's graph G' for a segment, which includes its lead."""

    def credit(costs: list[Floats]) -> Floats:
        others = np.isfinite(costs).sum(axis=0) - 1
        credited: Floats = costs[segment.index(lead)] - typical_penalty(lead, penalty) * others
        return credited

    return lead if len(segment) == 1 else replace(lead, graph=overlay(lead, segment, credit))


def _follow(held: Pairing, problem: Problem, penalty: float, is_unproved: bool) -> Pairs:
    """Keep the held pairs that a stage allows. Outside the paper's setting, solve the stage."""
    pairs = held.on(problem)
    is_ruled = problem.rules.has_pins_or_capacities or len(np.unique(pairs.rows)) < pairs.size
    if is_unproved or is_ruled or problem.coverage != "optional":
        return match(problem, held, penalty).pairs
    return pairs.take(problem.graph.at(*pairs) < np.inf).sorted()
