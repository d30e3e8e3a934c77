"""What each row would pay for the few columns that it might take, and for any other."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import kernel
from streaming_mpm.matching.costs.shortlist import new_shortlist
from streaming_mpm.matching.costs.source import CostSource, shortlist_row
from streaming_mpm.matching.costs.tree import note_prices
from streaming_mpm.model.arrays import NONE, Floats, Ints

_SHRINK, _LEAST_SHARE = 0.85, 0.01


class Offers(NamedTuple):
    """Row i offers `values[start[i]:start[i + 1]]` for the same slice of `cols`, in no order."""

    start: Ints
    cols: Ints
    values: Floats
    floor: Floats
    """No other column of the row has a lower value."""

    @property
    def rows(self) -> Ints:
        return np.arange(len(self.floor)).repeat(np.diff(self.start))

    def least(self) -> Floats:
        """Each row's lowest value."""
        least = self.floor.copy()
        np.minimum.at(least, self.rows, self.values)
        return least


class Credited(NamedTuple):
    """Pairs in any order. The amounts of a repeated pair add up."""

    rows: Ints
    cols: Ints
    costs: Floats
    amounts: Floats


def listed(source: CostSource, rows: Ints, prices: Floats, count: int) -> Offers:
    """For each of `rows` in turn, `count` or more columns of least cost − price.

    A price of −inf hides a column.
    """
    count = max(1, min(count, len(prices)))
    room = 2 * count + 2
    offers = _blank(len(rows), len(rows) * room)
    line = np.empty(len(prices))
    end = _list(source, rows, prices, count, room, line, *offers[:3], offers.floor)
    return Offers(offers.start, offers.cols[:end], offers.values[:end], offers.floor)


def credited(
    offers: Offers, pairs: Credited, prices: Floats, base: Floats
) -> tuple[Offers, Floats]:
    """`offers` and `pairs` together, less the credits and plus `base`; and each row's least."""
    n_rows = len(base)
    merged, least = _blank(n_rows, len(offers.cols) + len(pairs.cols)), np.empty(n_rows)
    links, slots = np.empty(n_rows + len(pairs.cols), np.int64), np.zeros(len(prices), np.int64)
    end = _merge(*offers, *pairs, prices, base, links, slots, *merged, least)
    return Offers(merged.start, merged.cols[:end], merged.values[:end], merged.floor), least


def slacks_below(
    offers: Offers, row_prices: Floats, limit: float, most: int
) -> tuple[Ints, Ints, Floats, Floats]:
    """Rows, columns and slacks, at most `most` a row, and a floor under each row's other slacks.

    A slack is a value less its row's price, which no value is below. No floor is above `limit`.
    """
    size = len(offers.cols) + 1
    rows, cols, amounts = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    beyond = np.empty(len(row_prices))
    end = _select(*offers, row_prices, limit, most, rows, cols, amounts, beyond)
    return rows[:end], cols[:end], amounts[:end], beyond


def _blank(n_rows: int, size: int) -> Offers:
    start = np.zeros(n_rows + 1, np.int64)
    return Offers(start, np.empty(size, np.int64), np.empty(size), np.empty(n_rows))


@kernel
def _list(
    source: CostSource,
    rows: Ints,
    prices: Floats,
    count: int,
    room: int,
    line: Floats,
    start: Ints,
    cols: Ints,
    values: Floats,
    floor: Floats,
) -> int:
    note_prices(source.places.tree, prices)
    best, end = new_shortlist(room), 0
    for i in range(len(floor)):
        size, floor[i] = shortlist_row(source, rows[i], prices, count, room, best, line)
        for k in range(size):
            cols[end], values[end] = best.cols[k], best.keys[k]
            end += 1
        start[i + 1] = end
    return end


@kernel
def _merge(
    old_start: Ints,
    old_cols: Ints,
    old_values: Floats,
    old_floor: Floats,
    pair_rows: Ints,
    pair_cols: Ints,
    costs: Floats,
    amounts: Floats,
    prices: Floats,
    base: Floats,
    links: Ints,
    slots: Ints,
    start: Ints,
    cols: Ints,
    values: Floats,
    floor: Floats,
    least: Floats,
) -> int:
    """`links[i]` is row i's first credited pair, and `links[n_rows + k]` the one after pair k.

    `slots[j]` is one past where column j was last written.
    """
    n_rows, end = len(base), 0
    for i in range(n_rows):
        links[i] = NONE
    for k in range(len(pair_rows)):
        links[n_rows + k] = links[pair_rows[k]]
        links[pair_rows[k]] = k
    for i in range(n_rows):
        first = end
        for k in range(old_start[i], old_start[i + 1]):
            cols[end], values[end] = old_cols[k], old_values[k] + base[i]
            end += 1
            slots[old_cols[k]] = end
        k = links[i]
        while k != NONE:
            j = pair_cols[k]
            if slots[j] <= first:
                cols[end], values[end] = j, costs[k] - prices[j] + base[i]
                end += 1
                slots[j] = end
            values[slots[j] - 1] -= amounts[k]
            k = links[n_rows + k]
        start[i + 1] = end
        lowest = floor[i] = old_floor[i] + base[i]
        for k in range(first, end):
            lowest = min(lowest, values[k])
        least[i] = lowest
    return end


@kernel
def _select(
    start: Ints,
    offered: Ints,
    values: Floats,
    floor: Floats,
    row_prices: Floats,
    limit: float,
    most: int,
    rows: Ints,
    cols: Ints,
    amounts: Floats,
    beyond: Floats,
) -> int:
    """A row with too many slacks below its floor lowers the floor, in the end to 0."""
    end = 0
    for i in range(len(floor)):
        first, ceiling = end, min(floor[i] - row_prices[i], limit)
        while True:
            end = first
            for k in range(start[i], start[i + 1]):
                rows[end], cols[end], amounts[end] = i, offered[k], values[k] - row_prices[i]
                end += amounts[end] < ceiling
            if end - first <= most:
                break
            ceiling = ceiling * _SHRINK if ceiling > _LEAST_SHARE * limit else -np.inf
        beyond[i] = max(ceiling, 0.0)
    return end
