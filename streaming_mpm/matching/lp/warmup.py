"""Calls each kernel of this subpackage once."""

import numpy as np

from streaming_mpm.matching.costs.source import source_of
from streaming_mpm.matching.lp.balance import balance
from streaming_mpm.matching.lp.reduced_costs import CreditedPairs, cheapest_columns
from streaming_mpm.matching.lp.sparse_pdhg import SaddleProblem, SparseIterate, run_pdhg
from streaming_mpm.matching.lp.staged_pdhg import StagedIterate, StagedProgram, descend
from streaming_mpm.model.arrays import NO_PAIRS
from streaming_mpm.model.graphs import MatrixGraph


def exercise() -> None:
    zero, none = np.zeros(1), np.empty(0)
    reduced = cheapest_columns(source_of(MatrixGraph(np.zeros((1, 1)))), np.arange(1), zero, 1)
    reduced, least = reduced.with_credits(CreditedPairs(*NO_PAIRS, none, none), zero, zero)
    reduced.slacks_below(least, 1.0, 1)
    balance(reduced, 0.0, zero, zero, 1)
    matrix = np.zeros(1, np.uint32), np.empty(0, np.uint32), np.empty(0, np.int8)
    saddle = SaddleProblem(*matrix, none, none, none, none, none)
    run_pdhg(saddle, SparseIterate(none, none, 1.0), 1, lambda: None)
    by_edge, by_vertex = np.zeros((1, 1)), np.zeros((1, 2))
    program = StagedProgram(np.array([0]), np.array([1]), by_edge, by_vertex, by_vertex, zero, zero)
    descend(program, StagedIterate(by_edge.copy(), np.zeros((2, 1)), by_vertex.copy()), 1)
