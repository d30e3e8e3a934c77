"""Calls each kernel of this subpackage once."""

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.rows import rows_of, slots_of
from streaming_mpm.matching.costs.source import costs_at, source_of
from streaming_mpm.matching.costs.transpose import transposed_edges
from streaming_mpm.matching.costs.tree import build_tree, nearest_places
from streaming_mpm.matching.costs.turned_edits import inherited
from streaming_mpm.model.arrays import NO_PAIRS
from streaming_mpm.model.graphs import EdgeGraph, PointGraph
from streaming_mpm.model.notes import Bequest


def exercise() -> None:
    points = PointGraph(np.eye(2), np.eye(2))
    cheapest(points, np.zeros(2), 1)
    edges = EdgeGraph.from_sorted(points.edges(), points.shape, True)
    nearest_places(build_tree(points.row_points), points.col_points)
    edges.notes.bequest = Bequest(transposed_edges(edges), False, None, None, edges.edges())
    inherited(edges)
    slots_of(rows_of(edges), *NO_PAIRS)
    costs_at(source_of(edges), *NO_PAIRS)
