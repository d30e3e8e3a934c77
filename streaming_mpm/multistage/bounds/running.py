"""A bound on a live feed's total, kept up a stage at a time."""

import math
import sys
from typing import Any

import numpy as np

from streaming_mpm.matching.costs.source import Source, costs_at, source_of
from streaming_mpm.matching.duals.balance import balance
from streaming_mpm.matching.solver import match
from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.problem import Problem
from streaming_mpm.multistage.bounds.pricing import Credit, Prices, Quote, Slacks, credit_from
from streaming_mpm.multistage.bounds.terms import Side, Terms, stage_terms

_WIDTH, _BALANCING_WIDTH = 10, 4
_SWEEPS = 4
_GENERAL_PASSES = 3


class RunningBound:
    """One forward step of `pricing` for each stage, at prices that are never revised.

    It holds a few pairs for each row of the last stage, and nothing of the earlier ones.
    """

    def __init__(self) -> None:
        self._loss = 0.0
        self._maximise = False
        self._slacks: Slacks | None = None

    @property
    def value(self) -> float | None:
        """No total is lower or, under `max`, higher. None once the objective has changed."""
        if not math.isfinite(self._loss):
            return None
        return 0.0 - self._loss if self._maximise else self._loss

    def add(self, problem: Problem, pairs: Pairs, penalty: float, prices: Floats | None) -> None:
        """Count a stage. `pairs` is any valid matching of it, and `prices` are column duals."""
        first = self._slacks is None
        if not first and problem.maximise != self._maximise:
            self._loss = math.nan
        if self.value is None:
            return
        terms, source = stage_terms(problem, pairs.size, penalty, first), source_of(problem.graph)
        credit = credit_from(self._slacks, problem, source, penalty)
        with np.errstate(over="ignore", invalid="ignore"):
            start = _first_prices(terms, source, pairs, prices)
            passes = _passes(problem, alone=first or not penalty)
            value, slacks = _best_step(terms, source, credit, penalty, start, passes)
        # This sum is rounded, and so is the total that it is held against.
        self._loss += value - 2 * sys.float_info.epsilon * abs(self._loss)
        self._slacks, self._maximise = slacks, problem.maximise

    def snapshot(self) -> dict[str, Any]:
        slacks = self._slacks and self._slacks.snapshot()
        return {"loss": self._loss, "maximise": self._maximise, "slacks": slacks}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "RunningBound":
        bound = cls()
        bound._loss, bound._maximise = state["loss"], state["maximise"]
        bound._slacks = state["slacks"] and Slacks.restore(state["slacks"])
        return bound


def _first_prices(terms: Terms, source: Source, pairs: Pairs, duals: Floats | None) -> Floats:
    """A general stage's duals only make sense beside its blossoms: each pair splits its cost."""
    problem = terms.problem
    if problem.two_sided:
        duals = match(problem).col_duals if duals is None else duals
        return np.where(np.isfinite(duals), duals + problem.rules.unmatched_cost, 0.0)
    halves = (costs_at(source, *pairs) + terms.fee) / 2
    prices = np.full(len(problem.right), halves.max() if pairs.size else 0.0)
    prices[pairs.rows] = prices[pairs.cols] = halves
    return prices if terms.cols.spare is not None else np.minimum(prices, terms.cols.idle_cost)


def _passes(problem: Problem, alone: bool) -> int:
    """How often to balance the prices. A two-sided stage that stands alone has the best already."""
    if not problem.two_sided:
        return _GENERAL_PASSES
    return 0 if alone or problem.rules.capacities is not None else 1


def _best_step(
    terms: Terms, source: Source, credit: Credit, penalty: float, start: Floats, passes: int
) -> tuple[float, Slacks]:
    """The step at balanced prices or, if balancing made them worse, at those before."""
    fallback, worth, prices = start, -math.inf, start
    for _ in range(passes):
        quote = Quote(terms, Prices(prices), penalty, _BALANCING_WIDTH, source)
        offers, row_prices = quote.offers(credit)
        value = quote.value(credit, row_prices)
        if value > worth:
            fallback, worth = prices, value
        headroom = _ceilings(terms.cols, prices) - prices
        prices = prices + balance(offers, _ceilings(terms.rows, row_prices), headroom, _SWEEPS)
    step = Quote(terms, Prices(prices), penalty, _WIDTH, source).step(credit)
    if step[0] >= worth:
        return step
    return Quote(terms, Prices(fallback), penalty, _WIDTH, source).step(credit)


def _ceilings(side: Side, prices: Floats) -> Floats:
    return np.full(len(prices), np.inf if side.spare == 0 else side.ceiling(prices))
