"""First candidates for a matrix that is seen down its columns, from one pass along its rows.

Reading one column touches a cache line in every row, so a few dozen cost as much as this pass.
"""

import numpy as np

from streaming_mpm.matching.bipartite.candidates import FIRST_ROOM, Candidates
from streaming_mpm.matching.bipartite.favours import Favours, price_favours
from streaming_mpm.matching.bipartite.side import Side, ceiling_of
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.lines import line_threshold, shortlist_line
from streaming_mpm.matching.costs.source import CostSource
from streaming_mpm.model.arrays import NONE

_WORTH_A_PASS = 40
"""One row in this many must be waiting for a search."""
_SAMPLE = 16
_USUAL_COUNT = 6


@hot
def list_by_slack(source: CostSource, favours: Favours, lists: Candidates, side: Side) -> None:
    """List every pair whose slack is within a margin. The source is FLIPPED, its duals feasible.

    A row with more such pairs than its list holds stays unread.
    """
    n_rows, waiting = len(side.u), 0
    for row in range(n_rows):
        waiting += side.mate[row] == NONE and side.u[row] < ceiling_of(side, row)
        lists.start[row] = lists.stop[row] = FIRST_ROOM * row
    if waiting * _WORTH_A_PASS < n_rows:
        return
    margin, best = _usual_margin(source, side), lists.best
    for col in range(len(side.v)):
        limit = side.v[col] + margin
        found, floor = shortlist_line(source.matrix[col], col, side.u, limit, len(best.cols), best)
        margin = margin if floor == limit else floor - side.v[col]
        for k in range(found):
            row = best.cols[k]
            at = min(lists.stop[row], lists.start[row] + FIRST_ROOM - 1)
            lists.cols[at], lists.costs[at] = col, best.costs[k]
            lists.stop[row] += 1
    for row in range(n_rows):
        if lists.stop[row] - lists.start[row] <= FIRST_ROOM:
            lists.floor[row], lists.size[row] = side.u[row] + margin, 0
            price_favours(source, favours, row, lists.line)


@inlined
def _usual_margin(source: CostSource, side: Side) -> float:
    total = 0.0
    for k in range(_SAMPLE):
        col = k * len(side.v) // _SAMPLE
        reach = line_threshold(source.matrix[col], side.u, _USUAL_COUNT) - side.v[col]
        total += reach if reach < np.inf else 0.0
    return total / _SAMPLE
