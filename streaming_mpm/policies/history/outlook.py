"""What a feed has taught about its own future: how long pairs last, and where costs go.

A move is judged on the costs of the stages that it will probably last: this stage's, plus each
later one's discounted by the chance of reaching it. That sum is taken to be linear in a pair's
signs, and the weights are fitted to the feed by least-squares temporal differences. On a random
walk they amount to a smaller penalty, on a drift to following the trend, on noise to trusting the
mean, and on independent costs to greedy.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.policies.history.memory import (
    COURSE,
    PRICE,
    SIGNS,
    SLACK,
    STEP,
    USUAL,
    YOUTH,
    Signs,
)

_FADE = 0.93
"""What is left of the evidence after one more stage."""
_HORIZON_SCALE, _HORIZON_POWER = 0.4, 0.7
"""The horizon is shorter than a pair's life, since waiting keeps the choice open."""
_HORIZON_GROWTH = 0.5
"""A young feed looks ahead by at most this share of its age."""
_LONGEST_HORIZON = 100.0
_RIDGE = 0.01
_DOUBT = 5.0
"""Chance explains about this many times the noise: once for each sign that decides."""
_DRIFT_LIMIT = 0.5
"""In penalties. However a pair fares, one more change can be rid of it."""
_TREND_LIMIT = 0.5
"""In penalties. A trend can pay for a move, but never for making it before it saves anything."""


class Prospects(NamedTuple):
    """A recalled pair will cost `stages` × (its cost now + its `drift`) while it lasts."""

    stages: float
    drift: Floats


class Outlook(NamedTuple):
    age: int = 0
    """Stages seen."""
    stayed: float = 0.7
    ended: float = 0.3
    """Faded counts of the matched pairs that lasted one more stage, and that did not. Each counts
    1 ÷ its tenure: it is the fate of recent moves that tells of the next one."""
    tenures: Ints = np.empty(0, np.int64)
    """For how many stages each pair of the last matching has been held."""
    moments: Floats = np.zeros((SIGNS, 2 * SIGNS))
    """Faded sums of the products of the signs before a stage with those before and after it."""

    def seeing(self, signs: Signs, groups: Ints) -> "Outlook":
        """With the evidence of one more change of costs: some pairs' signs before and after it."""
        return self._replace(moments=_FADE * self.moments + _products_within(signs, groups))

    def choosing(self, problem: Problem, pairs: Pairs, previous: Pairing | None) -> "Outlook":
        """With the evidence of one more matching."""
        tenures = np.ones(pairs.size, np.int64)
        if previous is None or previous.pairs.size != len(self.tenures):
            return self._replace(age=self.age + 1, tenures=tenures)
        carried = previous.remapped(problem)
        present = np.flatnonzero((carried.rows | carried.cols) >= 0)
        kept = present[carried.take(present).within(pairs, len(problem.right))]
        held = np.zeros(len(problem.right), np.int64)
        held[carried.cols[kept]] = self.tenures[kept]
        weights = 1 / self.tenures
        stayed = float(weights[kept].sum())
        return self._replace(
            age=self.age + 1,
            stayed=_FADE * self.stayed + stayed,
            ended=_FADE * self.ended + max(float(weights.sum()) - stayed, 0.0),
            tenures=tenures + held[pairs.cols],
        )

    @property
    def horizon(self) -> float:
        """How many later stages a move should be judged on."""
        life = self.stayed / self.ended if self.ended else np.inf
        wanted: float = _HORIZON_SCALE * life**_HORIZON_POWER
        return min(wanted, _HORIZON_GROWTH * (self.age + 1), _LONGEST_HORIZON)

    def prospects(self, signs: Signs, penalty: float) -> Prospects:
        """Of pairs with these signs. The penalty, and the drift, are in the unit of the signs."""
        weights = self._weights(float(np.square(signs[STEP]).sum()) / len(signs[STEP]))
        trend = weights[STEP] * signs[STEP] + weights[COURSE] * signs[COURSE]
        if weights[STEP] + weights[COURSE] > 0:
            trend = trend.clip(-_TREND_LIMIT * penalty, _TREND_LIMIT * penalty)
        settling = weights[USUAL] * signs[USUAL] + weights[YOUTH] * signs[YOUTH]
        stages = 1 + float(weights[SLACK])
        drift = (trend + settling) / stages
        drift -= drift.sum() / len(drift)
        return Prospects(stages, drift.clip(-_DRIFT_LIMIT * penalty, _DRIFT_LIMIT * penalty))

    def _weights(self, noise: float) -> Floats:
        """Of each sign in the discounted sum of a pair's later costs.

        The fit is of the difference from costs that stay as they are, so that is what holds
        where evidence is lacking. `noise` is the mean square of a step.
        """
        horizon = self.horizon
        same, onward = self.moments[:, :SIGNS], self.moments[:, SIGNS:]
        system = (1 + horizon) * same - horizon * onward
        system += np.diag(_RIDGE * (same.diagonal() + 1e-6))
        change = horizon * (1 + horizon) * (onward[:, SLACK] - same[:, SLACK])
        weights = np.asarray(np.linalg.lstsq(system, change)[0], np.float64)
        weights[SLACK] = horizon + min(max(weights[SLACK], -horizon), horizon)
        return weights * _credence(weights, same, noise * horizon**2)

    def snapshot(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Outlook":
        stored = cls(**state)
        return stored._replace(tenures=np.array(stored.tenures), moments=np.array(stored.moments))


def _credence(weights: Floats, same: Floats, noise: float) -> float:
    """James and Stein's shrinkage: 0, which is greedy, if chance could explain the whole fit."""
    fitted = weights.copy()
    fitted[PRICE] = 0
    fitted[PRICE] = -(fitted @ same[PRICE]) / same[PRICE, PRICE] if same[PRICE, PRICE] > 0 else 0
    explained, chance = float(fitted @ same @ fitted), _DOUBT * noise
    return 1 - chance / explained if explained > chance else float(not chance)


def _products_within(signs: Signs, groups: Ints) -> Floats:
    """Sums of products about each group's means: what a row's pairs share decides nothing."""
    counts = np.bincount(groups)
    counts = counts[counts > 0]
    wide = signs.astype(np.float64)
    sums = np.add.reduceat(wide, counts.cumsum() - counts, axis=1)
    products: Floats = wide[:SIGNS] @ wide.T - (sums[:SIGNS] / counts) @ sums.T
    return products
