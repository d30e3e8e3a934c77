"""Call each kernel of this subpackage once, which compiles or loads it."""

import numpy as np

from streaming_mpm.matching.bipartite.scaling import auction_start
from streaming_mpm.matching.bipartite.solve import solve
from streaming_mpm.matching.costs.vectors import LANES
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.graphs import MatrixGraph


def exercise() -> None:
    solve(Request(MatrixGraph(np.ones((2, 2)))))
    auction_start(Request(MatrixGraph(np.eye(LANES))), 1.0)
