"""Solve a matrix in which one huge number means "only if nothing else will do".

That *sentinel* is the cost of every forbidden pair, or else the gain of every pair. A pair that
costs it is as good as leaving both its ends out at a gain of the same size. Any large enough gain
has the same optima, so a moderate one is used, which rounds no small cost. It was large enough if
the duals have a gap wider than the costs, since that gap can be widened at will.
"""

import math

import numpy as np

from streaming_mpm.matching.bipartite.outcome import Solver
from streaming_mpm.matching.interface import Optimum, Request, Start
from streaming_mpm.model.arrays import NONE, Floats, Pairs, filled
from streaming_mpm.model.graphs import MatrixGraph

KEY = "moderate"
"""A state has this key if its stage needed huge numbers. It holds the moderate gain, or 0."""
_LEAST_RATIO = 2.0**10
"""A sentinel is this many times any other cost. A smaller one does no harm to an ordinary solve."""
_FEWEST_CELLS = 1000
"""A smaller matrix is not searched for a sentinel, since that would add much to a first stage."""
_SAMPLE = 8
"""About this many rows are read first, to rule out a sentinel quickly."""
_TIE_SHARE = 2.0**-46
"""Previous pairs get this share of the gain off, as such duals round the tie epsilon away."""


def solve_with_sentinel(request: Request, solve: Solver) -> Optimum | None:
    """Return the optimum, or None if the stage has no sentinel. A start's state must have KEY."""
    graph, start = request.graph, request.start
    if not isinstance(graph, MatrixGraph) or graph.matrix.size < _FEWEST_CELLS:
        return None
    if request.row_gains is not None or request.col_gains is not None:
        return None
    matrix, (rows, _, amounts) = graph.matrix, request.discounts
    huge = float(matrix.max()) if request.gain is None else request.gain
    width = _small_size(matrix, huge if request.gain is None else np.inf, huge / _LEAST_RATIO)
    width += request.penalty + (float(np.bincount(rows, amounts).max()) if len(rows) else 0.0)
    if not 0 < _LEAST_RATIO * width < huge < np.inf:
        return None
    gain = math.ldexp(4.0, math.frexp(width)[1])
    if start and (last := start.state[KEY].item()) <= gain * matrix.size:
        gain = max(gain, last)
    while gain < huge:
        small = MatrixGraph(np.minimum(matrix, gain) if request.gain is None else matrix)
        penalty = request.penalty + gain * _TIE_SHARE
        optimum = solve(Request(small, request.discounts, request.previous, penalty, gain, start))
        levels = np.concatenate([optimum.row_duals, -optimum.col_duals, (0.0, gain)])
        np.minimum(np.maximum(levels, 0.0), gain, out=levels)
        levels.sort()
        widest = (levels[1:] - levels[:-1]).argmax()
        if levels[widest + 1] - levels[widest] > 2 * width:
            return _widened(request, optimum, levels[widest] + width, gain, huge)
        gain, start = 4 * gain, Start(optimum.state, None, None)
    return None


def _small_size(matrix: Floats, ceiling: float, most: float) -> float:
    """Return a bound on the sizes of the costs below `ceiling`, or else something above `most`.

    Counting is several times quicker than taking a maximum under a mask.
    """
    sample = matrix[:: len(matrix) // _SAMPLE + 1]
    size = 1.5 * float(np.abs(sample[sample < ceiling]).max(initial=0))
    if not size < most:
        return np.inf
    size = max(-float(matrix.min()), size)
    if np.count_nonzero(matrix <= size) == np.count_nonzero(matrix < ceiling):
        return size
    return max(size, float(matrix.max(where=matrix < ceiling, initial=0)))


def _widened(request: Request, optimum: Optimum, cut: float, gain: float, huge: float) -> Optimum:
    """Widen the duals' gap at `cut` to the sentinel, and pair those left out at that cost."""
    pairs, costs, state = optimum.pairs, optimum.costs, optimum.state
    u, v = optimum.row_duals, optimum.col_duals
    if request.gain is None:
        pairs = _completed(pairs, len(u), len(v))
        costs = request.graph.at(*pairs)
    if request.gain is not None or costs.max() == huge:
        state = {**state, KEY: np.array([gain])}
    u, v = u + (u > cut) * (huge - gain), v - (-v > cut) * (huge - gain)
    return Optimum(pairs, costs, u, v, state)


def _completed(pairs: Pairs, n_rows: int, n_cols: int) -> Pairs:
    """Pair the rows and the columns that are left out, in their order, until one side runs out."""
    mate, left = filled(n_rows, NONE), min(n_rows, n_cols) - pairs.size
    mate[pairs.rows] = pairs.cols
    [cols] = (np.bincount(pairs.cols, minlength=n_cols) == 0).nonzero()
    mate[(mate == NONE).nonzero()[0][:left]] = cols[:left]
    [rows] = (mate != NONE).nonzero()
    return Pairs(rows, mate[rows])
