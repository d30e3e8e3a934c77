"""Call each kernel of this subpackage once, which compiles or loads it."""

import numpy as np

from streaming_mpm.matching.bipartite.scaling import auction_start
from streaming_mpm.matching.bipartite.solve import solve
from streaming_mpm.matching.costs.vectors import LANES
from streaming_mpm.matching.interface import Request, Start
from streaming_mpm.model.graphs import MatrixGraph


def exercise() -> None:
    graph = MatrixGraph(np.ones((2, 2)))
    solve(Request(graph, start=Start(solve(Request(graph)).state, np.arange(2), None)))
    auction_start(Request(MatrixGraph(np.eye(LANES))), 1.0)
