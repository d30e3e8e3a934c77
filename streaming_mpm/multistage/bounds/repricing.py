"""Keep an `IncrementalBound` valid, and its prices good, as deltas change a stage.

Prices are balanced as if there were no penalty, since they are to last for many stages. Before a
column's price may rise, its *contenders* are listed: the rows whose rest bounds it could undercut.
Those are then read again, and the rest bounds of all other rows stay valid.
"""

import numpy as np

from streaming_mpm.matching.costs.source import costs_at, source_of
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.lp.balance import balance
from streaming_mpm.matching.lp.reduced_costs import ReducedCosts, cheapest_columns
from streaming_mpm.model.arrays import NONE, Floats, Ints, distinct
from streaming_mpm.multistage.bounds.incremental import IncrementalBound
from streaming_mpm.multistage.bounds.terms import StageTerms

_NEAR_COLUMNS, _NEAR_ROWS, _BALANCING_WIDTH = 2, 4, 8
"""How many columns are listed when a row is read, how many neighbours in local balancing, and how
many when all prices are balanced. More give better prices, and read more pairs."""
_PASSES, _SWEEPS = 2, 10
"""How often the lists are made afresh, and the sweeps of `balance` on each. More of either bring
the prices nearer their best, in proportionally more time."""
_OUTBID_PER_ROW = 4
"""At most this many outbid rows are read for each changed one, so that time follows the delta."""


class Repricer:
    """Changes or replaces its `state`, which has been remapped to the stage of `terms`."""

    def __init__(self, state: IncrementalBound, terms: StageTerms) -> None:
        self.state, self.terms, self.source = state, terms, terms.source

    def everywhere(self, prices: Floats) -> None:
        """Start afresh from `prices`."""
        rows = np.arange(len(self.state.left))
        for _ in range(_PASSES):
            reduced = cheapest_columns(self.source, rows, prices, _BALANCING_WIDTH)
            headroom = self.terms.cols.common_cap(prices) - prices
            cap = self.terms.kept_cap(reduced.least())
            prices = prices + balance(reduced, cap, -np.inf, headroom, _SWEEPS)
        self.state.prices = prices
        self._read(rows)

    def refresh(self, prices: Floats) -> None:
        """Start afresh from `prices`, unless that turns out worse than the present ones."""
        trial = Repricer(self.state.copy(), self.terms)
        trial.everywhere(prices)
        if trial._rate() >= self._rate():
            self.state = trial.state
        self.state.changed_rows = 0

    def around(self, rows: Ints, cols: Ints, freed: Ints) -> None:
        """Update after a delta whose changed pairs all have an end in `rows` or in `cols`.

        Prices are balanced at the `freed` columns, at those whose prices no longer fit, and near
        the rows whose `best` changed. Outbid rows move to new columns, a few at a time.
        """
        state = self.state
        common_cap, before = self.terms.cols.common_cap(state.prices), state.best()
        if len(cols):
            prices = state.prices[cols]
            rows = np.append(rows, self._admit(cols, common_cap))
            freed = np.append(freed, cols[state.prices[cols] != prices])
        rows = distinct(rows, state.outbid()[: _OUTBID_PER_ROW * len(rows)])
        left = state.cols[rows]
        reduced = self._read(rows)
        changed = state.best(rows) != before[rows]
        state.changed_rows += int(np.count_nonzero(changed))
        near = left[changed & (left != NONE)], reduced.cols[changed[reduced.rows]]
        cols = distinct(freed, *near)
        if len(cols):
            self._balance(cols, common_cap, self.terms.kept_cap(before))

    def _admit(self, cols: Ints, common_cap: float) -> Ints:
        """Price changed columns so that they have few contenders. Return the rows to read again."""
        state, contenders = self.state, self._contenders(cols)
        prices = np.maximum(state.prices[cols], contenders.least())
        prices = np.minimum(prices, np.minimum(contenders.rest_bound, common_cap))
        state.prices[cols] = prices
        changed = np.zeros(len(state.prices) + 1, np.bool_)
        changed[cols] = True
        tracking = np.flatnonzero(changed[state.cols])
        undercut = contenders.values <= prices[contenders.rows]
        return np.append(tracking, contenders.cols[undercut])

    def _balance(self, cols: Ints, common_cap: float, row_cap: float) -> None:
        """Move the prices of `cols` alone. One fixed column, after them, stands for all others."""
        prices, contenders = self.state.prices, self._contenders(cols)
        rows, limits = distinct(contenders.cols), np.minimum(contenders.rest_bound, common_cap)
        reduced = cheapest_columns(self.source, rows, prices, _NEAR_ROWS)
        place = np.full(len(prices), len(cols))
        place[cols] = np.arange(len(cols))
        least, most = np.append(np.full(len(cols), -np.inf), 0), np.append(limits - prices[cols], 0)
        local = reduced._replace(cols=place[reduced.cols])
        rises = balance(local, row_cap, least, most, _SWEEPS)
        prices[cols] = np.minimum(prices[cols] + rises[:-1], limits)
        self._read(rows)

    def _contenders(self, cols: Ints) -> ReducedCosts:
        """Return, for each column, the lowest prices at which it undercuts a row's rest bound."""
        graph = self.terms.problem.graph
        transpose = source_of(transposed(graph)) if graph.two_sided else self.source
        return cheapest_columns(transpose, cols, self.state.rest_bounds, _NEAR_ROWS)

    def _read(self, rows: Ints) -> ReducedCosts:
        """Bring these rows up to date with the graph and the prices, and return their lists."""
        state = self.state
        reduced = cheapest_columns(self.source, rows, state.prices, _NEAR_COLUMNS)
        state.retrack(rows, reduced)
        costs, cols = np.full(len(rows), np.inf), state.cols[rows]
        costs[cols != NONE] = costs_at(self.source, rows[cols != NONE], cols[cols != NONE])
        state.record(rows, reduced, costs, float(self.terms.charges.rebate))
        return reduced

    def _rate(self) -> float:
        """Return what the prices would prove for each stage, if nothing changed any more."""
        best = self.state.best() + self.terms.upkeep
        charged = np.minimum(best, self.terms.rows.common_cap(best))
        return self.terms.dual_value(charged, self.state.prices)
