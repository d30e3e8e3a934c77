"""The allowed pairs of a graph, counted or listed without a matrix that the graph lacks."""

import numpy as np
from scipy.spatial import KDTree

from streaming_mpm.model.arrays import NONE, Ints, Pairs
from streaming_mpm.model.graphs import (
    EARTH_RADIUS_METRES,
    EdgeGraph,
    Edges,
    Graph,
    MatrixGraph,
    PointGraph,
)
from streaming_mpm.model.problem import Pairing, Problem


def count_allowed(graph: Graph) -> int:
    """Exact, except that points a rounding error past `max_distance` are counted too."""
    if isinstance(graph, EdgeGraph):
        return int((graph.stop - graph.start).sum())
    n_rows, n_cols = graph.shape
    if isinstance(graph, MatrixGraph):
        return int(np.count_nonzero(graph.matrix < np.inf)) // (1 if graph.two_sided else 2)
    count = n_rows * n_cols
    if count and graph.max_distance < np.inf:
        here, there = map(KDTree, graph.embedded)
        count = int(here.count_neighbors(there, *_reach(graph)))
    return count if graph.two_sided else (count - n_rows) // 2


def list_allowed(graph: Graph) -> Edges:
    """As `graph.edges()`, in memory that grows with the result."""
    if not isinstance(graph, PointGraph) or graph.max_distance == np.inf or 0 in graph.shape:
        return graph.edges()
    here, there = map(KDTree, graph.embedded)
    near = here.sparse_distance_matrix(there, *_reach(graph), output_type="ndarray")
    pairs = Pairs(near["i"].astype(np.int64), near["j"].astype(np.int64))
    pairs = (pairs if graph.two_sided else pairs.take(pairs.rows < pairs.cols)).sorted()
    costs = graph.at(*pairs)
    return Edges(*pairs.take(costs < np.inf), costs[costs < np.inf])


def find_pairs(wanted: Pairing, problem: Problem, edges: Edges) -> Ints:
    """Where each wanted pair, of any stage, is among `edges` of `problem`; NONE if it is not."""
    rows, cols = wanted.remapped(problem)
    if not len(edges.rows):
        return np.full(len(rows), NONE)
    n_cols = len(problem.right)
    keys, sought = edges.rows * n_cols + edges.cols, rows * n_cols + cols
    slots = np.searchsorted(keys, sought)
    return np.where((keys.take(slots, mode="clip") == sought) & ((rows | cols) >= 0), slots, NONE)


def _reach(graph: PointGraph) -> tuple[float, int]:
    """A radius and a Minkowski norm, for `graph.embedded`, that miss no allowed pair."""
    radius = graph.max_distance
    if graph.distance == "haversine":
        radius /= EARTH_RADIUS_METRES  # a chord is never longer than its arc
    return radius * (1 + 1e-9), 1 if graph.distance == "manhattan" else 2
