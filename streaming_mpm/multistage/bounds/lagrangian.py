"""From any prices on the columns, a proof that no matchings lose less than a bound.

Once prices replace the limit of one pair to a column, each row is on its own: it stays, or pays for
a change. That dynamic program takes a step for each stage, forwards or backwards. Each step leaves
slacks, from which the next gets its `credit`.

Only each row's few smallest slacks are held, with one lower bound for all the others.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.lp.reduced_costs import ReducedCosts, cheapest_columns
from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.objective import Onward
from streaming_mpm.multistage.bounds.credit import (
    Credit,
    Places,
    Slacks,
    Stakes,
    credit_from,
    credit_from_next,
)
from streaming_mpm.multistage.bounds.odd_sets import OddSets
from streaming_mpm.multistage.bounds.terms import ROUNDING, StageTerms

_SLACKS_PER_COLUMN = 3
"""A row hands on at most this many slacks for each column of `width`, which bounds the memory."""


class Prices(NamedTuple):
    """The Lagrange multipliers of one stage."""

    cols: Floats
    row_cap: float | None = None
    """The most that a row is charged beyond its unmatched cost. With None, it is whatever suits
    this stage alone."""
    odd_sets: OddSets | None = None


class Subproblem:
    """One stage's Lagrangian subproblem, which lists `width` columns or more for each row.

    A column more than `reach` above its row's cheapest may be left out. At a reach of the rebate
    that loses nothing, since larger slacks earn no credit.
    """

    def __init__(
        self, terms: StageTerms, prices: Prices, width: int, reach: float = np.inf
    ) -> None:
        self.terms, self.prices, self.width = terms, prices, width
        self._asked = prices.cols
        if terms.pins.size:
            self._asked = np.where(terms.cols.room > 0, prices.cols, -np.inf)
        rows = np.arange(len(terms.rows.room))
        self._listed = reduced = cheapest_columns(terms.source, rows, self._asked, width, reach)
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
        if credit.stakes is not None:
            reduced = _staked(reduced, credit.stakes)
            least = reduced.least()
        if side.spare != 0:
            cap = self.prices.row_cap
            least = np.minimum(least, side.cap(least) if cap is None else cap + side.unmatched_cost)
        if not side.unit_room:
            least[side.room == 0] = 0.0
        return reduced, least

    def value(self, credit: Credit, row_prices: Floats) -> float:
        """Return this stage's share of the bound."""
        terms, (col_prices, _, odd_sets) = self.terms, self.prices
        value = terms.dual_value(row_prices, col_prices) + terms.weight * credit.fixed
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
        places = None
        if problem.reassignments:
            counts = problem.capacities()[: len(row_prices)]
            places = Places(counts, self.terms.rows.idle_slacks(row_prices))
        slacks = Slacks(problem.left, problem.right, rows, cols, amounts, rest_slack, places)
        return self.value(credit, row_prices), slacks

    def promising(self, past: Credit, future: Credit, count: int) -> Pairs:
        """Return the pairs of least slack, given both credits: `count` for each of a matching."""
        reduced, row_prices = self.reduced_costs(past.plus(future))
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
        costs, count = problem.graph.at(*pins), len(problem.left)
        fees = np.full(count, charges.new)[pins.rows].sum()
        if credit.stakes is not None:
            fees += credit.stakes.of(*pins).sum()
        size = np.abs(costs).sum() + np.full(count, charges.rebate)[pins.rows].sum() + fees + earned
        return float(costs.sum() + fees - earned - ROUNDING * size)


def forwards(stages: Sequence[Subproblem]) -> Iterator[tuple[Credit, float]]:
    """Yield each stage's credit from those before it, and its value. The values sum to a bound."""
    slacks = None
    for stage in stages:
        credit = credit_from(slacks, stage.terms)
        value, slacks = stage.step(credit)
        yield credit, value


def backwards(
    stages: Sequence[Subproblem], aheads: Sequence[Onward]
) -> Iterator[tuple[Credit, float]]:
    """Do the same from the last stage to the first, with the credit from those after each."""
    slacks = None
    for stage, ahead in zip(stages[::-1], aheads[::-1], strict=True):
        both = credit = credit_from_next(slacks, stage.terms, ahead)
        if stage.terms.problem.rules.current is not None:
            both = credit_from(None, stage.terms).plus(credit)
        value, slacks = stage.step(both)
        yield credit, value


def _staked(reduced: ReducedCosts, stakes: Stakes) -> ReducedCosts:
    """Add the stakes. Those of unlisted pairs count only if no column is spared them."""
    values = reduced.values + stakes.of(reduced.rows, reduced.cols)
    rest_bound = reduced.rest_bound + stakes.amounts * stakes.cols.all()
    return reduced._replace(values=values, rest_bound=rest_bound)
