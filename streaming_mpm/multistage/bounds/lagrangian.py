"""From any prices on the columns, a proof that no matchings lose less than a bound.

Once prices replace the limit of one pair to a column, each row is on its own: it stays, or pays for
a change. That dynamic program takes a step for each stage, forwards or backwards. Each step leaves
slacks, from which the next gets its `credit`.

Only each row's few smallest slacks are held, with one lower bound for all the others.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.lp.credits import PlainSlacks
from streaming_mpm.matching.lp.reduced_costs import cheapest_columns
from streaming_mpm.matching.lp.sides import ROUNDING
from streaming_mpm.matching.lp.subproblem import ALL, scratch_for, solve_subproblem
from streaming_mpm.model.arrays import NO_PAIRS, Floats, Pairs
from streaming_mpm.model.objective import Onward
from streaming_mpm.multistage.bounds.credit import (
    Credit,
    Places,
    Slacks,
    credit_from,
    credit_from_next,
)
from streaming_mpm.multistage.bounds.odd_sets import OddSets
from streaming_mpm.multistage.bounds.terms import StageTerms

_SLACKS_PER_COLUMN = 3
"""A row hands on at most this many slacks for each column of `width`, which bounds the memory."""
_NONE = np.empty(0)
_NO_SLACKS: PlainSlacks = (*NO_PAIRS, _NONE, _NONE)
_NO_STAKES = _NONE, np.empty(0, np.bool_)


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
        asked = prices.cols
        if len(terms.pins.rows):
            asked = np.where(terms.cols.room > 0, asked, -np.inf)
        rows = np.arange(len(terms.rows.room))
        self._listed = reduced = cheapest_columns(terms.source, rows, asked, width, reach)
        if prices.odd_sets is not None:
            reduced.values[:] += prices.odd_sets.surcharges(reduced.rows, reduced.cols)

    def step(self, credit: Credit) -> tuple[float, Slacks]:
        """Return this stage's share of the bound, and its slacks."""
        problem, pins, places = self.terms.problem, self.terms.pins, None
        value, row_prices, found = self._solve(credit, most=_SLACKS_PER_COLUMN * self.width)
        rows, cols, amounts, rest_slack = found
        if len(pins.rows):
            rows, cols = np.append(rows, pins.rows), np.append(cols, pins.cols)
            amounts = np.append(amounts, np.zeros(pins.size))
        if problem.reassignments:
            counts = problem.capacities()[: len(row_prices)]
            places = Places(counts, self.terms.rows.idle_slacks(row_prices))
        return value, Slacks(problem.left, problem.right, rows, cols, amounts, rest_slack, places)

    def balanced(self, credit: Credit, sweeps: int) -> tuple[float, Floats]:
        """Return this stage's share of the bound, and prices that are likely to give more."""
        better = np.empty(len(self.prices.cols))
        return self._solve(credit, 0, sweeps, better)[0], better

    def promising(self, past: Credit, future: Credit, count: int) -> Pairs:
        """Return the pairs of least slack, given both credits: `count` for each of a matching."""
        rows, cols, slacks, _ = self._solve(past.plus(future), ALL)[2]
        pairs, most = Pairs(rows, cols), count * min(self.terms.problem.graph.shape)
        if pairs.size > most:
            pairs = pairs.take(np.argpartition(slacks, most)[:most])
        return pairs if self.terms.problem.two_sided else pairs.upper()

    def _solve(
        self, credit: Credit, most: int, sweeps: int = 0, better: Floats = _NONE
    ) -> tuple[float, Floats, PlainSlacks]:
        """Return the stage's value, the rows' prices and the slacks, by `solve_subproblem`."""
        terms, (prices, row_cap, odd_sets), pairs = self.terms, self.prices, credit.pairs
        if odd_sets is not None:
            pairs = *pairs[:2], pairs[2] + odd_sets.surcharges(*pairs[:2]), pairs[3]
        n_rows, size, slacks = len(credit.rest), len(self._listed.cols) + len(pairs[0]), _NO_SLACKS
        if most:
            room = size + 1
            slacks = (
                np.empty(room, np.int64),
                np.empty(room, np.int64),
                np.empty(room),
                np.empty(n_rows),
            )
        amounts, is_staked = credit.stakes or _NO_STAKES
        given = terms.plain, self._listed[:], (pairs, credit.rest, amounts, is_staked)
        level, row_prices = np.nan if row_cap is None else float(row_cap), np.empty(n_rows)
        scratch = scratch_for(n_rows, len(prices), size, terms.rows.places + terms.cols.places)
        value, end = solve_subproblem(
            *given, prices, level, row_prices, most, slacks, sweeps, better, scratch
        )
        if most:
            slacks = slacks[0][:end], slacks[1][:end], slacks[2][:end], slacks[3]
        value += credit.fixed + (self._pinned(credit) if len(terms.pins.rows) else 0.0)
        allowance = 0.0 if odd_sets is None else (1 + ROUNDING) * odd_sets.allowance
        return terms.weight * value - allowance, row_prices, slacks

    def _pinned(self, credit: Credit) -> float:
        """Return the least that the pins cost."""
        problem, charges, pins = self.terms.problem, self.terms.charges, self.terms.pins
        pinned = Pairs(*credit.pairs[:2]).within(pins, len(problem.right))
        earned = credit.rest[pins.rows].sum() + credit.pairs[3][pinned].sum()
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
