"""A model, fitted to one feed, of how long its pairs last and where their costs go.

A move is judged on its cost to go: this stage's cost, plus each later one's discounted by the
chance that the pair lasts that long. That sum is taken to be linear in a pair's features, and the
weights are fitted by least-squares temporal differences. On a random walk they amount to a smaller
penalty, on a drift to following the trend, on noise to using the mean, and on independent costs to
greedy mode.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.tracking import features, tuning
from streaming_mpm.matching.tracking.estimate import count_tenures
from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.problem import Pairing, Problem

_STORED_KEYS = ("age", "stayed", "ended", "tenures", "moments")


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

    def after_answer(
        self, problem: Problem, pairs: Pairs, previous: Pairing | None, moments: Floats
    ) -> "CostToGo":
        """Add the evidence of one more matching, which is the previous pairs that it kept."""
        age, stayed, ended, tenures, _ = self
        if previous is None or len(previous.pairs.rows) != len(tenures):
            return CostToGo(age + 1, stayed, ended, np.ones(pairs.size, np.int64), moments)
        old, n_cols = previous.remapped(problem), problem.graph.shape[1]
        tenures, kept, lost = count_tenures(tenures, *old, *pairs, n_cols)
        share = tuning.FORGETTING_FACTOR
        return CostToGo(age + 1, share * stayed + kept, share * ended + lost, tenures, moments)

    @property
    def horizon(self) -> float:
        """The number of later stages that a move is judged on."""
        life = self.stayed / self.ended if self.ended else np.inf
        wanted: float = tuning.HORIZON_SCALE * life**tuning.HORIZON_POWER
        return min(wanted, tuning.HORIZON_PER_AGE * (self.age + 1), tuning.LONGEST_HORIZON)

    def snapshot(self) -> dict[str, Any]:
        return dict(zip(_STORED_KEYS, self, strict=True))

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "CostToGo":
        age, stayed, ended, tenures, moments = (state[key] for key in _STORED_KEYS)
        return cls(age, stayed, ended, np.array(tenures), np.array(moments))
