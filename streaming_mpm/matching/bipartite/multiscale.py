"""Start a large stage of points from the prices of the same stage at a quarter of the size.

Without such a start, the last searches must cross the whole map to find where there are more
workers than tasks.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.costs.tree import build_tree
from streaming_mpm.matching.interface import Optimum, Request, Start
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.graphs import PointGraph

_FEWEST_POINTS = 600
"""A side with fewer points starts from nothing, to save the fixed cost of a second solve."""
_GROUP = 4
"""One point stands for this many. Larger groups are solved sooner, but give rougher prices."""


def multiscale_start(request: Request, solve: Callable[[Request], Optimum]) -> Start | None:
    """Return prices to start from, or None if the request is not of a kind that gains by them."""
    graph = request.graph
    if not isinstance(graph, PointGraph) or min(graph.shape) < _FEWEST_POINTS:
        return None
    if graph.sign < 0 or graph.max_distance < np.inf or request.gain is not None:
        return None
    n_rows = graph.shape[0]
    picked = [_representatives(points) for points in graph.embedded]
    row_gains, col_gains = (
        None if gains is None else gains[side]
        for gains, side in zip((request.row_gains, request.col_gains), picked, strict=True)
    )
    small = graph.take(*picked)
    state = solve(Request(small, row_gains=row_gains, col_gains=col_gains)).state
    if not state:
        return None
    to_small_rows = transposed(replace(small, col_points=graph.col_points))
    cols, costs, _ = cheapest(to_small_rows, state["u"], 1)
    v = costs[:, 0] - state["u"][cols[:, 0]]
    mate, u = np.full(n_rows, NONE), np.full(n_rows, state["u"].max())
    return Start({"mate": mate, "u": u, "v": v, "levels": state["levels"]}, None, None)


def _representatives(points: Floats) -> Ints:
    """Pick one of every _GROUP neighbouring points, so that each region keeps its share."""
    return build_tree(points).order[::_GROUP]
