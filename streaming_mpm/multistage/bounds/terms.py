"""A stage's objective and constraints, in the form that prices can be put on.

The rest of the subpackage reads what a pair, a change and an unmatched vertex cost from
`StageTerms`, which takes them from `model.objective`.
"""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.costs.source import CostSource, source_of
from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.objective import Charges, stage_charges, unmatched_costs
from streaming_mpm.model.problem import Problem

ROUNDING = 64 * float(np.finfo(np.float64).eps)
"""Each value is lowered by this share of the size of its terms, more than rounding can add."""


class SideConstraints(NamedTuple):
    """The rows or the columns of a stage, once its pins are in place.

    A *place* is room for one more pair at a vertex.
    """

    room: Ints
    """How many more pairs each vertex can hold."""
    unmatched_cost: Floats
    """What each vertex costs if it gets none."""
    spare: int | None
    """How many places every matching leaves empty; None under `optional` coverage."""
    unit_room: bool
    """Whether every vertex has exactly one place."""

    def least_paid(self, prices: Floats) -> float:
        """Return the least that a matching can pay on this side, at these prices for a place."""
        if self.spare is not None:
            return float(self._lowest(prices, self.spare).sum())
        filled = np.where(self.room > 0, np.minimum(prices, self.room * prices), np.inf)
        return float(np.minimum(filled, self.unmatched_cost).sum())

    def cap(self, prices: Floats) -> Floats | float:
        """Return the level to which `prices` can be cut without lowering `least_paid`."""
        if self.spare is None:
            return self.unmatched_cost
        lowest = self._lowest(prices, self.spare)
        return float(lowest.max()) if len(lowest) else 0.0

    def common_cap(self, prices: Floats) -> float:
        """Return one `cap` for the whole side, or inf if all its places are always filled."""
        if self.spare is None:
            return float(self.unmatched_cost.max(initial=0.0))
        return float(self.cap(prices)) if self.spare else np.inf

    def magnitude(self, prices: Floats, more: float) -> float:
        """Return the summed sizes of all that this side may pay, with `more` for each place."""
        places = prices if self.unit_room else prices.repeat(self.room)
        size = float(np.abs(places).sum()) + more * len(places)
        return size if self.spare is not None else size + float(self.unmatched_cost.sum())

    def _lowest(self, prices: Floats, spare: int) -> Floats:
        """Return the prices of all but the `spare` dearest places, in no order."""
        places = prices if self.unit_room else prices.repeat(self.room)
        return np.partition(places, -spare)[:-spare] if spare else places


class StageTerms(NamedTuple):
    """One stage. A general one is read as two-sided, with each pair both ways at half `weight`."""

    problem: Problem
    charges: Charges
    """Every pair pays `charges.new` on top of its cost, and a kept one gets `charges.rebate` back.
    """
    rows: SideConstraints
    cols: SideConstraints
    pins: Pairs
    source: CostSource
    """The costs of the problem's graph, as the kernels read them."""

    @property
    def weight(self) -> float:
        """The share of a pair that each of its listings counts for."""
        return 1.0 if self.problem.two_sided else 0.5

    def dual_value(self, row_prices: Floats, col_prices: Floats) -> float:
        """Return the least that a matching pays at these prices, leaving out its pins."""
        value = self.rows.least_paid(row_prices) + self.cols.least_paid(col_prices)
        size = self.rows.magnitude(row_prices, self.charges.rebate)
        size += self.cols.magnitude(col_prices, 0.0)
        return self.weight * (value - ROUNDING * size)

    def kept_cap(self, values: Floats) -> float:
        """Return the rows' `common_cap`, for values that leave out the charge on a kept pair."""
        return self.rows.common_cap(values + self.charges.kept) - self.charges.kept


def stage_terms(problem: Problem, size: int, penalty: float, first: bool) -> StageTerms:
    """Return a stage's terms. `size` is the number of pairs in any one valid matching of it."""
    pins = problem.rules.pins
    if not problem.two_sided:
        size *= 2
        if pins.size:
            pins = Pairs(np.append(*pins), np.append(pins.cols, pins.rows))
    row_costs, col_costs = unmatched_costs(problem)
    filled = None if problem.coverage == "optional" else size
    rows = _side(row_costs, problem.rules.capacities, pins.rows, filled)
    cols = _side(col_costs, None, pins.cols, filled)
    charges = stage_charges(problem, penalty, first)
    return StageTerms(problem, charges, rows, cols, pins, source_of(problem.graph))


def _side(
    unmatched_cost: Floats, capacities: Ints | None, pinned: Ints, filled: int | None
) -> SideConstraints:
    """Return one side, whose matchings fill `filled` places. Changes `unmatched_cost`."""
    count = len(unmatched_cost)
    room = np.ones(count, np.int64) if capacities is None else capacities
    places = count if capacities is None else int(capacities.sum())
    if len(pinned):
        room = room - np.bincount(pinned, minlength=count)
        unmatched_cost[pinned] = 0.0
    spare = None if filled is None else places - filled
    return SideConstraints(room, unmatched_cost, spare, capacities is None and not len(pinned))
