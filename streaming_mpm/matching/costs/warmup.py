"""Calls each kernel of this subpackage once."""

import numpy as np

from streaming_mpm.matching.costs.cache import cache_of, hand_over
from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.rows import rows_of, slots_of
from streaming_mpm.matching.costs.source import costs_at, source_of
from streaming_mpm.matching.costs.table import tabulated
from streaming_mpm.matching.costs.transpose import transposed_edges
from streaming_mpm.matching.costs.tree import build_tree, nearest_places
from streaming_mpm.model.arrays import NO_PAIRS
from streaming_mpm.model.graphs import EdgeGraph, GraphDiff, PointGraph


def exercise() -> None:
    points = PointGraph(np.eye(2), np.eye(2))
    cheapest(points, np.zeros(2), 1)
    tabulated(points)
    edges = EdgeGraph.from_sorted(points.edges(), points.shape, True)
    nearest_places(build_tree(points.row_points), points.col_points)
    transposed_edges(edges)
    cache_of(edges).is_from_delta = True
    child = edges.finite()
    hand_over(edges, child, GraphDiff((None, None), NO_PAIRS, edges.edges()))
    transposed_edges(child)
    slots_of(rows_of(edges), *NO_PAIRS)
    costs_at(source_of(edges), *NO_PAIRS)
