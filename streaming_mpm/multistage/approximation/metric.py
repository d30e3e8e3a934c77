"""The procedure that Metric2 and Metric3 share. They differ only in their spans."""

import math
from collections.abc import Sequence

import numpy as np

from streaming_mpm.matching.solver import Solution, match
from streaming_mpm.model.arrays import NONE
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.multistage.approximation.completion import best_completion
from streaming_mpm.multistage.approximation.overlay import has_negative_costs
from streaming_mpm.multistage.approximation.priced_pairs import priced_completion
from streaming_mpm.multistage.approximation.result import Approximation, Proposals, require
from streaming_mpm.multistage.approximation.shared_pairs import SharedPairs
from streaming_mpm.multistage.approximation.shortcuts import Scores, Shortcuts

RATIO = 3
"""The paper proves this approximation ratio for both algorithms."""
MOST_FOR_SHORTCUTS = 20_000
"""Shortcuts for every k are slow past this many vertices, which only a sparse stage has."""
MOST_FOR_EVERY_K = 128
"""With more vertices, two-sided stages that fail the paper's conditions skip its sweep over k."""


def metric2(problems: Sequence[Problem], penalty: float) -> Approximation:
    """Solve two stages for a total of at most 3c* + D*, where the paper's conditions hold."""
    require("metric2", problems, maximise=False, stages=2)
    return metric_proposals(problems, penalty, None).best(problems, penalty)


def metric3(problems: Sequence[Problem], penalty: float) -> Approximation:
    """Solve three stages for a total of at most 3c* + 2D*, where the paper's conditions hold."""
    require("metric3", problems, maximise=False, stages=3)
    return metric_proposals(problems, penalty, None).best(problems, penalty)


def metric_proposals(
    problems: Sequence[Problem], penalty: float, previous: Pairing | None
) -> Proposals:
    """Propose the paper's best solution S^k, counting the changes from `previous`.

    Where the paper's conditions fail, propose optimal completions instead, with no ratio.
    """
    anchor = problems[1]
    is_large = sum(anchor.graph.shape) > MOST_FOR_EVERY_K
    if is_large and all(problem.two_sided for problem in problems) and not _may_fit(problems):
        return Proposals([priced_completion(problems, penalty, previous)])
    shared = SharedPairs(problems, penalty)
    optima = _own_optima(problems, previous)
    is_perfect = all(2 * optimum.pairs.size == shared.vertices for optimum in optima)
    if is_perfect and _may_fit(problems):
        shortcuts = Shortcuts(shared, [optimum.pairs for optimum in optima])
        scores = shortcuts.scores(previous)
        if scores is not None:
            changes = scores.changes + scores.entering
            k = int(np.lexsort((changes, scores.cost + shared.per_change * changes))[0])
            return Proposals(
                [shortcuts.solution(k)], RATIO, _limit(scores, optima, shared.per_change)
            )
    return Proposals([best_completion(shared, optima, previous)])


def _own_optima(problems: Sequence[Problem], previous: Pairing | None) -> list[Solution]:
    """Find each stage's cheapest matching (step 2). A tie goes to the pairs of the stage before."""
    optima: list[Solution] = []
    for problem in problems:
        optima.append(match(problem.alone(), previous, warm=optima[-1].warm if optima else None))
        previous = problem.pairing(optima[-1].pairs)
    return optima


def _may_fit(problems: Sequence[Problem]) -> bool:
    """Check the paper's conditions, short of finding the perfect matchings that it needs.

    Between such matchings, as many pairs are given up as are new, so either `charge` will do.
    """
    anchor = problems[1]
    n_rows, n_cols = anchor.graph.shape
    return (
        anchor.col_offset + n_cols <= MOST_FOR_SHORTCUTS
        and n_rows == n_cols
        and all(
            problem.coverage != "optional"
            and not problem.rules.has_pins_or_capacities
            and not problem.has_own_transition
            and problem.two_sided == anchor.two_sided
            and _same_members(anchor.left, problem.left)
            and _same_members(anchor.right, problem.right)
            and not has_negative_costs(problem)
            for problem in problems
        )
    )


def _same_members(these: Ids, those: Ids) -> bool:
    old_to_new = these.old_to_new(those)
    return len(these) == len(those) and (old_to_new is None or NONE not in old_to_new)


def _limit(scores: Scores, optima: Sequence[Solution], per_change: float) -> float:
    """A loss that is within the ratio: the best S^k's, or `RATIO` times a lower bound.

    A solution that holds k pairs through a transition changes all others at every transition.
    What it pays besides is at least the stages' own optima, and at least the weight of the k
    cheapest shared pairs (the paper's equation 4).
    """
    own = math.fsum(float(optimum.costs.sum()) for optimum in optima)
    changes = (len(optima) - 1) * (optima[0].pairs.size - np.arange(len(scores.cost)))
    bound = (np.maximum(own, scores.weight) + per_change * changes).min()
    return float(max((scores.cost + per_change * scores.changes).min(), RATIO * bound))
