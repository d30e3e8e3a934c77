"""The Lagrangian relaxation of a budget of changes.

Each matching is a point (changes, loss). Solving with a multiplier on each change finds a point of
their lower convex hull, and the hull's height at the budget is a bound on the loss within it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts
from streaming_mpm.matching.solver import LARGEST_COST, Warm, match
from streaming_mpm.matching.trails import Trails, trails_between
from streaming_mpm.model.arrays import NO_PAIRS, Flags, Floats, Ints, Pairs
from streaming_mpm.model.graphs import EARTH_RADIUS_METRES, Graph, MatrixGraph, PointGraph
from streaming_mpm.model.objective import of_pairs, signed
from streaming_mpm.model.problem import Pairing, Problem, Rules
from streaming_mpm.model.score import score_stage
from streaming_mpm.model.settings import LARGEST_PRICE

ROUNDING = 2.0**-44
"""Two losses that differ by less than this share of their terms are taken to be equal."""


class Candidate(NamedTuple):
    """A matching of the stage, which may be over the budget."""

    pairs: Pairs
    changes: int
    loss: float


class PricedStage(NamedTuple):
    """All that decides a matching's loss. The problem's `current` is the matching in force."""

    problem: Problem
    penalty: float
    discounts: Discounts = NO_DISCOUNTS

    @classmethod
    def after(
        cls, previous: Pairing, problem: Problem, penalty: float, discounts: Discounts
    ) -> "PricedStage":
        """State a stage that is known to have a matching, and so is not refused under `strict`."""
        rules = problem.rules._replace(current=previous.on(problem).sorted())
        coverage = "full" if problem.coverage == "strict" else problem.coverage
        if not problem.two_sided:
            discounts = Discounts(*Pairs(*discounts[:2]).upper(), discounts.amounts)
        return cls(replace(problem, rules=rules, coverage=coverage), penalty, discounts)

    @property
    def current(self) -> Pairs:
        assert self.problem.rules.current is not None
        return self.problem.rules.current

    def scored(self, pairs: Pairs, costs: Floats | None = None) -> Candidate:
        if costs is None:  # A cost that is too large is refused only if it is chosen in the end.
            costs = self.problem.graph.at(*pairs).clip(-LARGEST_COST, LARGEST_COST)
        score = score_stage(self.problem, pairs, None, self.penalty, costs)
        loss = signed(score.value, self.problem.maximise)
        if len(self.discounts.rows):
            earned = Pairs(*self.discounts[:2]).within(pairs, len(self.problem.right))
            loss -= float(self.discounts.amounts[earned].sum())
        if (surcharges := self.problem.rules.surcharges) is not None:
            loss += float(of_pairs(surcharges, pairs, self.problem.two_sided).sum())
        return Candidate(pairs, score.changes, loss)

    def changes_by_trail(self, trails: Trails) -> Ints:
        """Return how many changes each trail adds, which may be a negative number."""
        is_current = trails.differing.within(self.current, len(self.problem.right))
        if self.problem.reassignments:
            each = is_current * np.where(trails.is_added, -1, 1)
        else:
            each = ~is_current * np.where(trails.is_added, 1, -1)
        return np.bincount(trails.labels, each).astype(np.int64)

    def least_moved(self) -> Candidate:
        """Return some matching with the fewest changes that the stage allows."""
        rules = self.problem.rules
        graph, spread = _levelled(self.problem.graph)
        plain = Rules(rules.pins, rules.capacities, current=rules.current)
        problem = replace(self.problem, graph=graph, rules=plain, maximise=False)
        return self.scored(match(problem, None, 2 * spread * len(problem.right) or 1.0).pairs)


def _levelled(graph: Graph) -> tuple[Graph, float]:
    """Return a graph with the same allowed pairs, and a bound on the size of its costs."""
    if isinstance(graph, MatrixGraph):
        return MatrixGraph(np.where(graph.matrix < np.inf, 0.0, np.inf), graph.two_sided), 0.0
    if not isinstance(graph, PointGraph):
        return replace(graph, costs=np.where(graph.costs < np.inf, 0.0, np.inf)), 0.0
    if not min(graph.shape):
        return graph, 0.0
    extent = float(np.ptp(np.concatenate(graph.embedded), axis=0).sum())
    scale = 2 * EARTH_RADIUS_METRES if graph.distance == "haversine" else 1.0
    return graph, min(scale * extent, graph.max_distance)


class Relaxed(NamedTuple):
    """What the relaxation found out about a stage."""

    bound: float
    """No matching within the budget has a smaller loss."""
    found: list[Candidate]
    """These are all the stage's matchings that are known."""
    excess: Pairs = NO_PAIRS
    """These are the pairs of a trail that would pay but does not fit, those that it removes first.
    There are none if nothing can beat the incumbent."""


class Relaxation:
    """Relaxes a stage, or restrictions of it, and keeps the best matching within the budget."""

    def __init__(self, budget: int, incumbent: Candidate, warm: Warm | None = None) -> None:
        self.budget, self.incumbent, self.solves = budget, incumbent, 0
        self._warm = warm

    def relax(self, stage: PricedStage, known: Sequence[Candidate]) -> Relaxed:
        """Find the hull's height at the budget, starting from some matchings of the stage.

        Each multiplier is the slope of the lowest chord over the budget, until nothing is below it.
        """
        found = list(known)
        while True:
            multiplier, under, over = self._lowest_chord(found)
            new = self._solve(stage, multiplier)
            if new is None:
                return Relaxed(math.inf, found)
            found.append(new)
            if new.changes <= self.budget:
                self._offer(new)
                if new.changes == self.budget or not multiplier:
                    return Relaxed(new.loss, found)
            unspent = multiplier * (self.budget - new.changes)
            height, error = new.loss - unspent, ROUNDING * (abs(new.loss) + abs(unspent))
            if height + error >= self.incumbent.loss:
                return Relaxed(height - error, found)
            if over is not None and not _is_below(new, under, over, multiplier):
                if under.changes == self.budget:
                    return Relaxed(height - error, found)
                return self._fill(stage, under, over, Relaxed(height - error, found))

    def _solve(self, stage: PricedStage, multiplier: float) -> Candidate | None:
        """Return the best matching at this multiplier, or None if the stage has too few pairs."""
        problem, penalty, discounts = stage
        best = match(problem, None, penalty, discounts, self._warm, multiplier=multiplier)
        self._warm, self.solves = best.warm, self.solves + 1
        if problem.coverage != "optional" and best.pairs.size < self.incumbent.pairs.size:
            return None
        return stage.scored(best.pairs, best.costs)

    def _offer(self, candidate: Candidate) -> None:
        if (candidate.loss, candidate.changes) < (self.incumbent.loss, self.incumbent.changes):
            self.incumbent = candidate

    def _lowest_chord(self, found: list[Candidate]) -> tuple[float, Candidate, Candidate | None]:
        """Return the chord's slope and its ends, which are within the budget and over it.

        The incumbent counts as a point at the budget, since only what is below that matters. All
        chords from it are equally low, and the steepest is taken.
        """
        target = self.incumbent._replace(changes=self.budget)
        unders = [target, *(point for point in found if point.changes < self.budget)]
        overs = [p for p in found if p.changes > self.budget and p.loss < target.loss]

        def chords() -> Iterator[tuple[float, float, Candidate, Candidate]]:
            for under, over in product(unders, overs):
                slope = (under.loss - over.loss) / (over.changes - under.changes)
                yield under.loss - slope * (self.budget - under.changes), slope, under, over

        if not overs:
            return 0.0, target, None
        _, slope, under, over = min(chords(), key=lambda chord: (chord[0], -chord[1]))
        return min(slope, LARGEST_PRICE), under, over

    def _fill(
        self, stage: PricedStage, under: Candidate, over: Candidate, relaxed: Relaxed
    ) -> Relaxed:
        """Go from `under` towards `over` as far as the budget allows, the longest trails first.

        Both are optimal at one multiplier, so every trail between them saves the same per change.
        """
        trails = trails_between(stage.problem, under.pairs, over.pairs)
        changes, room = stage.changes_by_trail(trails), self.budget - under.changes
        chosen: Flags = np.zeros(len(changes), np.bool_)
        for trail in np.argsort(-changes, kind="stable").tolist():
            if 0 < changes[trail] <= room:
                chosen[trail], room = True, room - changes[trail]
        if chosen.any():
            relaxed.found.append(stage.scored(trails.applied(chosen)))
            self._offer(relaxed.found[-1])
        if not room:
            return relaxed
        on_it = trails.labels == np.argmin(np.where(chosen | (changes <= 0), np.inf, changes))
        return relaxed._replace(excess=trails.differing.take(on_it))


def _is_below(new: Candidate, under: Candidate, over: Candidate, slope: float) -> bool:
    """Say whether a point is below both ends of a chord, by more than rounding."""
    for end in under, over:
        extra = slope * (new.changes - end.changes)
        error = ROUNDING * (abs(new.loss) + abs(end.loss) + abs(extra))
        if new.loss + extra + error >= end.loss:
            return False
    return True
