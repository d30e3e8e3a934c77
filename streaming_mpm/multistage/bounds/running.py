"""A bound on a live feed's total, kept up a stage at a time."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from streaming_mpm.matching.costs.source import costs_at
from streaming_mpm.matching.solver import match
from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.objective import ByRow, signed
from streaming_mpm.model.problem import Problem
from streaming_mpm.model.versions import Version
from streaming_mpm.multistage.bounds.credit import Slacks, credit_from
from streaming_mpm.multistage.bounds.incremental import IncrementalBound
from streaming_mpm.multistage.bounds.lagrangian import Prices, Subproblem
from streaming_mpm.multistage.bounds.repricing import Repricer
from streaming_mpm.multistage.bounds.terms import StageTerms, stage_terms

_WIDTH, _BALANCING_WIDTH = 10, 4
"""How many columns a row lists in a step, and in balancing. More are tighter and slower."""
_SWEEPS = 4
"""Sweeps of `balance` in each pass. More bring the prices nearer their best, and take longer."""
_GENERAL_PASSES = 3
"""Passes of balancing on a general stage, whose first prices are only a guess."""
FEWEST_ROWS, LARGEST_SHARE = 256, 1 / 16
"""A delta to a smaller stage, or to a larger share of its rows or columns, counts as a full stage.
That gives a tighter bound, and there little time would be saved."""
_STALE_SHARE = 1 / 6
"""All prices are balanced again once deltas have changed this share of the rows. A smaller share
keeps the bound tighter, and reads the whole stage more often."""
FirstPrices = Callable[[ByRow], Floats]
"""Gives prices to start from, if each pair pays this much on top of its cost."""


class RunningBound:
    """One forward step of `lagrangian` for each stage, at prices that are never revised.

    It holds a few pairs for each row of the last stage, and nothing of the earlier ones.
    """

    def __init__(self) -> None:
        self._loss = 0.0
        self._maximise = False
        self._held: Slacks | IncrementalBound | None = None

    @property
    def value(self) -> float | None:
        """A lower bound on any total, or an upper one under `max`.

        It is None once the objective has changed, or the sum has overflowed.
        """
        if not math.isfinite(self._loss):
            return None
        return signed(self._loss, self._maximise)

    def add(self, problem: Problem, pairs: Pairs, penalty: float, prices: Floats | None) -> None:
        """Count a stage. `pairs` is any valid matching of it, and `prices` are column duals."""
        held = self._held
        if held is not None and problem.maximise != self._maximise:
            self._loss = math.nan
        if self.value is None:
            return
        terms = stage_terms(problem, pairs.size, penalty, first=held is None, brief=True)
        start = partial(_first_prices, terms, pairs, prices)
        with np.errstate(over="ignore", invalid="ignore"):
            if held is not None and (version := _small_change(problem)):
                value, self._held = _incremental_step(held, terms, version, start)
            else:
                value, self._held = _whole_step(held, terms, start)
        # This sum is rounded, and so is the total that it is held against.
        self._loss += value - 2 * sys.float_info.epsilon * abs(self._loss)
        self._maximise = problem.maximise

    def snapshot(self) -> dict[str, Any]:
        kind = "anchors" if isinstance(self._held, IncrementalBound) else "slacks"
        held = self._held and self._held.snapshot()
        return {"loss": self._loss, "maximise": self._maximise, kind: held}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "RunningBound":
        bound = cls()
        bound._loss, bound._maximise = state["loss"], state["maximise"]
        if "anchors" in state:
            bound._held = IncrementalBound.restore(state["anchors"])
        else:
            bound._held = state["slacks"] and Slacks.restore(state["slacks"])
        return bound


def _small_change(problem: Problem) -> Version | None:
    """Return what a delta changed, if it is a small part of a large stage with no special rules."""
    version, (n_rows, n_cols) = problem.graph.version, problem.graph.shape
    if version is None or version.parent is None or min(n_rows, n_cols) < 1:
        return None
    rules = problem.rules
    if rules.has_pins_or_capacities or rules.unmatched_costs is not None or n_rows < FEWEST_ROWS:
        return None
    if problem.has_own_transition:
        return None
    if not problem.two_sided:
        nodes = np.union1d(version.rows, version.cols)
        version = version._replace(rows=nodes, cols=nodes)
    share = max(len(version.rows) / n_rows, len(version.cols) / n_cols)
    return version if share <= LARGEST_SHARE else None


def _incremental_step(
    held: Slacks | IncrementalBound, terms: StageTerms, version: Version, start: FirstPrices
) -> tuple[float, IncrementalBound]:
    state = held if isinstance(held, IncrementalBound) else IncrementalBound.from_slacks(held)
    orphans, freed = state.remap(terms.problem)
    repricer = Repricer(state, terms)
    if state.version != version.parent:
        repricer.everywhere(start(terms.upkeep))
    else:
        repricer.around(np.append(version.rows, orphans), version.cols, freed)
    if terms.weight * state.changed_rows > _STALE_SHARE * len(state.left):
        repricer.refresh(start(terms.upkeep))
    state = repricer.state
    state.version = version.id
    return state.step(terms), state


def _whole_step(
    held: Slacks | IncrementalBound | None, terms: StageTerms, start: FirstPrices
) -> tuple[float, Slacks]:
    """Return the step at balanced prices or, if balancing made them worse, at those before."""
    credit = credit_from(held.as_slacks() if isinstance(held, IncrementalBound) else held, terms)
    fallback = prices = start(terms.charges.new)
    best = -math.inf
    is_first = held is None and terms.problem.rules.current is None
    rebate = terms.charges.rebate
    reach = float(rebate.max(initial=0) if isinstance(rebate, np.ndarray) else rebate)
    for _ in range(_passes(terms.problem, alone=is_first or not reach)):
        value, better = Subproblem(terms, Prices(prices), _BALANCING_WIDTH).balanced(
            credit, _SWEEPS
        )
        if value > best:
            fallback, best = prices, value
        prices = better
    step = Subproblem(terms, Prices(prices), _WIDTH, reach).step(credit)
    if step[0] >= best:
        return step
    return Subproblem(terms, Prices(fallback), _WIDTH, reach).step(credit)


def _passes(problem: Problem, alone: bool) -> int:
    """Return how often to balance. The duals of a two-sided stage `alone` need none."""
    if not problem.two_sided:
        return _GENERAL_PASSES
    return 0 if alone or problem.rules.capacities is not None else 1


def _first_prices(terms: StageTerms, pairs: Pairs, duals: Floats | None, charge: ByRow) -> Floats:
    """Return a two-sided stage's duals. On a general stage, split each pair's cost in two.

    The duals of a general stage are of no use without its blossoms.
    """
    problem = terms.problem
    if problem.two_sided:
        duals = match(problem.alone()).col_duals if duals is None else duals
        prices = duals + problem.rules.unmatched_cost
        return prices if math.isfinite(prices.sum()) else np.where(np.isfinite(duals), prices, 0.0)
    halves = (costs_at(terms.source, *pairs) + terms.charges.of(charge, pairs)) / 2
    prices = np.full(len(problem.right), halves.max() if pairs.size else 0.0)
    prices[pairs.rows] = prices[pairs.cols] = halves
    return np.minimum(prices, terms.cols.unmatched_cost) if terms.cols.spare is None else prices
