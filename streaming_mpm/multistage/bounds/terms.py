"""A stage's objective and constraints, in the form that prices can be put on.

The rest of the subpackage reads what a pair, a change and an unmatched vertex cost from
`StageTerms`, which takes them from `model.objective`.
"""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.costs.source import PlainSource, source_of
from streaming_mpm.matching.costs.table import tabulated
from streaming_mpm.model.arrays import Floats, Ints, Pairs, filled
from streaming_mpm.model.objective import ByRow, Charges, stage_charges, unmatched_costs
from streaming_mpm.model.problem import Problem

ROUNDING = 64 * float(np.finfo(np.float64).eps)
"""Each value is lowered by this share of the size of its terms, more than rounding can add."""
_sum = np.add.reduce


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
    has_own_costs: bool = False
    """Whether the stage has `unmatched_costs`. If not, a side with `spare` has none at all."""

    def least_paid(self, prices: Floats) -> float:
        """Return the least that a matching can pay on this side, at these prices for a place."""
        if self.spare is not None:
            paid = float(_sum(self._lowest(prices, self.spare)))
            return paid + float(self.unmatched_cost.sum()) if self.has_own_costs else paid
        taken = np.where(self.room > 0, np.minimum(prices, self.room * prices), np.inf)
        return float(np.minimum(taken, self.unmatched_cost).sum())

    def cap(self, prices: Floats) -> Floats | float:
        """Return the level to which `prices` can be cut without lowering `least_paid`."""
        if self.spare is None:
            return self.unmatched_cost
        lowest = self._lowest(prices, self.spare)
        level = float(lowest[-1] if self.spare else lowest.max()) if len(lowest) else 0.0
        return level + self.unmatched_cost if self.has_own_costs else level

    def common_cap(self, prices: Floats) -> float:
        """Return one `cap` for the whole side, or inf if all its places are always filled."""
        if self.spare is None:
            return float(self.unmatched_cost.max(initial=0.0))
        cap = self.cap(prices) if self.spare else np.inf
        return cap if isinstance(cap, float) else float(cap.max())

    def idle_slacks(self, prices: Floats) -> Floats:
        """Return the least that each empty place of a vertex adds to `least_paid`."""
        if self.spare == 0:
            return np.full(len(prices), np.inf)
        level = 0.0
        if self.spare is not None:
            level = np.partition(self._places(prices), -self.spare)[-self.spare]
        slacks = np.maximum(level - prices + self.unmatched_cost * (self.room == 1), 0.0)
        return np.where(self.room > 0, slacks, np.inf)

    def magnitude(self, prices: Floats, more: ByRow) -> float:
        """Return the summed sizes of all that this side may pay, with `more` for each place."""
        if self.unit_room and isinstance(more, float):
            size = float(_sum(np.abs(prices))) + more * len(prices)
        else:
            size = float(_sum((np.abs(prices) + more).repeat(self.room)))
        has_costs = self.spare is None or self.has_own_costs
        return size + float(self.unmatched_cost.sum()) if has_costs else size

    def _places(self, prices: Floats) -> Floats:
        """Return what filling each place adds. A vertex's first place saves its unmatched cost."""
        if self.unit_room:
            return prices - self.unmatched_cost if self.has_own_costs else prices
        places = prices.repeat(self.room)
        if self.has_own_costs:
            is_open = self.room > 0
            places[(self.room.cumsum() - self.room)[is_open]] -= self.unmatched_cost[is_open]
        return places

    def _lowest(self, prices: Floats, spare: int) -> Floats:
        """Return all but the `spare` dearest of `_places`. With any spare, the dearest is last."""
        places = self._places(prices)
        if not spare or spare >= len(places):
            return places[spare:]
        places = places.copy()
        places.partition(-spare - 1)
        return places[:-spare]


class StageTerms(NamedTuple):
    """One stage. A general one is read as two-sided, with each pair both ways at half `weight`.

    Each way has the penalty of its row, so the pair has the mean of the two.
    """

    problem: Problem
    charges: Charges
    """Every pair pays `charges.new` on top of its cost, and a kept one gets `charges.rebate` back.
    """
    rows: SideConstraints
    cols: SideConstraints
    pins: Pairs
    source: PlainSource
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

    @property
    def upkeep(self) -> float:
        """What a pair pays at each stage while it is kept. The stage must have no `penalties`."""
        return float(self.charges.stake + self.charges.kept)

    def kept_cap(self, values: Floats) -> float:
        """Return the rows' `common_cap`, for values that leave out the `upkeep`."""
        return self.rows.common_cap(values + self.upkeep) - self.upkeep


def stage_terms(
    problem: Problem, size: int, penalty: float, first: bool, *, brief: bool = False
) -> StageTerms:
    """Return a stage's terms. `size` is the number of pairs in any one valid matching of it.

    Terms that are `brief` will not be kept, so they may hold the matrix of a stage of points.
    """
    pins = listings(problem, problem.rules.pins)
    size = size if problem.two_sided else 2 * size
    row_costs, col_costs = unmatched_costs(problem)
    places = None if problem.coverage == "optional" else size
    own = problem.rules.unmatched_costs is not None
    rows = _side(row_costs, own, problem.rules.capacities, pins.rows, places)
    cols = _side(col_costs, own, None, pins.cols, places)
    charges = stage_charges(problem, penalty, first)
    source = source_of(tabulated(problem.graph) if brief else problem.graph)
    return StageTerms(problem, charges, rows, cols, pins, source)


def listings(problem: Problem, pairs: Pairs) -> Pairs:
    """Return pairs as `StageTerms` reads them, which on a general stage is both ways."""
    if problem.two_sided or not pairs.size:
        return pairs
    return Pairs(np.append(*pairs), np.append(pairs.cols, pairs.rows))


def _side(
    unmatched_cost: Floats, own: bool, capacities: Ints | None, pinned: Ints, size: int | None
) -> SideConstraints:
    """Return one side, whose matchings fill `size` places. Changes `unmatched_cost`."""
    count = len(unmatched_cost)
    room = filled(count, 1) if capacities is None else capacities
    places = count if capacities is None else int(capacities.sum())
    if len(pinned):
        room = room - np.bincount(pinned, minlength=count)
        unmatched_cost[pinned] = 0.0
    spare = None if size is None else places - size
    return SideConstraints(room, unmatched_cost, spare, capacities is None and not len(pinned), own)
