"""Calls each kernel of this subpackage once."""

import numpy as np

from streaming_mpm.matching.bipartite.changes import all_changed
from streaming_mpm.matching.bipartite.start import cold_side
from streaming_mpm.matching.interface import NO_DISCOUNTS, Request
from streaming_mpm.matching.sparse.settle import discounted, settle_edges
from streaming_mpm.model.graphs import EdgeGraph, Edges


def exercise() -> None:
    crowded = Edges(np.arange(2), np.zeros(2, np.int64), np.ones(2))
    graph = EdgeGraph.from_sorted(crowded, (2, 2), True)
    side = cold_side(Request(graph))
    settle_edges(*discounted(graph, NO_DISCOUNTS), side, all_changed(side.mate), 0.0, 0.0)
