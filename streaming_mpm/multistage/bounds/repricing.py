"""Keep `Anchors` true, and their prices good, as deltas change a stage.

Prices are balanced as if there were no penalty, since they are to last for many stages. Before a
column's price may rise, the rows that it could tempt are listed from the column's side; those are
then read again, and the floors of all other rows stay true.
"""

import numpy as np

from streaming_mpm.matching.costs.source import costs_at, source_of
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.lp.balance import balance
from streaming_mpm.matching.lp.offers import Offers, listed
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.multistage.bounds.anchors import Anchors
from streaming_mpm.multistage.bounds.pricing import worth
from streaming_mpm.multistage.bounds.terms import Terms

_NEAR_COLUMNS, _NEAR_ROWS, _BALANCING_WIDTH = 2, 4, 8
_PASSES, _SWEEPS = 2, 10
_RECAST = 4


class Repricer:
    """Changes or replaces its `anchors`, which have been carried to the stage of `terms`."""

    def __init__(self, anchors: Anchors, terms: Terms, penalty: float) -> None:
        self.anchors, self.terms, self.penalty = anchors, terms, penalty
        self.source = source_of(terms.problem.graph)

    def everywhere(self, prices: Floats) -> None:
        """Start afresh from `prices`."""
        rows = np.arange(len(self.anchors.left))
        for _ in range(_PASSES):
            offers = listed(self.source, rows, prices, _BALANCING_WIDTH)
            headroom = self.terms.cols.highest(prices) - prices
            ceiling = self._row_ceiling(offers.least())
            prices = prices + balance(offers, ceiling, -np.inf, headroom, _SWEEPS)
        self.anchors.prices = prices
        self._read(rows)

    def refresh(self, prices: Floats) -> None:
        """Start afresh from `prices`, unless that turns out worse than the present ones."""
        trial = Repricer(self.anchors.copy(), self.terms, self.penalty)
        trial.everywhere(prices)
        if trial._rate() >= self._rate():
            self.anchors = trial.anchors
        self.anchors.stirred = 0

    def around(self, rows: Ints, cols: Ints, deserted: Ints) -> None:
        """Every pair that has changed has an end in `rows` or in `cols`.

        Prices are balanced at the `deserted` columns, at those whose prices no longer fit, and near
        the rows whose best offers changed. Rows that were outbid get new anchors, a few at a time.
        """
        anchors = self.anchors
        highest, before = self.terms.cols.highest(anchors.prices), anchors.best()
        if len(cols):
            prices = anchors.prices[cols]
            rows = np.append(rows, self._admit(cols, highest))
            deserted = np.append(deserted, cols[anchors.prices[cols] != prices])
        rows = _distinct(rows, anchors.outbid()[: _RECAST * len(rows)])
        left = anchors.cols[rows]
        offers = self._read(rows)
        stirred = anchors.best(rows) != before[rows]
        anchors.stirred += int(np.count_nonzero(stirred))
        near = left[stirred & (left != NONE)], offers.cols[stirred[offers.rows]]
        cols = _distinct(deserted, *near)
        if len(cols):
            self._balance(cols, highest, self._row_ceiling(before))

    def _admit(self, cols: Ints, highest: float) -> Ints:
        """Give changed columns prices that tempt a few rows. Gives the rows to read again."""
        anchors, tempted = self.anchors, self._tempted(cols)
        prices = np.maximum(anchors.prices[cols], tempted.least())
        prices = np.minimum(prices, np.minimum(tempted.floor, highest))
        anchors.prices[cols] = prices
        changed = np.zeros(len(anchors.prices) + 1, np.bool_)
        changed[cols] = True
        anchored = np.flatnonzero(changed[anchors.cols])
        return np.append(anchored, tempted.cols[tempted.values <= prices[tempted.rows]])

    def _balance(self, cols: Ints, highest: float, row_ceiling: float) -> None:
        """Move the prices of `cols` alone. All other columns stand in one place, after them."""
        prices, tempted = self.anchors.prices, self._tempted(cols)
        rows, limits = _distinct(tempted.cols), np.minimum(tempted.floor, highest)
        offers = listed(self.source, rows, prices, _NEAR_ROWS)
        place = np.full(len(prices), len(cols))
        place[cols] = np.arange(len(cols))
        least, most = np.append(np.full(len(cols), -np.inf), 0), np.append(limits - prices[cols], 0)
        rises = balance(offers._replace(cols=place[offers.cols]), row_ceiling, least, most, _SWEEPS)
        prices[cols] = np.minimum(prices[cols] + rises[:-1], limits)
        self._read(rows)

    def _tempted(self, cols: Ints) -> Offers:
        """For each column, the lowest prices at which it would get below a row's floor."""
        graph = self.terms.problem.graph
        transpose = source_of(transposed(graph)) if graph.two_sided else self.source
        return listed(transpose, cols, self.anchors.floors, _NEAR_ROWS)

    def _read(self, rows: Ints) -> Offers:
        anchors = self.anchors
        offers = listed(self.source, rows, anchors.prices, _NEAR_COLUMNS)
        anchors.cast(rows, offers)
        costs, cols = np.full(len(rows), np.inf), anchors.cols[rows]
        costs[cols != NONE] = costs_at(self.source, rows[cols != NONE], cols[cols != NONE])
        anchors.note(rows, offers, costs, self.penalty)
        return offers

    def _row_ceiling(self, values: Floats) -> float:
        base = self.terms.fee - self.penalty
        return self.terms.rows.highest(values + base) - base

    def _rate(self) -> float:
        """What the prices would prove for each stage, if nothing changed any more."""
        best = self.anchors.best() + (self.terms.fee - self.penalty)
        charged = np.minimum(best, self.terms.rows.highest(best))
        return worth(self.terms, charged, self.anchors.prices, self.penalty)


def _distinct(*parts: Ints) -> Ints:
    joined = np.sort(np.concatenate(parts))
    return joined.compress(np.diff(joined, prepend=NONE) != 0)
