"""How far a feed's forecasts deserve to be believed, going by those that have fallen due."""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.policies.history.recall import costs_if_present

_FADE = 0.8
_LARGEST_MISS = 2.0
"""In penalties; also what a pair that is wrongly forbidden or allowed counts for."""


class Promise(NamedTuple):
    """What some pairs cost at one stage, and what its forecast said that they would cost next."""

    pairing: Pairing
    costs: Floats
    foretold: Floats


class Trust(NamedTuple):
    missed: float = 0.0
    moved: float = 0.0
    """Faded sums of how far costs were from their forecast, and from what they had been."""
    promise: Promise | None = None

    @property
    def share(self) -> float:
        """1 for forecasts that have been exact; 0 for those no better than "nothing changes"."""
        if self.missed >= self.moved:
            return 0.0 if self.missed else 1.0
        return 1 - (self.missed / self.moved) ** 2

    def tested(self, problem: Problem, penalty: float) -> "Trust":
        """Once the promise has fallen due, at this stage."""
        if self.promise is None:
            return self
        costs = costs_if_present(problem, self.promise.pairing.remapped(problem))
        return Trust(
            _FADE * self.missed + _error(costs, self.promise.foretold, penalty),
            _FADE * self.moved + _error(costs, self.promise.costs, penalty),
        )

    def promised(self, problem: Problem, pairs: Pairs, forecast: Problem) -> "Trust":
        pairing = Pairing(problem.left, problem.right, pairs)
        foretold = costs_if_present(forecast, pairing.remapped(forecast))
        return self._replace(promise=Promise(pairing, problem.graph.at(*pairs), foretold))

    def snapshot(self) -> dict[str, Any]:
        promise = self.promise and [self.promise.pairing.snapshot(), *self.promise[1:]]
        return self._asdict() | {"promise": promise}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Trust":
        if state["promise"] is None:
            return cls(**state)
        pairing, costs, foretold = state["promise"]
        promise = Promise(Pairing.restore(pairing), np.array(costs), np.array(foretold))
        return cls(state["missed"], state["moved"], promise)


def _error(costs: Floats, guesses: Floats, penalty: float) -> float:
    misses = np.abs(costs - guesses)[costs != guesses] / penalty
    return float(np.fmin(misses, _LARGEST_MISS).sum())
