"""Calls each kernel of this subpackage once."""

import numpy as np

from streaming_mpm.matching.costs.source import source_of
from streaming_mpm.matching.lp.balance import balance
from streaming_mpm.matching.lp.credits import write_credit
from streaming_mpm.matching.lp.reduced_costs import cheapest_columns
from streaming_mpm.matching.lp.sides import level_and_paid
from streaming_mpm.matching.lp.sparse_pdhg import SaddleProblem, SparseIterate, run_pdhg
from streaming_mpm.matching.lp.staged_pdhg import StagedIterate, StagedProgram, descend
from streaming_mpm.matching.lp.subproblem import scratch_for, solve_subproblem
from streaming_mpm.model.arrays import NO_PAIRS
from streaming_mpm.model.graphs import MatrixGraph


def exercise() -> None:
    zero, none, first = np.zeros(1), np.empty(0), np.zeros(1, np.int64)
    source, scratch = source_of(MatrixGraph(np.zeros((1, 1)))), scratch_for(1, 1, 1, 1)
    reduced, side = cheapest_columns(source, first, zero, 1), (first + 1, zero, 0)
    balance(reduced, 0.0, zero, zero, 1)
    level_and_paid(side, zero, zero, scratch, True)
    pairs, slacks = (*NO_PAIRS, none, none), (*NO_PAIRS, none, zero)
    write_credit(source, slacks, *NO_PAIRS, zero, pairs, zero)
    terms, credit = (side, side, zero, zero), (pairs, zero, none, np.empty(0, np.bool_))
    solve_subproblem(terms, reduced[:], credit, zero, 0.0, zero, 0, slacks, 1, np.empty(1), scratch)
    matrix = np.zeros(1, np.uint32), np.empty(0, np.uint32), np.empty(0, np.int8)
    saddle = SaddleProblem(*matrix, none, none, none, none, none)
    run_pdhg(saddle, SparseIterate(none, none, 1.0), 1, lambda: None)
    by_edge, by_vertex = np.zeros((1, 1)), np.zeros((1, 2))
    program = StagedProgram(np.array([0]), np.array([1]), by_edge, by_vertex, by_vertex, zero, zero)
    descend(program, StagedIterate(by_edge.copy(), np.zeros((2, 1)), by_vertex.copy()), 1)
