"""Call each kernel of this subpackage once, which compiles or loads it."""

import numpy as np

from streaming_mpm.matching.interface import NO_DISCOUNTS, Request
from streaming_mpm.matching.primal_dual.changes import all_changed
from streaming_mpm.matching.primal_dual.start import cold_start
from streaming_mpm.matching.sparse.solve import solve_edges, with_discounts
from streaming_mpm.model.graphs import EdgeGraph, Edges


def exercise() -> None:
    one_column = Edges(np.arange(2), np.zeros(2, np.int64), np.ones(2))
    graph = EdgeGraph.from_sorted(one_column, (2, 2), True)
    current = cold_start(Request(graph))
    solve_edges(with_discounts(graph, NO_DISCOUNTS), current, all_changed(current.mate), 0.0, 0.0)
