"""Call each kernel of this subpackage once, which compiles or loads it."""

import numpy as np

from streaming_mpm.matching.interface import Request
from streaming_mpm.matching.transport.solve import transport
from streaming_mpm.model.graphs import MatrixGraph


def exercise() -> None:
    transport(Request(MatrixGraph(np.ones((1, 2))), capacities=np.array([2])), 0.0, None)
