"""Call each kernel of this subpackage once."""

import numpy as np

from streaming_mpm.matching.costs.source import source_of
from streaming_mpm.matching.tracking.estimate import count_tenures, estimate
from streaming_mpm.matching.tracking.features import COUNT, NOT_OBSERVED
from streaming_mpm.matching.tracking.observe import NO_POINTS_AHEAD, extrapolate, observe
from streaming_mpm.matching.tracking.selection import select
from streaming_mpm.model.graphs import MatrixGraph


def exercise() -> None:
    source, zero = source_of(MatrixGraph(np.zeros((1, 1)))), np.zeros(1)
    first, moments = np.zeros(1, np.int64), np.zeros((COUNT, 2 * COUNT))
    solved = first, first, zero, zero, zero
    selected, _ = select(source, True, NOT_OBSERVED, zero[:0], solved, 1.0, 4.0)
    rows, cols, costs, features, stability = selected
    tracked = rows, costs, features, stability, 1.0
    observed, _ = observe(source, (2, 1), tracked, (rows, cols), NO_POINTS_AHEAD, 1.0, moments)
    extrapolate(moments, first[:0], moments)
    estimate(observed, moments, 1.0, 1.0, 0.0, (rows, cols, 1), 1.0, zero)
    count_tenures(first + 1, rows, cols, rows, cols, 1)
