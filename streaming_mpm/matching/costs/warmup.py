"""Calls each kernel of this subpackage once."""

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.source import costs_at, source_of
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.model.arrays import NO_PAIRS
from streaming_mpm.model.graphs import EdgeGraph, PointGraph


def exercise() -> None:
    points = PointGraph(np.eye(2), np.eye(2))
    cheapest(points, np.zeros(2), 1)
    edges = transposed(EdgeGraph.from_sorted(points.edges(), points.shape, True))
    costs_at(source_of(edges), *NO_PAIRS)
