"""A stage's objective and constraints, in the form that prices can be put on.

The rest of the subpackage reads what a pair, a change and an unmatched vertex cost from
`StageTerms`, which takes them from `model.objective`.
"""

import numpy as np

from streaming_mpm.matching.costs.source import PlainSource, source_of
from streaming_mpm.matching.costs.table import tabulated
from streaming_mpm.matching.lp.sides import OPTIONAL, Side, level_and_paid
from streaming_mpm.matching.lp.subproblem import Terms
from streaming_mpm.model.arrays import Floats, Ints, Pairs, filled
from streaming_mpm.model.objective import ByRow, Charges, stage_charges, unmatched_costs
from streaming_mpm.model.problem import Problem
from streaming_mpm.model.records import record

_NOTHING = np.empty(0)


@record
class SideConstraints:
    """The rows or the columns of a stage, once its pins are in place. `lp.sides` has the terms."""

    room: Ints
    """How many more pairs each vertex can hold."""
    unmatched_cost: Floats
    """What each vertex costs if it gets none."""
    spare: int | None
    """How many places every matching leaves empty; None under `optional` coverage."""
    places: int
    """The sum of `room`, or more."""

    def plain(self) -> Side:
        return self.room, self.unmatched_cost, OPTIONAL if self.spare is None else self.spare

    def least_paid(self, prices: Floats, more: Floats = _NOTHING) -> float:
        return level_and_paid(self.plain(), prices, more, np.empty(self.places), True)

    def cap(self, prices: Floats) -> Floats:
        """Return the level to which `prices` can be cut without lowering `least_paid`."""
        return self._level(prices, self.plain()[2]) + self.unmatched_cost

    def common_cap(self, prices: Floats) -> float:
        """Return one `cap` for the whole side, or inf if all its places are always filled."""
        if self.spare == 0:
            return np.inf
        return self._level(prices, self.plain()[2]) + float(self.unmatched_cost.max(initial=0.0))

    def idle_slacks(self, prices: Floats) -> Floats:
        """Return the least that each empty place of a vertex adds to `least_paid`."""
        if self.spare == 0:
            return np.full(len(prices), np.inf)
        level = 0.0 if self.spare is None else self._level(prices, self.spare - 1)
        slacks = np.maximum(level - prices + self.unmatched_cost * (self.room == 1), 0.0)
        return np.where(self.room > 0, slacks, np.inf)

    def _level(self, prices: Floats, spare: int) -> float:
        side = self.room, self.unmatched_cost, spare
        return level_and_paid(side, prices, _NOTHING, np.empty(self.places), False)


@record
class StageTerms:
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
    plain: Terms
    """The sides and the charges, as the kernels read them."""

    @property
    def weight(self) -> float:
        """The share of a pair that each of its listings counts for."""
        return 1.0 if self.problem.two_sided else 0.5

    def dual_value(self, row_prices: Floats, col_prices: Floats) -> float:
        """Return the least that a matching pays at these prices, leaving out its pins."""
        value = self.rows.least_paid(row_prices, self.rebates) + self.cols.least_paid(col_prices)
        return self.weight * value

    @property
    def rebates(self) -> Floats:
        """`charges.rebate` for each row."""
        return self.plain[3]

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
    rows = _side(row_costs, problem.rules.capacities, pins.rows, places)
    cols = _side(col_costs, None, pins.cols, places)
    charges = stage_charges(problem, penalty, first)
    source = source_of(tabulated(problem.graph) if brief else problem.graph)
    new, rebates = _by_row(charges.new, len(row_costs)), _by_row(charges.rebate, len(row_costs))
    plain = rows.plain(), cols.plain(), new, rebates
    return StageTerms(problem, charges, rows, cols, pins, source, plain)


def _by_row(amounts: ByRow, count: int) -> Floats:
    return amounts.copy() if isinstance(amounts, np.ndarray) else filled(count, float(amounts))


def listings(problem: Problem, pairs: Pairs) -> Pairs:
    """Return pairs as `StageTerms` reads them, which on a general stage is both ways."""
    if problem.two_sided or not pairs.size:
        return pairs
    return Pairs(np.append(*pairs), np.append(pairs.cols, pairs.rows))


def _side(
    unmatched_cost: Floats, capacities: Ints | None, pinned: Ints, size: int | None
) -> SideConstraints:
    """Return one side, whose matchings fill `size` places. Changes `unmatched_cost`."""
    count = len(unmatched_cost)
    room = filled(count, 1) if capacities is None else capacities.copy()
    places = count if capacities is None else int(capacities.sum())
    if len(pinned):
        room = room - np.bincount(pinned, minlength=count)
        unmatched_cost[pinned] = 0.0
    spare = None if size is None else places - size
    return SideConstraints(room, unmatched_cost, spare, places)
