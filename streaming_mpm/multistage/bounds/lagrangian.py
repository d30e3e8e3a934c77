"""From any prices on the columns, a proof that no matchings lose less than a bound.

Once prices replace the limit of one pair to a column, each row is on its own: it stays, or pays for
a change. That dynamic program takes a step for each stage, forwards or backwards, and keeps one
invariant: matchings of the stages so far lose at least the sum of the steps' values, plus the
slacks of the pairs of the last matching. Keeping a pair earns the rebate but costs its slack, so
the next stage can gain at most the difference from that pair, which is its *credit*.

Only each row's few smallest slacks are held, with one lower bound for all the others.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.costs.source import costs_at
from streaming_mpm.matching.lp.reduced_costs import CreditedPairs, ReducedCosts, cheapest_columns
from streaming_mpm.model.arrays import NO_PAIRS, Floats, Ints, Pairs, remapped
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import restore_sides, snapshot_sides
from streaming_mpm.multistage.bounds.odd_sets import OddSets
from streaming_mpm.multistage.bounds.terms import ROUNDING, StageTerms

_SLACKS_PER_COLUMN = 3
"""A row hands on at most this many slacks for each column of `width`, which bounds the memory."""


class Prices(NamedTuple):
    """The Lagrange multipliers of one stage."""

    cols: Floats
    row_cap: float | None = None
    """The most that a row is charged. With None, it is whatever suits this stage alone."""
    odd_sets: OddSets | None = None


class Credit(NamedTuple):
    """A pair's credit is at most `rest` of its row, plus its amount in `pairs` if it has one."""

    pairs: CreditedPairs
    rest: Floats


class Slacks(NamedTuple):
    """What one step hands to the next. A general stage holds each pair both ways."""

    left: Ids
    right: Ids
    rows: Ints
    cols: Ints
    amounts: Floats
    rest_slack: Floats
    """For each row, a lower bound on the slacks of the pairs that are not listed."""

    def snapshot(self) -> dict[str, Any]:
        pairs = {"rows": self.rows, "cols": self.cols, "amounts": self.amounts}
        return {**snapshot_sides(self.left, self.right), **pairs, "beyond": self.rest_slack}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Slacks":
        arrays = (np.array(state[key]) for key in ("rows", "cols", "amounts", "beyond"))
        return cls(*restore_sides(state), *arrays)


def credit_from(slacks: Slacks | None, terms: StageTerms) -> Credit:
    """Return the credit that the slacks of a neighbouring stage leave to this one."""
    problem, rebate = terms.problem, terms.charges.rebate
    if slacks is None or (slacks.left is not slacks.right) != problem.two_sided:
        none = np.empty(0)
        return Credit(CreditedPairs(*NO_PAIRS, none, none), np.zeros(len(problem.left)))
    rows, rest_slack = slacks.rows, np.minimum(slacks.rest_slack, rebate)
    amounts, rest = np.maximum(rest_slack[rows] - slacks.amounts, 0.0), rebate - rest_slack
    if (old_to_new := slacks.left.old_to_new(problem.left)) is not None:
        rows, rest = old_to_new[rows], remapped(rest, old_to_new, len(problem.left), 0.0)
    cols = slacks.right.remap(slacks.cols, problem.right)
    if rows is not slacks.rows or cols is not slacks.cols:
        here = (rows | cols) >= 0
        rows, cols, amounts = rows[here], cols[here], amounts[here]
    return Credit(CreditedPairs(rows, cols, costs_at(terms.source, rows, cols), amounts), rest)


class Subproblem:
    """One stage's Lagrangian subproblem, which lists `width` columns or more for each row."""

    def __init__(self, terms: StageTerms, prices: Prices, width: int) -> None:
        self.terms, self.prices, self.width = terms, prices, width
        self._asked = prices.cols
        if terms.pins.size:
            self._asked = np.where(terms.cols.room > 0, prices.cols, -np.inf)
        rows = np.arange(len(terms.rows.room))
        self._listed = reduced = cheapest_columns(terms.source, rows, self._asked, width)
        if prices.odd_sets is not None:
            reduced.values[:] += prices.odd_sets.surcharges(reduced.rows, reduced.cols)

    def reduced_costs(self, credit: Credit) -> tuple[ReducedCosts, Floats]:
        """Return each row's lowest reduced costs after the credit, and the price of each row."""
        side, pairs = self.terms.rows, credit.pairs
        if self.prices.odd_sets is not None:
            surcharges = self.prices.odd_sets.surcharges(pairs.rows, pairs.cols)
            pairs = pairs._replace(costs=pairs.costs + surcharges)
        base = self.terms.charges.new - credit.rest
        if not side.unit_room:
            base[side.room == 0] = np.inf
        reduced, least = self._listed.with_credits(pairs, self._asked, base)
        if side.spare != 0:
            cap = self.prices.row_cap
            least = np.minimum(least, side.cap(least) if cap is None else cap)
        if not side.unit_room:
            least[side.room == 0] = 0.0
        return reduced, least

    def value(self, credit: Credit, row_prices: Floats) -> float:
        """Return this stage's share of the bound."""
        terms, (col_prices, _, odd_sets) = self.terms, self.prices
        value = terms.dual_value(row_prices, col_prices)
        if terms.pins.size:
            value += terms.weight * self._pinned(credit)
        return value if odd_sets is None else value - (1 + ROUNDING) * odd_sets.allowance

    def step(self, credit: Credit) -> tuple[float, Slacks]:
        """Return the stage's `value` and its slacks."""
        problem, charges, pins = self.terms.problem, self.terms.charges, self.terms.pins
        reduced, row_prices = self.reduced_costs(credit)
        most = _SLACKS_PER_COLUMN * self.width
        rows, cols, amounts, rest_slack = reduced.slacks_below(row_prices, charges.rebate, most)
        if pins.size:
            rows, cols = np.append(rows, pins.rows), np.append(cols, pins.cols)
            amounts = np.append(amounts, np.zeros(pins.size))
        slacks = Slacks(problem.left, problem.right, rows, cols, amounts, rest_slack)
        return self.value(credit, row_prices), slacks

    def promising(self, past: Credit, future: Credit, count: int) -> Pairs:
        """Return the pairs of least slack, given both credits: `count` for each of a matching."""
        both = CreditedPairs._make(map(np.append, past.pairs, future.pairs))
        reduced, row_prices = self.reduced_costs(Credit(both, past.rest + future.rest))
        pairs = Pairs(reduced.rows, reduced.cols)
        slacks = reduced.values - row_prices[pairs.rows]
        best = np.flatnonzero(slacks < np.inf)
        most = count * min(self.terms.problem.graph.shape)
        if len(best) > most:
            best = best[np.argpartition(slacks[best], most)[:most]]
        return pairs.take(best) if self.terms.problem.two_sided else pairs.take(best).upper()

    def _pinned(self, credit: Credit) -> float:
        """Return the least that the pins cost."""
        problem, charges, pins = self.terms.problem, self.terms.charges, self.terms.pins
        pinned = Pairs(*credit.pairs[:2]).within(pins, len(problem.right))
        earned = credit.rest[pins.rows].sum() + credit.pairs.amounts[pinned].sum()
        costs = problem.graph.at(*pins)
        size = np.abs(costs).sum() + charges.rebate * pins.size
        return float(costs.sum() + charges.new * pins.size - earned - ROUNDING * size)
