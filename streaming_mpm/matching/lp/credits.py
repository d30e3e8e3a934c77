"""Turn the slacks of one stage into the credits of another, and merge those with reduced costs.

`multistage.bounds.credit` explains both terms.
"""

import numpy as np

from streaming_mpm.matching.compiled import hot, hot_kernel
from streaming_mpm.matching.costs.scratch import floats, ints
from streaming_mpm.matching.costs.source import PlainSource, cost_of, hot_source
from streaming_mpm.matching.lp.reduced_costs import PlainReducedCosts
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints

PlainSlacks = tuple[Ints, Ints, Floats, Floats]
"""The rows, columns and amounts of some slacks, and a lower bound on the others of each row."""
CreditedPairs = tuple[Ints, Ints, Floats, Floats]
"""Pairs in any order, their costs, and amounts to take off. Those of a repeated pair add up."""


@hot_kernel
def write_credit(
    plain: PlainSource,
    slacks: PlainSlacks,
    row_map: Ints,
    col_map: Ints,
    rebates: Floats,
    pairs: CreditedPairs,
    rest: Floats,
) -> int:
    """Fill in `rest`, which every pair of a row earns, and `pairs`. Return how many those are.

    The maps lead from the slacks' stage to that of the costs. An empty one moves nothing.
    """
    source, (old_rows, old_cols, old_amounts, rest_slack) = hot_source(plain), slacks
    (rows, cols, costs, amounts), count = pairs, 0
    for row in range(len(rest)):
        rest[row] = 0.0
    for was in range(len(rest_slack)):
        row = row_map[was] if len(row_map) else was
        if row != NONE:
            rest[row] = rebates[row] - min(rest_slack[was], rebates[row])
    for k in range(len(old_rows)):
        row = row_map[old_rows[k]] if len(row_map) else old_rows[k]
        col = col_map[old_cols[k]] if len(col_map) else old_cols[k]
        if row | col >= 0:
            rows[count], cols[count], costs[count] = row, col, cost_of(source, row, col)
            amounts[count] = max(min(rest_slack[old_rows[k]], rebates[row]) - old_amounts[k], 0.0)
            count += 1
    return count


@hot
def merged(
    listed: PlainReducedCosts, pairs: CreditedPairs, prices: Floats, base: Floats, scratch: Floats
) -> tuple[PlainReducedCosts, Floats]:
    """Return `listed` and `pairs` together, less the credits and plus each row's `base`.

    The result is cut from `scratch`, and the rest of that is returned too.
    """
    (old_start, old_cols, old_values, old_bound), (rows, pair_cols, costs, amounts) = listed, pairs
    start, scratch = ints(scratch, len(base) + 1)
    cols, scratch = ints(scratch, len(old_cols) + len(rows))
    values, scratch = floats(scratch, len(cols))
    rest_bound, scratch = floats(scratch, len(base))
    first, following, slots = _linked(rows, len(base), len(prices), scratch)
    start[0] = end = 0
    for i in range(len(base)):
        for at in range(np.uint64(old_start[i]), np.uint64(old_start[i + 1])):
            cols[np.uint64(end)], values[np.uint64(end)] = old_cols[at], old_values[at] + base[i]
            end += 1
            slots[np.uint64(old_cols[at])] = end
        k = first[i]
        while k != NONE:
            j = np.uint64(pair_cols[k])
            if slots[j] <= start[i]:
                cols[np.uint64(end)] = pair_cols[k]
                values[np.uint64(end)] = costs[k] - prices[j] + base[i]
                slots[j] = end = end + 1
            values[np.uint64(slots[j] - 1)] -= amounts[k]
            k = following[k]
        start[i + 1], rest_bound[i] = end, old_bound[i] + base[i]
    return (start, cols, values, rest_bound), scratch


@hot
def _linked(rows: Ints, n_rows: int, n_cols: int, scratch: Floats) -> tuple[Ints, Ints, Ints]:
    """Return each row's first pair, and the pair after each. Also return a 0 for each column, in
    which `merged` keeps one past where it last wrote that column."""
    first, scratch = ints(scratch, n_rows)
    following, scratch = ints(scratch, len(rows))
    slots, _ = ints(scratch, n_cols)
    for i in range(n_rows):
        first[i] = NONE
    for j in range(n_cols):
        slots[j] = 0
    for k in range(len(rows)):
        following[k], first[rows[k]] = first[rows[k]], k
    return first, following, slots


@hot
def add_stakes(reduced: PlainReducedCosts, amounts: Floats, is_staked: Flags) -> None:
    """Add each row's amount at the columns that are staked, and to its other pairs if all are."""
    start, cols, values, rest_bound = reduced
    are_all = True
    for col in range(len(is_staked)):
        are_all &= is_staked[col]
    for i in range(len(amounts)):
        rest_bound[i] += amounts[i] * are_all
        for k in range(start[i], start[i + 1]):
            values[k] += amounts[i] * is_staked[cols[k]]
