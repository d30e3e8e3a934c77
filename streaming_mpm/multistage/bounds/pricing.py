"""From any prices on the columns, a proof that no matchings lose less than a bound.

Once a column is for sale at a price, each row is on its own: it stays, or pays the penalty and
moves. That dynamic program takes a step for each stage, forwards or backwards, and keeps one
invariant: matchings of the stages so far lose at least the sum of the steps' values, plus the
slacks of the pairs of the last matching. Keeping a pair earns the penalty but costs its slack, so
the next stage can gain at most the difference from that pair: its credit.

Only each row's few smallest slacks are held, with one floor for all the others.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.costs.source import CostSource, costs_at, source_of
from streaming_mpm.matching.lp.offers import Credited, Offers, credited, listed, slacks_below
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints, Pairs
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Problem, restore_sides, snapshot_sides
from streaming_mpm.multistage.bounds.odd_sets import OddSets
from streaming_mpm.multistage.bounds.terms import Terms

ROUNDING = 64 * float(np.finfo(np.float64).eps)
"""Each value gives up this share of the size of its terms: more than rounding can have added."""


class Prices(NamedTuple):
    cols: Floats
    ceiling: float | None = None
    """The most that a row is charged; None for whatever suits this stage alone."""
    odd_sets: OddSets | None = None


class Credit(NamedTuple):
    """A pair's credit is at most `rest` of its row, plus its amount in `pairs` if it has one."""

    pairs: Credited
    rest: Floats


class Slacks(NamedTuple):
    """What one step hands to the next. A general stage holds each pair both ways."""

    left: Ids
    right: Ids
    rows: Ints
    cols: Ints
    amounts: Floats
    beyond: Floats
    """For each row, no pair that is not listed has less slack."""

    def snapshot(self) -> dict[str, Any]:
        return {**self._asdict(), **snapshot_sides(self.left, self.right)}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Slacks":
        return cls(*restore_sides(state), *(np.array(state[name]) for name in cls._fields[2:]))


def credit_from(
    slacks: Slacks | None, problem: Problem, source: CostSource, penalty: float
) -> Credit:
    """What the step of a neighbouring stage leaves to this one."""
    if slacks is None or (slacks.left is not slacks.right) != problem.two_sided:
        return Credit(Credited(*NO_PAIRS, np.empty(0), np.empty(0)), np.zeros(len(problem.left)))
    rows, beyond = slacks.rows, np.minimum(slacks.beyond, penalty)
    amounts, rest = np.maximum(beyond[rows] - slacks.amounts, 0.0), penalty - beyond
    old_to_new = slacks.left.old_to_new(problem.left)
    if old_to_new is not None:
        rows, carried = old_to_new[rows], np.zeros(len(problem.left))
        carried[old_to_new[old_to_new != NONE]] = rest[old_to_new != NONE]
        rest = carried
    cols = slacks.right.remap(slacks.cols, problem.right)
    if rows is not slacks.rows or cols is not slacks.cols:
        here = (rows | cols) >= 0
        rows, cols, amounts = rows[here], cols[here], amounts[here]
    return Credit(Credited(rows, cols, costs_at(source, rows, cols), amounts), rest)


def worth(terms: Terms, row_prices: Floats, col_prices: Floats, penalty: float) -> float:
    """The least that a matching pays at these prices, pins aside."""
    value = terms.rows.least(row_prices) + terms.cols.least(col_prices)
    size = terms.rows.size(row_prices, penalty) + terms.cols.size(col_prices, 0.0)
    return terms.weight * (value - ROUNDING * size)


class Quote:
    """One stage at given prices, which looks at `width` columns or more for each row."""

    def __init__(
        self,
        terms: Terms,
        prices: Prices,
        penalty: float,
        width: int,
        source: CostSource | None = None,
    ) -> None:
        self.terms, self.prices, self.penalty, self.width = terms, prices, penalty, width
        self.source = source or source_of(terms.problem.graph)
        self._asked = prices.cols
        if terms.pins.size:
            self._asked = np.where(terms.cols.room > 0, prices.cols, -np.inf)
        rows = np.arange(len(terms.rows.room))
        self._listed = offers = listed(self.source, rows, self._asked, width)
        if prices.odd_sets is not None:
            offers.values[:] += prices.odd_sets.surcharges(offers.rows, offers.cols)

    def offers(self, credit: Credit) -> tuple[Offers, Floats]:
        """What each row would pay for its best columns, and the price that it is charged."""
        side, pairs = self.terms.rows, credit.pairs
        if self.prices.odd_sets is not None:
            surcharges = self.prices.odd_sets.surcharges(pairs.rows, pairs.cols)
            pairs = pairs._replace(costs=pairs.costs + surcharges)
        base = self.terms.fee - credit.rest
        if not side.plain:
            base[side.room == 0] = np.inf
        offers, least = credited(self._listed, pairs, self._asked, base)
        if side.spare != 0:
            ceiling = self.prices.ceiling
            least = np.minimum(least, side.ceiling(least) if ceiling is None else ceiling)
        if not side.plain:
            least[side.room == 0] = 0.0
        return offers, least

    def value(self, credit: Credit, row_prices: Floats) -> float:
        """This stage's share of the bound."""
        terms, (col_prices, _, odd_sets) = self.terms, self.prices
        value = worth(terms, row_prices, col_prices, self.penalty)
        if terms.pins.size:
            value += terms.weight * self._pinned(credit)
        return value if odd_sets is None else value - (1 + ROUNDING) * odd_sets.allowance

    def step(self, credit: Credit) -> tuple[float, Slacks]:
        """The stage's `value`, and its slacks."""
        problem, pins = self.terms.problem, self.terms.pins
        offers, row_prices = self.offers(credit)
        rows, cols, amounts, beyond = slacks_below(offers, row_prices, self.penalty, 3 * self.width)
        if pins.size:
            rows, cols = np.append(rows, pins.rows), np.append(cols, pins.cols)
            amounts = np.append(amounts, np.zeros(pins.size))
        slacks = Slacks(problem.left, problem.right, rows, cols, amounts, beyond)
        return self.value(credit, row_prices), slacks

    def promising(self, past: Credit, future: Credit, count: int) -> Pairs:
        """Up to `count` pairs for each pair of a matching: those on their rows' best paths."""
        both = Credited._make(map(np.append, past.pairs, future.pairs))
        offers, row_prices = self.offers(Credit(both, past.rest + future.rest))
        pairs = Pairs(offers.rows, offers.cols)
        slacks = offers.values - row_prices[pairs.rows]
        best = np.flatnonzero(slacks < np.inf)
        most = count * min(self.terms.problem.graph.shape)
        if len(best) > most:
            best = best[np.argpartition(slacks[best], most)[:most]]
        return pairs.take(best) if self.terms.problem.two_sided else pairs.take(best).upper()

    def _pinned(self, credit: Credit) -> float:
        """The least that the pins cost."""
        problem, fee, _, _, pins = self.terms
        pinned = Pairs(*credit.pairs[:2]).within(pins, len(problem.right))
        earned = credit.rest[pins.rows].sum() + credit.pairs.amounts[pinned].sum()
        costs = problem.graph.at(*pins)
        size = np.abs(costs).sum() + self.penalty * pins.size
        return float(costs.sum() + fee * pins.size - earned - ROUNDING * size)
