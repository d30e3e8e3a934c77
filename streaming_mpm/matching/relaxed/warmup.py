"""Compile this subpackage's kernel."""

import numpy as np

from streaming_mpm.matching.relaxed.descent import Point, Program, descend


def exercise() -> None:
    firsts, seconds = np.zeros(1, np.int64), np.ones(1, np.int64)
    program = Program(
        firsts, seconds, np.zeros((1, 1)), np.ones((1, 2)), np.zeros((1, 2)), np.zeros(1)
    )
    descend(program, Point(np.zeros((1, 1)), np.zeros((2, 1)), np.zeros((1, 2))), 1)
