"""Each row's few lowest reduced costs (cost − column price), and a bound on all its others."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot_kernel
from streaming_mpm.matching.costs.scratch import floats
from streaming_mpm.matching.costs.shortlist import shortlist_in
from streaming_mpm.matching.costs.source import PlainSource, hot_source, shortlist_row
from streaming_mpm.matching.costs.tree import set_prices
from streaming_mpm.model.arrays import Floats, Ints

PlainReducedCosts = tuple[Ints, Ints, Floats, Floats]
"""`reduced[:]`, which a kernel takes sooner than a named tuple."""


class ReducedCosts(NamedTuple):
    """Row i has `values[start[i]:start[i + 1]]` at the same slice of `cols`, in no order."""

    start: Ints
    cols: Ints
    values: Floats
    rest_bound: Floats
    """For each row, a lower bound on the values of the columns that are not listed."""

    @property
    def rows(self) -> Ints:
        return np.arange(len(self.rest_bound)).repeat(np.diff(self.start))

    def least(self) -> Floats:
        """Return a lower bound on all the values of each row."""
        least = self.rest_bound.copy()
        np.minimum.at(least, self.rows, self.values)
        return least


def cheapest_columns(
    source: PlainSource, rows: Ints, prices: Floats, count: int, reach: float = np.inf
) -> ReducedCosts:
    """Return, for each of `rows` in turn, `count` or more columns of least cost − price.

    A price of −inf hides a column. Columns more than `reach` above a row's least may be left out.
    """
    count = max(1, min(count, len(prices)))
    n_rows, room = len(rows), 2 * count + 2
    start, rest_bound = np.empty(n_rows + 1, np.int64), np.empty(n_rows)
    cols, values = np.empty(n_rows * room, np.int64), np.empty(n_rows * room)
    scratch = np.empty(len(prices) + 3 * room + 104)
    end = _list(
        source, rows, prices, count, room, reach, (start, cols, values, rest_bound), scratch
    )
    return ReducedCosts(start, cols[:end], values[:end], rest_bound)


@hot_kernel
def _list(
    plain: PlainSource,
    rows: Ints,
    prices: Floats,
    count: int,
    room: int,
    reach: float,
    reduced: PlainReducedCosts,
    scratch: Floats,
) -> int:
    source, (start, cols, values, rest_bound) = hot_source(plain), reduced
    set_prices(source.places.tree, prices)
    best, scratch = shortlist_in(scratch, room)
    line, _ = floats(scratch, len(prices))
    start[0] = end = 0
    for i in range(len(rest_bound)):
        size, rest_bound[i] = shortlist_row(source, rows[i], prices, count, room, reach, best, line)
        for k in range(size):
            cols[np.uint64(end)], values[np.uint64(end)] = best.cols[k], best.keys[k]
            end += 1
        start[i + 1] = end
    return end
