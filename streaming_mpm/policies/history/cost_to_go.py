"""A model, fitted to one feed, of how long its pairs last and where their costs go.

A move is judged on its cost to go: this stage's cost, plus each later one's discounted by the
chance that the pair lasts that long. That sum is taken to be linear in a pair's features, and the
weights are fitted by least-squares temporal differences. On a random walk they amount to a smaller
penalty, on a drift to following the trend, on noise to using the mean, and on independent costs to
greedy mode.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.policies import tuning
from streaming_mpm.policies.history import features
from streaming_mpm.policies.history.features import PRICE, SLACK, STEP, Float32s

_STORED_KEYS = ("age", "stayed", "ended", "tenures", "moments")


class Prediction(NamedTuple):
    """Each pair is expected to cost `stages` × (its cost now + its `drift`) while it lasts."""

    stages: float
    drift: Floats


class CostToGo(NamedTuple):
    """The evidence that the model is fitted to. Older evidence is gradually forgotten."""

    age: int = 0
    """The number of stages seen."""
    stayed: float = tuning.PRIOR_STAYED
    ended: float = tuning.PRIOR_ENDED
    """Counts of the matched pairs that lasted one more stage, and of those that did not. A pair
    counts as 1 ÷ its tenure, since recent moves say most about the next one."""
    tenures: Ints = np.empty(0, np.int64)
    """For how many stages each pair of the last matching has been held."""
    moments: Floats = np.zeros((features.COUNT, 2 * features.COUNT))
    """Sums of the products of the features before a stage with those before and after it."""

    def after_costs(self, values: Float32s, groups: Ints) -> "CostToGo":
        """Add the evidence of one change of costs: pairs' features before and after it."""
        moments = tuning.FORGETTING_FACTOR * self.moments + _products_within(values, groups)
        return self._replace(moments=moments)

    def after_answer(self, problem: Problem, pairs: Pairs, previous: Pairing | None) -> "CostToGo":
        """Add the evidence of one more matching: which previous pairs it kept."""
        tenures = np.ones(pairs.size, np.int64)
        if previous is None or previous.pairs.size != len(self.tenures):
            return self._replace(age=self.age + 1, tenures=tenures)
        remapped = previous.remapped(problem)
        present = np.flatnonzero((remapped.rows | remapped.cols) >= 0)
        kept = present[remapped.take(present).within(pairs, len(problem.right))]
        held = np.zeros(len(problem.right), np.int64)
        held[remapped.cols[kept]] = self.tenures[kept]
        weights = 1 / self.tenures
        stayed = float(weights[kept].sum())
        return self._replace(
            age=self.age + 1,
            stayed=tuning.FORGETTING_FACTOR * self.stayed + stayed,
            ended=tuning.FORGETTING_FACTOR * self.ended + max(float(weights.sum()) - stayed, 0.0),
            tenures=tenures + held[pairs.cols],
        )

    @property
    def horizon(self) -> float:
        """The number of later stages that a move is judged on."""
        life = self.stayed / self.ended if self.ended else np.inf
        wanted: float = tuning.HORIZON_SCALE * life**tuning.HORIZON_POWER
        return min(wanted, tuning.HORIZON_PER_AGE * (self.age + 1), tuning.LONGEST_HORIZON)

    def predict(self, values: Float32s, penalty: float) -> Prediction:
        """Predict the costs of pairs with these features. The penalty and drift are in units."""
        weights = self._weights(float(np.square(values[STEP]).sum()) / len(values[STEP]))
        terms = weights[:, np.newaxis] * values
        trend = terms[STEP] + terms[features.NEXT_STEP]
        if weights[STEP] + weights[features.NEXT_STEP] > 0:
            trend = trend.clip(-tuning.TREND_LIMIT * penalty, tuning.TREND_LIMIT * penalty)
        reversion = terms[features.MEAN_GAP] + terms[features.INVERSE_AGE]
        stages = 1 + float(weights[SLACK])
        drift = (trend + reversion) / stages
        drift -= drift.sum() / len(drift)
        limit = tuning.DRIFT_LIMIT * penalty
        return Prediction(stages, drift.clip(-limit, limit))

    def _weights(self, noise: float) -> Floats:
        """Return each feature's weight in the discounted sum of a pair's later costs.

        What is fitted is the difference from costs that stay as they are, so without evidence they
        are predicted to stay. `noise` is the mean square of a step.
        """
        horizon = self.horizon
        same, lagged = self.moments[:, : features.COUNT], self.moments[:, features.COUNT :]
        system = (1 + horizon) * same - horizon * lagged
        system += np.diag(tuning.RIDGE * (same.diagonal() + 1e-6))
        change = horizon * (1 + horizon) * (lagged[:, SLACK] - same[:, SLACK])
        weights = np.asarray(np.linalg.lstsq(system, change)[0], np.float64)
        weights[SLACK] = horizon + min(max(weights[SLACK], -horizon), horizon)
        return weights * _shrinkage(weights, same, noise * horizon**2)

    def snapshot(self) -> dict[str, Any]:
        return dict(zip(_STORED_KEYS, self, strict=True))

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "CostToGo":
        age, stayed, ended, tenures, moments = (state[key] for key in _STORED_KEYS)
        return cls(age, stayed, ended, np.array(tenures), np.array(moments))


def _shrinkage(weights: Floats, same: Floats, noise: float) -> float:
    """Return the James–Stein factor. It is 0, giving greedy mode, if chance explains the fit."""
    fitted = weights.copy()
    fitted[PRICE] = 0
    fitted[PRICE] = -(fitted @ same[PRICE]) / same[PRICE, PRICE] if same[PRICE, PRICE] > 0 else 0
    explained, chance = float(fitted @ same @ fitted), tuning.SHRINKAGE * noise
    return 1 - chance / explained if explained > chance else float(not chance)


def _products_within(values: Float32s, groups: Ints) -> Floats:
    """Sum products about each group's means, since what a row's pairs share affects no choice."""
    counts = np.bincount(groups)
    counts = counts[counts > 0]
    wide = values.astype(np.float64)
    sums = np.add.reduceat(wide, counts.cumsum() - counts, axis=1)
    products: Floats = wide[: features.COUNT] @ wide.T - (sums[: features.COUNT] / counts) @ sums.T
    return products
