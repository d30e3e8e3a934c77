"""A start for many points with no history: the prices of the same stage at a quarter of the size.

Without it, the last searches must find out by themselves, across the whole map, where there are
more workers than tasks. The start only saves time.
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
_GROUP = 4


def coarse_start(request: Request, solve: Callable[[Request], Optimum]) -> Start | None:
    graph = request.graph
    if not isinstance(graph, PointGraph) or min(graph.shape) < _FEWEST_POINTS:
        return None
    if graph.sign < 0 or graph.max_distance < np.inf or request.gain is not None:
        return None
    n_rows = graph.shape[0]
    small = graph.take(*map(_representatives, graph.embedded))
    state = solve(Request(small)).state
    if not state:
        return None
    cols, costs, _ = cheapest(
        transposed(replace(small, col_points=graph.col_points)), state["u"], 1
    )
    v = np.minimum(costs[:, 0] - state["u"][cols[:, 0]], state["levels"][1])
    u = np.full(n_rows, state["u"].max())
    return Start(
        {"mate": np.full(n_rows, NONE), "u": u, "v": v, "levels": state["levels"]}, None, None
    )


def _representatives(points: Floats) -> Ints:
    """One of each few neighbours, so that every region keeps its share."""
    return build_tree(points).order[::_GROUP]
