"""Choose the pairs to hold by the stages' own duals, on large two-sided stages.

Holding a pair saves a penalty at each transition, and costs at least its slacks in those stages.
The matching that gains most by that measure is held. It takes the place of the sweep over every k,
whose time grows as n² and more, where that sweep would establish no ratio anyway.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.solver import Solution, match
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs, distinct
from streaming_mpm.model.graphs import EdgeGraph, Edges
from streaming_mpm.model.objective import row_penalties, stage_charges
from streaming_mpm.model.problem import Pairing, Problem, Rules
from streaming_mpm.multistage.approximation.overlay import costs_in
from streaming_mpm.multistage.approximation.shared_pairs import held_in, span_weights

_LISTED = 12
"""Each vertex of the smaller side offers this many pairs of least slack in each stage. More find
savings further away, and take longer."""
_CREDIT = 1.5
"""A held pair is credited this many penalties for each transition, since it tends to outlast the
window. On the buses and on random walks, totals were lowest between 1 and 2."""


def priced_completion(
    problems: Sequence[Problem], penalty: float, previous: Pairing | None
) -> list[Pairs]:
    """Solve each stage in turn, with the penalty off the pairs that are to be held on from it."""
    anchor, optima = problems[1], [match(problems[0], previous, penalty)]
    for before, problem in pairwise(problems):
        ties = before.pairing(optima[-1].pairs)
        optima.append(match(problem.alone(), ties, warm=optima[-1].warm))
    stages = list(zip(problems, optima, strict=True))
    pairs = _union(anchor, [problem.pairing(_offered(problem, best)) for problem, best in stages])
    with np.errstate(over="ignore", invalid="ignore"):
        slacks = [_slacks(problem, best, anchor, pairs) for problem, best in stages]
    penalties = row_penalties(anchor, penalty)[pairs.rows]
    if (in_force := problems[0].in_force(previous)) is not None:
        slacks[0] -= penalties * pairs.within(in_force.on(anchor), len(anchor.right))
    weights = span_weights(slacks, _CREDIT * penalties)
    losses = weights.min(axis=0) - _CREDIT * penalties * (len(problems) - 1)
    chosen, matchings = _best_to_hold(anchor, pairs, losses), []
    held = held_in(weights[:, chosen])
    held_on = [now & later for now, later in pairwise(held)] + [np.zeros_like(held[0])]
    for (problem, best), is_wanted in zip(stages, held_on, strict=True):
        wanted = anchor.pairing(pairs.take(chosen[is_wanted])).on(problem)
        discounts = Discounts(*wanted, stage_charges(problem, penalty).rebates(wanted))
        matchings.append(match(problem, previous, penalty, discounts, best.warm).pairs)
        previous = problem.pairing(matchings[-1])
    return matchings


def _offered(problem: Problem, best: Solution) -> Pairs:
    """Return the optimal pairs, and those of least slack at each task or, if fewer, each worker."""
    n_rows, n_cols = problem.graph.shape
    by_row = n_rows <= n_cols and problem.rules.capacities is None
    graph = problem.graph if by_row else transposed(problem.graph)
    found = cheapest(graph, best.col_duals if by_row else best.row_duals, _LISTED).cols
    ends = np.nonzero(found != NONE)[0], found[found != NONE]
    return Pairs(*map(np.append, best.pairs, ends if by_row else ends[::-1]))


def _union(anchor: Problem, pairings: Sequence[Pairing]) -> Pairs:
    """Return the distinct pairs whose ends are in `anchor`, sorted."""
    n_cols, listed = len(anchor.right), (pairing.on(anchor) for pairing in pairings)
    return Pairs(*np.divmod(distinct(*(rows * n_cols + cols for rows, cols in listed)), n_cols))


def _slacks(problem: Problem, best: Solution, anchor: Problem, pairs: Pairs) -> Floats:
    """Return the slacks of the anchor's pairs in a stage, with inf for those that it lacks."""
    rows, cols = anchor.pairing(pairs).remapped(problem)
    duals: Floats = np.append(best.row_duals, 0.0)[rows] + np.append(best.col_duals, 0.0)[cols]
    return costs_in(problem, anchor, *pairs) - duals


def _best_to_hold(anchor: Problem, pairs: Pairs, losses: Floats) -> Ints:
    """Return the indices of the pairs that form a matching of the least total loss."""
    useful = np.flatnonzero(losses < 0)
    graph = EdgeGraph.from_sorted(Edges(*pairs, losses).take(useful), anchor.graph.shape, True)
    rules = Rules(capacities=anchor.rules.capacities)
    best = match(Problem(anchor.left, anchor.right, graph, "optional", rules=rules))
    return useful[graph.slots(*best.pairs)]
