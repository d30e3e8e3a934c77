"""List the first candidates of a transposed matrix in one pass, in the order of its memory.

Reading one column touches a cache line in every row, so a few dozen cost as much as this pass.
"""

import numpy as np

from streaming_mpm.matching.bipartite.candidates import FIRST_ROOM, CandidateLists
from streaming_mpm.matching.bipartite.discounted import apply_discounts
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.lines import line_threshold, shortlist_line
from streaming_mpm.matching.costs.source import CostSource
from streaming_mpm.matching.primal_dual.iterate import PrimalDual, cap_of
from streaming_mpm.model.arrays import NONE

_WORTH_A_PASS = 40
"""The pass is made only if at least one row in this many is a root."""
_SAMPLE = 16
_USUAL_COUNT = 6
"""The margin is the mean slack that admits this many pairs in each of _SAMPLE columns. A wider
margin overflows more lists, and a narrower one makes searches read more rows again.
"""


@hot
def list_by_slack(lists: CandidateLists, current: PrimalDual) -> None:
    """List every pair whose slack is within a margin.

    The source must be FLIPPED and the duals feasible. A row with more such pairs than its list
    holds stays unread.
    """
    n_rows, roots = len(current.u), 0
    for row in range(n_rows):
        roots += current.mate[row] == NONE and current.u[row] < cap_of(current, row)
        lists.start[row] = lists.stop[row] = FIRST_ROOM * row
    if roots * _WORTH_A_PASS < n_rows:
        return
    source, best = lists.source, lists.best
    margin = _usual_margin(source, current)
    for col in range(len(current.v)):
        line, limit = source.matrix[col], current.v[col] + margin
        found, bound = shortlist_line(line, col, current.u, limit, len(best.cols), best)
        margin = margin if bound == limit else bound - current.v[col]
        for k in range(found):
            row = best.cols[k]
            at = min(lists.stop[row], lists.start[row] + FIRST_ROOM - 1)
            lists.cols[at], lists.costs[at] = col, best.costs[k]
            lists.stop[row] += 1
    for row in range(n_rows):
        if lists.stop[row] - lists.start[row] <= FIRST_ROOM:
            lists.rest_bound[row], lists.size[row] = current.u[row] + margin, 0
            apply_discounts(source, lists.discounted, row, lists.line)


@inlined
def _usual_margin(source: CostSource, current: PrimalDual) -> float:
    total = 0.0
    for k in range(_SAMPLE):
        col = k * len(current.v) // _SAMPLE
        margin = line_threshold(source.matrix[col], current.u, _USUAL_COUNT) - current.v[col]
        total += margin if margin < np.inf else 0.0
    return total / _SAMPLE
