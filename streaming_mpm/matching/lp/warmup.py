"""Compile the kernels of the bounds."""

import numpy as np

from streaming_mpm.matching.costs.source import source_of
from streaming_mpm.matching.lp import staged_pdhg
from streaming_mpm.matching.lp.balance import balance
from streaming_mpm.matching.lp.offers import Credited, credited, listed, slacks_below
from streaming_mpm.matching.lp.saddle import Point, Saddle, approach
from streaming_mpm.model.arrays import NO_PAIRS
from streaming_mpm.model.graphs import MatrixGraph


def exercise() -> None:
    zero, none = np.zeros(1), np.empty(0)
    offers = listed(source_of(MatrixGraph(np.zeros((1, 1)))), np.arange(1), zero, 1)
    offers, least = credited(offers, Credited(*NO_PAIRS, none, none), zero, zero)
    slacks_below(offers, least, 1.0, 1)
    balance(offers, 0.0, zero, zero, 1)
    matrix = np.zeros(1, np.uint32), np.empty(0, np.uint32), np.empty(0, np.int8)
    approach(Saddle(*matrix, none, none, none, none, none), Point(none, none, 1.0), 1, lambda: None)
    firsts, seconds = np.zeros(1, np.int64), np.ones(1, np.int64)
    program = staged_pdhg.StagedProgram(
        firsts, seconds, np.zeros((1, 1)), np.ones((1, 2)), np.zeros((1, 2)), np.zeros(1)
    )
    staged_pdhg.descend(
        program, staged_pdhg.StagedIterate(np.zeros((1, 1)), np.zeros((2, 1)), np.zeros((1, 2))), 1
    )
