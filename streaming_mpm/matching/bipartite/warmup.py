"""Calls each kernel of this subpackage once."""

import numpy as np

from streaming_mpm.matching.bipartite.solve import solve
from streaming_mpm.matching.bipartite.start import cold_side
from streaming_mpm.matching.bipartite.two_ways import settle_two_ways
from streaming_mpm.matching.costs.source import source_of
from streaming_mpm.matching.interface import NO_DISCOUNTS, Request
from streaming_mpm.model.graphs import EdgeGraph, MatrixGraph


def exercise() -> None:
    request = Request(EdgeGraph.from_sorted(MatrixGraph(np.ones((2, 2))).edges(), (2, 2), True))
    solve(request)
    rows, side = source_of(request.graph).rows, cold_side(request)
    settle_two_ways(rows, rows, NO_DISCOUNTS, NO_DISCOUNTS, side, side.mirrored())
