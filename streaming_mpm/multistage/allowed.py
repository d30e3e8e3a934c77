"""Count or list the allowed pairs of a graph without building its full matrix."""

import numpy as np
from scipy.spatial import KDTree

from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.graphs import (
    EARTH_RADIUS_METRES,
    EdgeGraph,
    Edges,
    Graph,
    MatrixGraph,
    PointGraph,
)


def count_allowed(graph: Graph) -> int:
    """Count the allowed pairs. Points a rounding error past `max_distance` are counted too."""
    if isinstance(graph, EdgeGraph):
        return int((graph.stop - graph.start).sum())
    n_rows, n_cols = graph.shape
    if isinstance(graph, MatrixGraph):
        return int(np.count_nonzero(graph.matrix < np.inf)) // (1 if graph.two_sided else 2)
    count = n_rows * n_cols
    if count and graph.max_distance < np.inf:
        here, there = map(KDTree, graph.embedded)
        count = int(here.count_neighbors(there, *_search_ball(graph)))
    return count if graph.two_sided else (count - n_rows) // 2


def list_allowed(graph: Graph) -> Edges:
    """Return `graph.edges()`, using memory in proportion to the result."""
    if not isinstance(graph, PointGraph) or graph.max_distance == np.inf or 0 in graph.shape:
        return graph.edges()
    here, there = map(KDTree, graph.embedded)
    near = here.sparse_distance_matrix(there, *_search_ball(graph), output_type="ndarray")
    pairs = Pairs(near["i"].astype(np.int64), near["j"].astype(np.int64))
    pairs = (pairs if graph.two_sided else pairs.take(pairs.rows < pairs.cols)).sorted()
    costs = graph.at(*pairs)
    return Edges(*pairs.take(costs < np.inf), costs[costs < np.inf])


def _search_ball(graph: PointGraph) -> tuple[float, int]:
    """Return a radius and a Minkowski norm for `graph.embedded` that miss no allowed pair."""
    radius = graph.max_distance
    if graph.distance == "haversine":
        radius /= EARTH_RADIUS_METRES  # A chord is never longer than its arc.
    return radius * (1 + 1e-9), 1 if graph.distance == "manhattan" else 2
