"""Shrink huge gains, which would round away the costs that they are taken off.

Two matchings differ by alternating paths and cycles, and each of those covers or uncovers at most
two vertices. So if a gap between gains is wider than any path can cost, only its order matters.
"""

from dataclasses import replace

import numpy as np

from streaming_mpm.matching.interface import Request
from streaming_mpm.model.graphs import EARTH_RADIUS_METRES, Graph, MatrixGraph, PointGraph


def with_narrow_gains(request: Request) -> Request:
    """Return a request for a general graph that has the same optima, and no wider gap than that."""
    gains = request.row_gains
    if gains is None or (largest := gains.max(initial=0.0)) <= 0:
        return request
    per_pair = _largest_cost(request.graph) + request.penalty
    others = float(request.discounts.amounts.sum()) - min(request.gain or 0.0, 0.0)
    widest = 2 * (len(gains) * per_pair + others - 2 * min(float(gains.min()), 0.0))
    if not 0 < widest < largest:
        return request
    levels, level_of = np.unique(gains.clip(min=0.0), return_inverse=True)
    narrowed = np.minimum(np.diff(levels, prepend=0.0), widest).cumsum()
    gains = np.where(gains > 0, narrowed[level_of], gains)
    return replace(request, row_gains=gains, col_gains=gains)


def _largest_cost(graph: Graph) -> float:
    """Return a size that no allowed pair's cost exceeds."""
    if isinstance(graph, PointGraph):
        if graph.distance == "haversine":
            return min(np.pi * EARTH_RADIUS_METRES, graph.max_distance)
        return float(np.ptp(graph.row_points) * graph.row_points.shape[1])
    costs = graph.matrix if isinstance(graph, MatrixGraph) else graph.costs
    return float(max(costs.max(where=costs < np.inf, initial=0.0), -costs.min(initial=0.0)))
