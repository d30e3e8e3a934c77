"""A bound on a live feed's total, kept up a stage at a time."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from streaming_mpm.matching.costs.source import CostSource, costs_at, source_of
from streaming_mpm.matching.lp.balance import balance
from streaming_mpm.matching.solver import match
from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.problem import Problem
from streaming_mpm.model.versions import Version
from streaming_mpm.multistage.bounds.anchors import Anchors
from streaming_mpm.multistage.bounds.pricing import (
    Credit,
    Prices,
    Quote,
    Slacks,
    credit_from,
    worth,
)
from streaming_mpm.multistage.bounds.repricing import Repricer
from streaming_mpm.multistage.bounds.terms import Terms, stage_terms

_WIDTH, _BALANCING_WIDTH = 10, 4
_SWEEPS = 4
_GENERAL_PASSES = 3
FEWEST_ROWS, LARGEST_SHARE = 256, 1 / 16
"""A delta to a smaller stage, or to more of its rows or columns, is counted as a full stage."""
_STALE_SHARE = 1 / 6
"""All prices are balanced again once deltas have stirred this share of the pairs."""
Start = Callable[[Terms, CostSource], Floats]


class RunningBound:
    """One forward step of `pricing` for each stage, at prices that are never revised.

    It holds a few pairs for each row of the last stage, and nothing of the earlier ones.
    """

    def __init__(self) -> None:
        self._loss = 0.0
        self._maximise = False
        self._held: Slacks | Anchors | None = None

    @property
    def value(self) -> float | None:
        """No total is lower or, under `max`, higher. None once the objective has changed."""
        if not math.isfinite(self._loss):
            return None
        return 0.0 - self._loss if self._maximise else self._loss

    def add(self, problem: Problem, pairs: Pairs, penalty: float, prices: Floats | None) -> None:
        """Count a stage. `pairs` is any valid matching of it, and `prices` are column duals."""
        held = self._held
        if held is not None and problem.maximise != self._maximise:
            self._loss = math.nan
        if self.value is None:
            return
        terms = stage_terms(problem, pairs.size, penalty, first=held is None)
        start = partial(_first_prices, pairs=pairs, duals=prices)
        with np.errstate(over="ignore", invalid="ignore"):
            if held is not None and (version := _small_change(problem)):
                value, self._held = _anchored_step(held, terms, penalty, version, start)
            else:
                value, self._held = _whole_step(held, terms, penalty, start)
        # This sum is rounded, and so is the total that it is held against.
        self._loss += value - 2 * sys.float_info.epsilon * abs(self._loss)
        self._maximise = problem.maximise

    def snapshot(self) -> dict[str, Any]:
        kind = "anchors" if isinstance(self._held, Anchors) else "slacks"
        held = self._held and self._held.snapshot()
        return {"loss": self._loss, "maximise": self._maximise, kind: held}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "RunningBound":
        bound = cls()
        bound._loss, bound._maximise = state["loss"], state["maximise"]
        if "anchors" in state:
            bound._held = Anchors.restore(state["anchors"])
        else:
            bound._held = state["slacks"] and Slacks.restore(state["slacks"])
        return bound


def _small_change(problem: Problem) -> Version | None:
    """What a delta changed, if that is a small part of a large stage with no pins or capacities."""
    version, (n_rows, n_cols) = problem.graph.version, problem.graph.shape
    if version is None or version.parent is None or min(n_rows, n_cols) < 1:
        return None
    if problem.rules.pins.size or problem.rules.capacities is not None or n_rows < FEWEST_ROWS:
        return None
    if not problem.two_sided:
        nodes = np.union1d(version.rows, version.cols)
        version = version._replace(rows=nodes, cols=nodes)
    share = max(len(version.rows) / n_rows, len(version.cols) / n_cols)
    return version if share <= LARGEST_SHARE else None


def _anchored_step(
    held: Slacks | Anchors, terms: Terms, penalty: float, version: Version, start: Start
) -> tuple[float, Anchors]:
    anchors = held if isinstance(held, Anchors) else Anchors.from_slacks(held)
    adrift, deserted = anchors.carry_to(terms.problem)
    repricer = Repricer(anchors, terms, penalty)
    lasting = terms._replace(fee=terms.fee - penalty)
    if anchors.version != version.parent:
        repricer.everywhere(start(lasting, repricer.source))
    else:
        repricer.around(np.append(version.rows, adrift), version.cols, deserted)
    if terms.weight * anchors.stirred > _STALE_SHARE * len(anchors.left):
        repricer.refresh(start(lasting, repricer.source))
    anchors = repricer.anchors
    anchors.version = version.id
    return worth(terms, anchors.step(terms, penalty), anchors.prices, penalty), anchors


def _whole_step(
    held: Slacks | Anchors | None, terms: Terms, penalty: float, start: Start
) -> tuple[float, Slacks]:
    problem, source = terms.problem, source_of(terms.problem.graph)
    slacks = held.as_slacks() if isinstance(held, Anchors) else held
    credit = credit_from(slacks, problem, source, penalty)
    passes = _passes(problem, alone=held is None or not penalty)
    return _best_step(terms, source, credit, penalty, start(terms, source), passes)


def _first_prices(terms: Terms, source: CostSource, pairs: Pairs, duals: Floats | None) -> Floats:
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
    terms: Terms, source: CostSource, credit: Credit, penalty: float, start: Floats, passes: int
) -> tuple[float, Slacks]:
    """The step at balanced prices or, if balancing made them worse, at those before."""
    fallback, best, prices = start, -math.inf, start
    for _ in range(passes):
        quote = Quote(terms, Prices(prices), penalty, _BALANCING_WIDTH, source)
        offers, row_prices = quote.offers(credit)
        value = quote.value(credit, row_prices)
        if value > best:
            fallback, best = prices, value
        ceiling, headroom = terms.rows.highest(row_prices), terms.cols.highest(prices) - prices
        prices = prices + balance(offers, ceiling, -np.inf, headroom, _SWEEPS)
    step = Quote(terms, Prices(prices), penalty, _WIDTH, source).step(credit)
    if step[0] >= best:
        return step
    return Quote(terms, Prices(fallback), penalty, _WIDTH, source).step(credit)
