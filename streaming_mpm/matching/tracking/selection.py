"""Choose the pairs to track, once a stage has been solved."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, hot_kernel, inlined
from streaming_mpm.matching.costs.arithmetic import value_of_rank
from streaming_mpm.matching.costs.scratch import floats, ints
from streaming_mpm.matching.costs.shortlist import shortlist_in
from streaming_mpm.matching.costs.source import CostSource, PlainSource, hot_source, shortlist_row
from streaming_mpm.matching.costs.tree import set_prices
from streaming_mpm.matching.tracking import tuning
from streaming_mpm.matching.tracking.estimate import owners
from streaming_mpm.matching.tracking.features import (
    COUNT,
    INVERSE_AGE,
    MEAN_GAP,
    NEXT_STEP,
    PRICE,
    SLACK,
    STEP,
    Float32s,
    Observed,
    clipped,
)
from streaming_mpm.model.arrays import Floats, Ints

_MOST_RISE = 1.0
"""The pairs that a row offers rise by at most this at each stage."""
Solved = tuple[Ints, Ints, Floats, Floats, Floats]
"""The rows, columns and costs of the chosen pairs, and the duals of all rows and all columns."""
Selected = tuple[Ints, Ints, Floats, Float32s, Float32s]
"""The rows, which ascend, and the columns, costs, features and stability of distinct pairs."""


class _Candidates(NamedTuple):
    """The observed pairs, then the chosen ones, then those that the rows offer. Some repeat."""

    rows: Ints
    cols: Ints
    costs: Floats


def select(
    source: PlainSource,
    two_sided: bool,
    observed: Observed,
    discounts: Floats,
    solved: Solved,
    unit: float,
    per_row: float,
) -> tuple[Selected, float]:
    """Return the chosen pairs and those of least slack, and how many pairs a row now offers.

    `discounts`, unless it is empty, says how much better than its cost each observed pair is
    thought to be.
    """
    n_chosen, n_rows, n_cols = len(solved[0]), len(solved[3]), len(solved[4])
    pairs = max(min(n_rows, n_cols) if two_sided else n_rows // 2, n_chosen)
    most_per_row = min(per_row + _MOST_RISE, tuning.MOST_PAIRS_PER_ROW)
    size = int(tuning.TRACKED_PER_OFFERED * most_per_row * pairs)
    rows, cols, costs = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    features, stability = np.empty(COUNT * size, np.float32), np.empty(size, np.float32)
    listed = len(observed[0]) + n_chosen + n_rows * 2 * int(most_per_row + 0.5)
    scratch = np.empty(6 * listed + 2 * n_rows + 4 * n_cols + 320)
    terms, room = (two_sided, unit, per_row, pairs), (rows, cols, costs, features, stability)
    end, per_row = _select(source, observed, discounts, solved, terms, room, scratch)
    table = features[: COUNT * end].reshape(COUNT, end)
    return (rows[:end], cols[:end], costs[:end], table, stability[:end]), per_row


@hot_kernel
def _select(
    source: PlainSource,
    observed: Observed,
    discounts: Floats,
    solved: Solved,
    terms: tuple[bool, float, float, int],
    selected: Selected,
    scratch: Floats,
) -> tuple[int, float]:
    """Fill in the start of `selected`, whose features are flat. Return its length and `per_row`.

    The last of the `terms` is the number of pairs in a full matching.
    """
    (rows, cols, _, u, v), (two_sided, unit, per_row, pairs) = solved, terms
    owner, scratch = owners(rows, cols, len(v), scratch)
    per_row = _pairs_per_row(observed, solved, owner, len(u) * two_sided, per_row, scratch)
    offered = int(per_row + 0.5)
    candidates, scratch = _candidates(
        hot_source(source), two_sided, observed, solved, offered, scratch
    )
    order, scratch = _distinct_by_row(candidates, len(u), len(v), scratch)
    ranks, scratch = floats(scratch, len(order))
    for at in range(len(order)):
        k = np.uint64(order[at])
        row, col = candidates.rows[k], np.uint64(candidates.cols[k])
        rank = candidates.costs[k] - u[np.uint64(row)] - v[col]
        rank -= discounts[k] if order[at] < len(discounts) else 0.0
        ranks[at] = scratch[at] = -np.inf if owner[col] == row else rank if rank == rank else np.inf
    most = min(int(tuning.TRACKED_PER_OFFERED * per_row * pairs), len(selected[0]))
    count = _keep_least(order, ranks, scratch, most)
    _gather(candidates, order[:count], observed, solved, unit, selected)
    return count, per_row


@hot
def _pairs_per_row(
    observed: Observed, solved: Solved, owner: Ints, first_col: int, per_row: float, scratch: Floats
) -> float:
    """Offer more pairs if too many of the chosen ones were not tracked, and otherwise fewer.

    Pairs of vertices that have just joined do not count, since they could not have been tracked.
    """
    rows, cols = observed[0], observed[1]
    is_known, _ = ints(scratch, first_col + len(owner))
    for vertex in range(len(is_known)):
        is_known[vertex] = 0
    known = were_tracked = 0
    for k in range(len(rows)):
        is_known[np.uint64(rows[k])] = is_known[np.uint64(first_col + cols[k])] = 1
        were_tracked += owner[np.uint64(cols[k])] == rows[k]
    for k in range(len(solved[0])):
        known += is_known[solved[0][k]] & is_known[first_col + solved[1][k]]
    if not known:
        return per_row
    wanted = per_row + min(
        ((1 - were_tracked / known) / tuning.TARGET_MISS_RATE - 1) / 2, _MOST_RISE
    )
    return min(max(wanted, tuning.FEWEST_PAIRS_PER_ROW), tuning.MOST_PAIRS_PER_ROW)


@hot
def _candidates(
    source: CostSource,
    two_sided: bool,
    observed: Observed,
    solved: Solved,
    count: int,
    scratch: Floats,
) -> tuple[_Candidates, Floats]:
    """Each row offers `count` of its cheapest pairs, or in a matrix a few more."""
    n_rows, prices, room = len(solved[3]), solved[4], 2 * count
    size = len(observed[0]) + len(solved[0]) + n_rows * room
    rows, scratch = ints(scratch, size)
    cols, scratch = ints(scratch, size)
    costs, scratch = floats(scratch, size)
    found = _Candidates(rows, cols, costs)
    end = _append(found, 0, observed[0], observed[1], observed[2])
    end = _append(found, end, solved[0], solved[1], solved[2])
    best, rest = shortlist_in(scratch, room)
    line, _ = floats(rest, len(prices))
    set_prices(source.places.tree, prices)
    for row in range(n_rows):
        for k in range(shortlist_row(source, row, prices, count, room, np.inf, best, line)[0]):
            at, col = np.uint64(end), best.cols[k]
            rows[at], cols[at] = (row, col) if two_sided or row < col else (col, row)
            costs[at], end = best.costs[k], end + 1
    return _Candidates(rows[:end], cols[:end], costs[:end]), scratch


@hot
def _append(found: _Candidates, end: int, rows: Ints, cols: Ints, costs: Floats) -> int:
    for k in range(len(rows)):
        at = np.uint64(end + k)
        found.rows[at], found.cols[at], found.costs[at] = rows[k], cols[k], costs[k]
    return end + len(rows)


@hot
def _distinct_by_row(
    candidates: _Candidates, n_rows: int, n_cols: int, scratch: Floats
) -> tuple[Ints, Floats]:
    """Return the index of each pair's first listing, by a stable counting sort on the rows."""
    rows, cols, _ = candidates
    order, scratch = ints(scratch, len(rows))
    places, rest = ints(scratch, n_rows + 1)
    for row in range(n_rows + 1):
        places[row] = 0
    for k in range(len(rows)):
        places[np.uint64(rows[k] + 1)] += 1
    for row in range(n_rows):
        places[row + 1] += places[row]
    for k in range(len(rows)):
        order[np.uint64(places[np.uint64(rows[k])])] = k
        places[np.uint64(rows[k])] += 1
    last_row, count = owners(rows[:0], cols[:0], n_cols, rest)[0], 0
    for at in order:
        row, col = rows[np.uint64(at)], np.uint64(cols[np.uint64(at)])
        order[np.uint64(count)] = at
        count += last_row[col] != row
        last_row[col] = row
    return order[:count], scratch


@hot
def _keep_least(order: Ints, ranks: Floats, scratch: Floats, count: int) -> int:
    """Move the `count` entries of least rank to the front of `order`, and return their number.

    `scratch` begins with a copy of `ranks`. Earlier entries win a tie.
    """
    if len(order) <= count:
        return len(order)
    limit, ties, kept = value_of_rank(scratch, len(ranks), count), count, 0
    for rank in ranks:
        ties -= rank < limit
    for at in range(len(order)):
        order[np.uint64(kept)] = order[at]
        ties -= ranks[at] == limit
        kept += (ranks[at] < limit) | ((ranks[at] == limit) & (ties >= 0))
    return kept


@hot
def _gather(
    candidates: _Candidates,
    order: Ints,
    observed: Observed,
    solved: Solved,
    unit: float,
    selected: Selected,
) -> None:
    """Write the pairs in `order`, with their features at the new duals."""
    count, u, v, reference = len(order), solved[3], solved[4], 0.0
    rows, cols, costs, flat, stability = selected
    features = flat[: COUNT * count].reshape((COUNT, count))
    for at in range(count):
        k = np.uint64(order[at])
        rows[at], cols[at], costs[at] = candidates.rows[k], candidates.cols[k], candidates.costs[k]
        price = v[np.uint64(cols[at])]
        reference = reference if at and rows[at] == rows[at - 1] else price
        stability[at] = _carry_over(observed, order[at], features, at)
        features[SLACK, at] = clipped((costs[at] - u[np.uint64(rows[at])] - price) / unit)
        features[PRICE, at] = clipped((price - reference) / unit)


@inlined
def _carry_over(observed: Observed, k: int, features: Float32s, at: int) -> float:
    """Copy candidate k's history and return its stability. A new pair starts with none."""
    if k >= len(observed[3]):
        features[STEP, at] = features[NEXT_STEP, at] = features[MEAN_GAP, at] = 0.0
        features[INVERSE_AGE, at] = 1.0
        return 1.0
    values = observed[3][np.uint64(k)]
    features[STEP, at], features[NEXT_STEP, at] = values[STEP], values[NEXT_STEP]
    features[MEAN_GAP, at], features[INVERSE_AGE, at] = values[MEAN_GAP], values[INVERSE_AGE]
    return float(observed[4][np.uint64(k)])
