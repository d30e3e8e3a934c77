"""Say what one pair would cost a stage: the question "why not this one?"."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streaming_mpm.matching.budget.search import allowed_changes, keeps_budget, within_budget
from streaming_mpm.matching.solver import Solution, Warm, match
from streaming_mpm.matching.trails import trails_between
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.ids import Id
from streaming_mpm.model.objective import signed, transition
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.score import score_stage
from streaming_mpm.model.settings import Settings


@dataclass(frozen=True)
class Explanation:
    """What it takes to have one pair in a stage's matching, as `Engine.explain` gives it.

    Attributes
    ----------
    extra : float
        What forcing the pair adds to the stage's greedy optimum, penalties included. Under "max" it
        is the profit that is lost. It is never negative, and is inf if the pair cannot be had.
    added, removed : list of tuple
        The pairs that turn that optimum into the best matching that has the pair.
    obstacle : {"forbidden", "capacity", "pins", "coverage", "max_changes"} or None
        Why the pair cannot be had: it has no cost, its worker's capacity is 0, pins fill one of its
        ends, it would leave fewer pairs than are possible, or it takes too many changes.
    exact : bool
        It is False only under `max_changes`, if either matching is not proved to be the best.

    Examples
    --------
    >>> from streaming_mpm import Engine, Stage
    >>> Engine(penalty=1).explain(Stage.from_matrix([[1, 4], [3, None]]), (0, 0))
    Explanation(extra=inf, added=[], removed=[], obstacle='coverage', exact=True)
    """

    extra: float
    added: list[tuple[Id, Id]]
    removed: list[tuple[Id, Id]]
    obstacle: str | None = None
    exact: bool = True


def explain(
    problem: Problem, pair: Pairs, previous: Pairing | None, settings: Settings, warm: Warm | None
) -> Explanation:
    """Compare the stage's optimum with the best matching that has `pair`, a list of one."""
    penalty, budget = settings.penalty, settings.max_changes
    free = match(problem, previous, penalty, warm=warm, follow_deltas=True)
    best, ratio = within_budget(free, budget, problem, previous, penalty)
    if pair.within(best.pairs, len(problem.right)).all():
        return Explanation(0.0, [], [], exact=ratio == 1)
    if obstacle := _rule_against(problem, pair):
        return Explanation(math.inf, [], [], obstacle)
    rules = problem.rules._replace(pins=problem.rules.pins.joined(pair))
    coverage = "full" if problem.coverage == "strict" else problem.coverage
    pinned = replace(problem, rules=rules, coverage=coverage)
    forced = match(pinned, previous, penalty, warm=free.warm)
    if coverage == "full" and forced.pairs.size < best.pairs.size:
        return Explanation(math.inf, [], [], "coverage")
    if budget is None or (best is free and keeps_budget(problem, forced.pairs, previous, budget)):
        pairs = _own_trail(problem, best.pairs, forced.pairs, pair)
        if budget is None or keeps_budget(problem, pairs, previous, budget):
            return _difference(problem, best, pairs, previous, penalty)
    budget = allowed_changes(problem, previous, budget)
    forced, forced_ratio = within_budget(forced, budget, pinned, previous, penalty)
    if transition(problem, forced.pairs, previous, penalty)[0] > budget:
        return Explanation(math.inf, [], [], "max_changes")
    found = _difference(problem, best, forced.pairs, previous, penalty)
    return replace(found, exact=ratio == forced_ratio == 1)


def _rule_against(problem: Problem, pair: Pairs) -> str | None:
    ends, capacities = np.append(pair.rows, pair.cols + problem.col_offset), problem.capacities()
    if ends[0] == ends[1] or problem.graph.at(*pair)[0] == np.inf:
        return "forbidden"
    if not capacities[ends].all():
        return "capacity"
    return None if (capacities - problem.pin_counts())[ends].all() else "pins"


def _own_trail(problem: Problem, best: Pairs, forced: Pairs, pair: Pairs) -> Pairs:
    """Apply only the trail that holds the pair. Both matchings are optimal, so the others tie."""
    trails = trails_between(problem, best, forced)
    [label] = trails.labels[trails.differing.within(pair, len(problem.right))]
    return trails.applied(np.arange(trails.labels.max() + 1) == label)


def _difference(
    problem: Problem, best: Solution, pairs: Pairs, previous: Pairing | None, penalty: float
) -> Explanation:
    _, differing, is_added, _ = trails_between(problem, best.pairs, pairs)
    added, removed = (
        list(zip(problem.left.at(rows), problem.right.at(cols), strict=True))
        for rows, cols in (differing.take(is_added), differing.take(~is_added))
    )
    # Only the costs that differ are added up, so that a huge one elsewhere rounds nothing away.
    costs = problem.graph.at(*differing) * np.where(is_added, 1, -1)
    before, after = (
        score_stage(problem, each, previous, penalty, np.empty(0)).value
        for each in (best.pairs, pairs)
    )
    extra = math.fsum([*costs.tolist(), signed(after - before, problem.maximise)])
    return Explanation(max(0.0, extra), added, removed)
