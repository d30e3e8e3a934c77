"""Find a good matching within a budget of changes, and say how good it is."""

import heapq
import math
from dataclasses import replace
from itertools import count

import numpy as np

from streaming_mpm.matching.budget.core import cut_core
from streaming_mpm.matching.budget.relaxation import Candidate, PricedStage, Relaxation, Relaxed
from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts
from streaming_mpm.matching.solver import Solution, check_sum
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.graphs import MatrixGraph
from streaming_mpm.model.objective import transition
from streaming_mpm.model.problem import Pairing, Problem

SOLVES = 150
"""Branch and bound starts no node after this many solves. More prove more answers optimal, and make
the slowest stages slower. On other seeds of the `budget` benchmark, 30 solves left a mean distance
from the optimum of up to 0.4%, and 100 under 0.01%."""
_PRECISION = 1e-9
"""A loss that is within this share of its bound counts as optimal."""


def within_budget(
    free: Solution,
    max_changes: int | None,
    problem: Problem,
    previous: Pairing | None,
    penalty: float,
    discounts: Discounts = NO_DISCOUNTS,
) -> tuple[Solution, float | None]:
    """Bring `free`, which `match` gave for the last four arguments, within `max_changes`.

    If the stage forces more changes, the fewest that it allows are the budget. The result is never
    worse than any matching with as few changes as possible. It depends on no clock.

    Returns `free` with pairs and costs that keep to the budget, and a ratio within which their
    value is of the best that do, or None if none is proved.
    """
    if max_changes is None or transition(problem, free.pairs, previous, 0.0)[0] <= max_changes:
        return free, 1
    previous = problem.in_force(previous)
    assert previous is not None
    stage = PricedStage.after(previous, problem, penalty, discounts)
    optimum, least = stage.scored(free.pairs, free.costs), stage.least_moved()
    if optimum.changes == least.changes:
        return free, 1
    relaxation = Relaxation(max(max_changes, least.changes), least, free.warm)
    root = relaxation.relax(stage, [least, optimum])
    best, bound = relaxation.incumbent, root.bound
    if root.excess.size:
        best, bound = _search_core(stage, relaxation.budget, best, root)
    costs = problem.graph.at(*best.pairs)
    check_sum(costs)
    ratio = _ratio(best.loss, bound, abs(best.loss) or abs(optimum.loss), problem.maximise)
    return replace(free, pairs=best.pairs, costs=costs, tally=None), ratio


def allowed_changes(problem: Problem, previous: Pairing | None, max_changes: int) -> int:
    """Return `max_changes`, or the fewest changes that the stage allows if that is more."""
    previous = problem.in_force(previous)
    if previous is None:
        return max_changes
    return max(max_changes, least_moved(problem, previous).changes)


def least_moved(problem: Problem, previous: Pairing) -> Candidate:
    """Return some matching with the fewest changes from `previous` that the stage allows."""
    return PricedStage.after(previous, problem, 0.0, NO_DISCOUNTS).least_moved()


def keeps_budget(
    problem: Problem, pairs: Pairs, previous: Pairing | None, max_changes: int
) -> bool:
    changes = transition(problem, pairs, previous, 0.0)[0]
    return changes <= max_changes or changes <= allowed_changes(problem, previous, max_changes)


def _ratio(loss: float, bound: float, size: float, maximise: bool) -> float | None:
    """Return loss ÷ bound, unless their signs leave it without meaning."""
    if loss - bound <= _PRECISION * size:
        return 1
    return loss / bound if (loss < 0 if maximise else bound > 0) else None


def _search_core(
    stage: PricedStage, budget: int, best: Candidate, root: Relaxed
) -> tuple[Candidate, float]:
    """Improve on `best` in a core. Return the result, and a bound for the whole stage."""
    nearest = sorted(root.found, key=lambda point: abs(point.changes - budget))
    core, pairs = cut_core(stage, best.pairs, [point.pairs for point in nearest])
    start = core.stage.scored(pairs)
    relaxation = Relaxation(start.changes + budget - best.changes, start)
    bound = _branch_and_bound(relaxation, core.stage, root.found if core.is_whole else [start])
    found = stage.scored(core.expanded(relaxation.incumbent.pairs))
    bound = max(bound, root.bound) if core.is_whole else root.bound
    return found if found.loss < best.loss else best, bound


def _branch_and_bound(relaxation: Relaxation, stage: PricedStage, known: list[Candidate]) -> float:
    """Search for better incumbents, lowest bound first, and return a bound on the best loss."""
    order, closed = count(), math.inf
    nodes = [(-math.inf, next(order), stage, known)]
    while nodes and relaxation.solves < SOLVES and nodes[0][0] < relaxation.incumbent.loss:
        _, _, stage, known = heapq.heappop(nodes)
        bound, found, excess = relaxation.relax(stage, known)
        if not excess.size:
            closed = min(closed, bound)
            continue
        row, col = _branching_pair(stage, excess)
        has_it = [bool(((p.pairs.rows == row) & (p.pairs.cols == col)).any()) for p in found]
        for wanted, problem in enumerate(_branches(stage.problem, row, col)):
            inherited = [point for point, has in zip(found, has_it, strict=True) if has == wanted]
            heapq.heappush(nodes, (bound, next(order), stage._replace(problem=problem), inherited))
    return min(closed, nodes[0][0]) if nodes else closed


def _branching_pair(stage: PricedStage, excess: Pairs) -> tuple[int, int]:
    """Return a pair of the trail, one that is in force if there is any."""
    first = int(excess.within(stage.current, len(stage.problem.right)).argmax())
    return int(excess.rows[first]), int(excess.cols[first])


def _branches(problem: Problem, row: int, col: int) -> tuple[Problem, Problem]:
    """Return the stage with the pair forbidden, and the stage with it pinned."""
    matrix = problem.graph.dense().copy()
    matrix[row, col] = np.inf
    if not problem.two_sided:
        matrix[col, row] = np.inf
    pins = problem.rules.pins.joined(Pairs(np.array([row]), np.array([col])))
    return (
        replace(problem, graph=MatrixGraph(matrix, problem.two_sided)),
        replace(problem, rules=problem.rules._replace(pins=pins)),
    )
