"""Calls each kernel of this subpackage once."""

import numpy as np

from streaming_mpm.matching.general.candidates import ALL_EDGES_UP_TO
from streaming_mpm.matching.general.solve import solve
from streaming_mpm.matching.general.sweep import sweep
from streaming_mpm.matching.interface import Request, Start
from streaming_mpm.model.graphs import PointGraph


def exercise() -> None:
    points = np.arange(2.0 * ALL_EDGES_UP_TO + 2)[:, None]
    graph = PointGraph(points, points, two_sided=False)
    state = solve(Request(graph)).state
    solve(Request(graph, start=Start(state, None, None)))
    sweep(graph.take(np.arange(2), np.arange(2)))
