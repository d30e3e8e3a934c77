"""Measure a feed's forecasts against the stages that then came."""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.policies import tuning


class PendingCheck(NamedTuple):
    """What some pairs cost at one stage, and what its forecast said that they would cost next."""

    pairing: Pairing
    costs: Floats
    predicted: Floats


class ForecastAccuracy(NamedTuple):
    """The recent errors of the forecasts, beside those of predicting no change."""

    error: float = 0.0
    naive_error: float = 0.0
    """Decaying sums of how far costs were from their forecast, and from their last values."""
    pending: PendingCheck | None = None

    @property
    def weight(self) -> float:
        """The forecasts' weight: 1 if they were exact, 0 if no better than predicting no change."""
        if self.error >= self.naive_error:
            return 0.0 if self.error else 1.0
        return 1 - (self.error / self.naive_error) ** 2

    def checked(self, problem: Problem, penalty: float) -> "ForecastAccuracy":
        """Add the errors of the last stage's forecast, now that this stage has come."""
        if self.pending is None:
            return self
        costs = _costs_if_present(problem, self.pending.pairing.remapped(problem))
        kept = tuning.ERROR_FORGETTING_FACTOR
        error = kept * self.error + _error(costs, self.pending.predicted, penalty)
        naive_error = kept * self.naive_error + _error(costs, self.pending.costs, penalty)
        return ForecastAccuracy(error, naive_error)

    def expecting(self, problem: Problem, pairs: Pairs, forecast: Problem) -> "ForecastAccuracy":
        """Record what the forecast says of these pairs, to be checked at the next stage."""
        pairing = Pairing(problem.left, problem.right, pairs)
        predicted = _costs_if_present(forecast, pairing.remapped(forecast))
        return self._replace(pending=PendingCheck(pairing, problem.graph.at(*pairs), predicted))

    def snapshot(self) -> dict[str, Any]:
        pending = self.pending and [self.pending.pairing.snapshot(), *self.pending[1:]]
        return {"missed": self.error, "moved": self.naive_error, "promise": pending}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "ForecastAccuracy":
        pending = state["promise"]
        if pending is not None:
            pending = PendingCheck(Pairing.restore(pending[0]), *map(np.array, pending[1:]))
        return cls(state["missed"], state["moved"], pending)


def _error(costs: Floats, guesses: Floats, penalty: float) -> float:
    errors = np.abs(costs - guesses)[costs != guesses] / penalty
    return float(np.fmin(errors, tuning.LARGEST_ERROR).sum())


def _costs_if_present(problem: Problem, pairs: Pairs) -> Floats:
    """Return the pairs' costs, with inf for a pair that is forbidden or has an end that is NONE."""
    costs, present = np.full(pairs.size, np.inf), (pairs.rows | pairs.cols) >= 0
    costs[present] = problem.graph.at(*pairs.take(present))
    return costs
