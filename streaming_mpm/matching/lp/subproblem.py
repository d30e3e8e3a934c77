"""One step of a Lagrangian bound, in one call.

`multistage.bounds.lagrangian` explains the step, and is the only caller.
"""

import numpy as np

from streaming_mpm.matching.compiled import hot, hot_kernel
from streaming_mpm.matching.costs.scratch import floats
from streaming_mpm.matching.lp.balance import sweep
from streaming_mpm.matching.lp.credits import CreditedPairs, PlainSlacks, add_stakes, merged
from streaming_mpm.matching.lp.reduced_costs import PlainReducedCosts
from streaming_mpm.matching.lp.sides import Side, least_paid, level_of
from streaming_mpm.model.arrays import Flags, Floats

ALL = -1
"""With this for `most`, every listed pair with a finite slack is returned."""
_SHRINK, _LEAST_SHARE = 0.85, 0.01
"""A row with too many slacks lowers its limit by this factor, down to that share of the first
limit, and then lists none. A factor nearer 1 keeps more slacks, and takes more passes."""

Terms = tuple[Side, Side, Floats, Floats]
"""The rows and the columns, what each row pays for a new pair, and its rebate for a kept one."""
PlainCredit = tuple[CreditedPairs, Floats, Floats, Flags]
"""The credited pairs, what every pair of a row earns, and the stakes, which may be empty."""


def scratch_for(n_rows: int, n_cols: int, pairs: int, places: int) -> Floats:
    """Return scratch for this many listed and credited pairs, and places."""
    return np.empty(4 * n_rows + 5 * n_cols + 3 * pairs + places + 128)


@hot_kernel
def solve_subproblem(
    terms: Terms,
    listed: PlainReducedCosts,
    credit: PlainCredit,
    prices: Floats,
    row_level: float,
    row_prices: Floats,
    most: int,
    slacks: PlainSlacks,
    sweeps: int,
    better: Floats,
    scratch: Floats,
) -> tuple[float, int]:
    """Fill in `row_prices`, and return the least that a matching pays and the number of `slacks`.

    No row is charged more than `row_level` beyond its unmatched cost; with NaN, that level is the
    one that suits this stage. Without `sweeps`, this writes at most `most` `slacks` for each row.
    With them, it writes `better` prices for the columns instead.
    """
    rows, cols, new, rebates = terms
    base, scratch = floats(scratch, len(new))
    asked, scratch = floats(scratch, len(prices))
    for i in range(len(base)):
        base[i] = new[i] - credit[1][i] if rows[0][i] else np.inf
    for j in range(len(prices)):
        asked[j] = prices[j] if cols[0][j] else -np.inf
    reduced, scratch = merged(listed, credit[0], asked, base, scratch)
    add_stakes(reduced, credit[2], credit[3])
    _price_rows(reduced, rows, row_level, row_prices, scratch)
    value = least_paid(rows, row_prices, rebates, scratch)
    value += least_paid(cols, prices, rebates[:0], scratch)
    if not sweeps:
        return value, _select(reduced, row_prices, rebates, most, slacks)
    row_cap = _level_rows(reduced, rows, row_prices, scratch)
    _balance(reduced, row_cap, cols, prices, sweeps, better, scratch)
    return value, 0


@hot
def _price_rows(
    reduced: PlainReducedCosts, side: Side, level: float, row_prices: Floats, scratch: Floats
) -> None:
    """Charge each row its least reduced cost, up to its cap. A row with no room pays nothing."""
    (start, _, values, rest_bound), (room, unmatched_cost, spare) = reduced, side
    for i in range(len(room)):
        least = rest_bound[i]
        for k in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            least = values[k] if values[k] < least else least
        row_prices[i] = least
    if np.isnan(level) or not spare:
        level = level_of(side, row_prices, scratch) if spare else np.inf
    for i in range(len(room)):
        cap = level + unmatched_cost[i]
        row_prices[i] = 0.0 if not room[i] else cap if cap < row_prices[i] else row_prices[i]


@hot
def _select(
    reduced: PlainReducedCosts, row_prices: Floats, limits: Floats, most: int, slacks: PlainSlacks
) -> int:
    """Write each row's least slacks and a bound on its others, all below its limit. Count them."""
    (start, listed, values, rest_bound), (rows, cols, amounts, rest_slack) = reduced, slacks
    end = 0
    for i in range(len(rest_bound)):
        first, cap = end, np.inf if most == ALL else min(rest_bound[i] - row_prices[i], limits[i])
        while True:
            end = first
            for k in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                at, amount = np.uint64(end), values[k] - row_prices[i]
                rows[at], cols[at], amounts[at] = i, listed[k], amount
                end += amount < cap
            if most == ALL or end - first <= most:
                break
            cap = cap * _SHRINK if cap > _LEAST_SHARE * limits[i] else -np.inf
        rest_slack[i] = max(cap, 0.0)
    return end


@hot
def _level_rows(
    reduced: PlainReducedCosts, side: Side, row_prices: Floats, scratch: Floats
) -> float:
    """Raise each row's reduced costs so that all rows have one cap, as `sweep` needs. Return it."""
    (start, _, values, rest_bound), (_, unmatched_cost, spare), top = reduced, side, 0.0
    for cost in unmatched_cost:
        top = max(top, cost)
    for i in range(len(rest_bound) if top else 0):
        rest_bound[i] += top - unmatched_cost[i]
        for k in range(start[i], start[i + 1]):
            values[k] += top - unmatched_cost[i]
    return level_of(side, row_prices, scratch) + top if spare else np.inf


@hot
def _balance(
    reduced: PlainReducedCosts,
    row_cap: float,
    side: Side,
    prices: Floats,
    sweeps: int,
    better: Floats,
    scratch: Floats,
) -> None:
    """Write the prices after some sweeps, which raise none above its cap."""
    _, unmatched_cost, spare = side
    level = level_of(side, prices, scratch) if spare else np.inf
    least, scratch = floats(scratch, len(prices))
    most, scratch = floats(scratch, len(prices))
    for j in range(len(prices)):
        least[j], most[j] = -np.inf, level + unmatched_cost[j] - prices[j]
    sweep(reduced, row_cap, (least, most), sweeps, better, scratch)
    for j in range(len(prices)):
        better[j] += prices[j]
