"""The forecasts that a feed of points learns from its own past, and the discounts that they give.

They are too uncertain to plan moves on, as `horizon` does with a given forecast. They take the
place of patient mode's estimate of each tracked pair's later costs instead, as far as they have
lately beaten the simple forecasts, which patient mode has already.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.costs.source import costs_at, source_of
from streaming_mpm.matching.interface import Discounts
from streaming_mpm.model.arrays import NONE, Floats, Pairs, distinct, find_sorted, remapped
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.problem import Problem
from streaming_mpm.model.settings import LARGEST_PRICE
from streaming_mpm.policies import tuning
from streaming_mpm.policies.forecast.motion import NO_CHECKS, Motion
from streaming_mpm.policies.forecast.solved import cheapest_pairs
from streaming_mpm.policies.patient import CostEstimate

_MOST_AXES = 3
"""With more, near paths are rare and slow to find."""
_STAGES = np.arange(tuning.LAGS[-1] + 1)
_INTERPOLATION = np.array(
    [np.interp(_STAGES, [0, *tuning.LAGS], row) for row in np.eye(1 + len(tuning.LAGS))[1:]]
)
"""The share of each lag's forecast in the cost at each of `_STAGES`."""
_NOW_AND_LAGS = np.eye(1 + len(tuning.LAGS))[:, 1:]


class LearnedForecast(NamedTuple):
    """Where the points of a stage are expected to go."""

    problem: Problem
    moves: list[Floats]
    """Each side's displacements, by lag, point and axis."""
    prices: Floats
    """The columns' duals at the last stage."""
    weight: float
    horizon: float
    """A pair is expected to last this many stages more."""
    penalty: float

    def revise(self, own: CostEstimate) -> CostEstimate:
        """Return the weighted mean of patient mode's estimate and this one.

        Its pairs are patient mode's, followed by others that are cheap where the points will be.
        """
        tracked, stages = Pairs(*own.discounts[:2]), 1 + self.horizon
        if not tracked.size:
            return own
        shares = (self.horizon / stages) ** _STAGES / stages
        shares[-1] *= stages  # The last forecast stands for all later stages too.
        shares = _INTERPOLATION @ shares
        pairs = Pairs._make(map(np.append, tracked, self._promising(shares, tracked)))
        costs = self._costs_by_lag(pairs)
        savings = shares @ (costs[0] - costs[1:])
        limit = min(tuning.LARGEST_SAVING * self.penalty / stages, LARGEST_PRICE)
        savings = savings.clip(-limit, limit)
        rank = int(tuning.UNDISCOUNTED_SHARE * len(savings))
        least = min(float(np.partition(savings, rank)[rank]), 0.0)
        amounts = self.weight * (savings - least).clip(min=0)
        amounts[: tracked.size] += (1 - self.weight) * own.discounts.amounts
        stages = 1 / ((1 - self.weight) / own.stages + self.weight / stages)
        # What all pairs pay alike matters only if their number is free.
        surcharge = -self.weight * least if self.problem.coverage == "optional" else 0.0
        return CostEstimate(stages, Discounts(*pairs, amounts), surcharge)

    def _moved(self, shares: Floats) -> PointGraph:
        """Return the points after each row of `shares` of the lags' moves, one row after another.

        No pair is forbidden. A side that stands still is given only once.
        """
        graph = self.problem.graph
        assert isinstance(graph, PointGraph)
        sides = [
            (points.ravel() + shares @ moves.reshape(len(moves), -1)).reshape(-1, points.shape[1])
            if moves.any()
            else points
            for points, moves in zip((graph.row_points, graph.col_points), self.moves, strict=False)
        ]
        return replace(graph, row_points=sides[0], col_points=sides[-1], max_distance=np.inf)

    def _costs_by_lag(self, pairs: Pairs) -> Floats:
        """Return the pairs' costs now and at each lag."""
        moved, times = self._moved(_NOW_AND_LAGS), np.arange(len(_NOW_AND_LAGS))[:, None]
        sides = zip(pairs, self.problem.graph.shape, moved.shape, strict=True)
        rows, cols = ((ends + times * n * (given > n)).ravel() for ends, n, given in sides)
        return costs_at(source_of(moved), rows, cols).reshape(len(times), -1)

    def _promising(self, shares: Floats, tracked: Pairs) -> Pairs:
        """Return the untracked pairs that are cheapest between the points' mean later places."""
        ahead = replace(self.problem, graph=self._moved(shares[None]))
        n_cols = len(ahead.right)
        rows, cols = cheapest_pairs(ahead, self.prices, tuning.PROMISING_PAIRS_PER_ROW)
        keys, known = distinct(rows * n_cols + cols), np.sort(tracked.rows * n_cols + tracked.cols)
        return Pairs(*np.divmod(keys[find_sorted(known, keys) == NONE], n_cols))


class Learner(NamedTuple):
    """The motion of each side, and how well it has been forecast."""

    sides: tuple[Motion, ...] = ()
    checks: Floats = NO_CHECKS
    """Decaying sums of what `Motion.after` reports of the forecasts."""
    age: int = 0
    prices: Floats = np.empty(0)
    """The columns' duals. They are the last stage's, until `solved` is called."""

    @property
    def skill(self) -> float:
        """The share by which the learned forecast's error is below the best simple one's, or 0."""
        _, error, *simple = self.checks.tolist()
        return float(1 - error / min(simple)) if error < min(simple) else 0.0

    @property
    def weight(self) -> float:
        proved = self.skill - tuning.CHANCE_SKILL / math.sqrt(self.checks[0] or 1)
        return min(max(proved / tuning.FULL_SKILL, 0.0), 1.0)

    def after(self, problem: Problem) -> "Learner":
        """Add a stage. One that has no points, or points of another kind, starts afresh."""
        graph = problem.graph
        if not isinstance(graph, PointGraph):
            return Learner()
        if 0 in graph.shape:
            return self
        if (axes := graph.row_points.shape[1]) > _MOST_AXES:
            return Learner()
        given = [(problem.left, graph.row_points), (problem.right, graph.col_points)]
        given, on_sphere = given[: 1 + graph.two_sided], graph.distance == "haversine"
        kinds = [(len(side.origin), side.on_sphere) for side in self.sides]
        if kinds != [(axes, on_sphere)] * len(given):
            return Learner(tuple(Motion.begun(ids, points, on_sphere) for ids, points in given))
        moved = [side.after(*now) for side, now in zip(self.sides, given, strict=True)]
        new = sum((checks for _, checks in moved), NO_CHECKS)
        checks = tuning.SKILL_FORGETTING_FACTOR * self.checks + new if new[0] else self.checks
        old_to_new = self.sides[-1].ids.old_to_new(problem.right)
        prices = remapped(self.prices, old_to_new, len(problem.right), self.prices.mean())
        return Learner(tuple(side for side, _ in moved), checks, self.age + 1, prices)

    def forecast(self) -> tuple["Learner", list[Floats] | None]:
        """Return each side's moves if they have any weight, and otherwise only try a few points."""
        if not self.skill and self.age > tuning.TRIAL_STAGES and self.age % tuning.TRIAL_INTERVAL:
            return self, None
        made = [side.forecast(None if self.weight else tuning.TRIAL_POINTS) for side in self.sides]
        learner = self._replace(sides=tuple(side for side, _ in made))
        return learner, [moves for _, moves in made] if self.weight else None

    def solved(self, problem: Problem, prices: Floats | None) -> "Learner":
        """Note the duals of the stage that was added last."""
        if not self.sides or 0 in problem.graph.shape or prices is None:
            return self
        return self._replace(prices=prices)

    def snapshot(self) -> dict[str, Any]:
        sides = [side.snapshot() for side in self.sides]
        return {"sides": sides, "checks": self.checks, "age": self.age, "prices": self.prices}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Learner":
        sides, prices = tuple(map(Motion.restore, state["sides"])), np.array(state["prices"])
        return cls(sides, np.array(state["checks"]), state["age"], prices)
