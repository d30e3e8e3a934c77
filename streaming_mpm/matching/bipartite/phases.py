"""The compiled entry point, which takes a matrix through all the phases of a solve in one call.

The phases are to search from the ROWS, then from the COLUMNS, then to make sure that no larger
matching exists (GROWTH), and to MEASURE the answer.
"""

import numpy as np

from streaming_mpm.matching.bipartite.augment import PERSIST, SOLVED, augment, count_roots
from streaming_mpm.matching.bipartite.discounted import DiscountLists
from streaming_mpm.matching.bipartite.measure import measure, tally
from streaming_mpm.matching.compiled import hot_kernel, inlined
from streaming_mpm.matching.costs.source import (
    FLIPPED,
    MATRIX,
    CostSource,
    PlainSource,
    hot_source,
)
from streaming_mpm.matching.primal_dual.iterate import PlainPrimalDual, PrimalDual
from streaming_mpm.model.arrays import NONE, Floats, Ints, Tally

ROWS, COLUMNS, GROWTH, MEASURE = range(4)
COLUMNS_LEFT = -1
"""A further outcome: some columns are roots, and the source cannot be read by columns."""
TOLERANCE_IN_EPSILONS = 1 / 8
"""A matched pair may keep some slack, but so little that the tie epsilon still decides ties."""

Result = tuple[int, int, tuple[float, float, float, float], Tally]
"""An outcome, what `measure` returns, and the answer's tally."""
UNMEASURED = 0.0, 0.0, 0.0, np.inf
"""The sizes of a solve that stopped early. After an OVERFLOW, the duals' size is the true one."""


@hot_kernel
def run_phases(
    phases: tuple[int, int, int],
    plain_source: PlainSource,
    discounts: DiscountLists,
    plain_current: PlainPrimalDual,
    changed: Ints,
    terms: tuple[float, float, float, bool],
    measured: tuple[Floats, Ints, Floats],
    scratch: Floats,
) -> Result:
    """Run some phases in place, until one has another outcome than SOLVED.

    `phases` has the first, the last and the effort. `terms` has the penalty, the tie epsilon, the
    largest bid, and whether as many pairs as possible are wanted. `measured` has the arrays that
    `measure` takes, and `augment` explains the other arguments.
    """
    source, current = hot_source(plain_source), PrimalDual(*plain_current)
    (first, last, effort), (penalty, epsilon, max_bid, wants_most) = phases, terms
    if min(current.row_cap[0], current.col_cap[0]) < np.inf:
        max_bid = 0.0  # Paths are short if a vertex may stay unmatched, so bids do not pay.
    outcome, tolerance = SOLVED, epsilon * TOLERANCE_IN_EPSILONS
    for phase in range(first, min(last, GROWTH) + 1):
        view, lists, side, grow = source, discounts, current, phase == GROWTH
        if phase == COLUMNS:
            view, lists, side = _transposed(source, discounts, current)
            if not count_roots(side):
                continue
            if source.kind != MATRIX and source.kind != FLIPPED:
                outcome = COLUMNS_LEFT
                break
        elif grow:
            if not (wants_most and _may_grow(current)):
                continue
            max_bid, effort = 0.0, PERSIST
        rows = changed[: len(changed) if phase == ROWS else 0]
        outcome = augment(scratch, view, lists, side, rows, tolerance, max_bid, grow, effort)
        if outcome != SOLVED:
            break
    if outcome != SOLVED or last < MEASURE:
        return outcome, 0, UNMEASURED, (np.nan, 0)
    first_prices, known, costs = measured
    count, sizes = measure(source, current, first_prices, penalty, known, costs)
    return SOLVED, count, sizes, tally(current.mate, costs, discounts[3], discounts[4])


@inlined
def _transposed(
    source: CostSource, discounts: DiscountLists, current: PrimalDual
) -> tuple[CostSource, DiscountLists, PrimalDual]:
    """Swap the rows and the columns. The source is of use only if it is a matrix."""
    mate, owner, u, v, row_cap, col_cap = current
    rows, cols, amounts, previous_rows, previous_cols, amount = discounts
    kind = FLIPPED if source.kind == MATRIX else MATRIX
    return (
        CostSource(kind, source.matrix, source.rows, source.places),
        (cols, rows, amounts, previous_cols, previous_rows, amount),
        PrimalDual(owner, mate, v, u, col_cap, row_cap),
    )


@inlined
def _may_grow(current: PrimalDual) -> bool:
    """Say whether both sides have a finite dual cap, and a vertex in no pair."""
    if max(current.row_cap[0], current.col_cap[0]) == np.inf:
        return False
    count = 0
    for col in current.mate:
        count += col != NONE
    return count < min(len(current.u), len(current.v))
