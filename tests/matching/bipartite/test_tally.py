"""The kernel's tally against `math.fsum` and sets of pairs."""

import math

import numba
import numpy as np
import pytest

from streaming_mpm.matching.bipartite.measure import tally
from streaming_mpm.matching.bipartite.solve import solve
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import NO_PAIRS, Pairs
from streaming_mpm.model.graphs import MatrixGraph


@pytest.mark.parametrize("shape", [(40, 40), (25, 60), (60, 25)])
def test_the_sum_is_correctly_rounded_and_the_kept_pairs_are_counted(shape):
    rng, sums = np.random.default_rng(0), 0
    for _ in range(200):
        costs = rng.uniform(-1, 1, shape) * 10.0 ** rng.integers(0, 3, (shape[0], 1))
        previous = Pairs(np.arange(20), rng.permutation(20))
        best = solve(Request(MatrixGraph(costs), previous=previous, penalty=5.0))
        total, kept = best.tally
        assert kept == len(set(zip(*previous, strict=True)) & set(zip(*best.pairs, strict=True)))
        assert math.isnan(total) or total == math.fsum(costs[best.pairs])
        sums += not math.isnan(total)
    assert sums > 150


def test_a_sum_just_past_half_way_between_two_floats_is_left_in_doubt():
    total = numba.njit(lambda costs, none: tally(none, costs, none, none)[0])
    assert total(np.array([1.0, 2.0**-53, 2.0**-60]), NO_PAIRS.rows) == 1 + 2.0**-52
    assert math.isnan(total(np.array([1.0, 2.0**-53, 2.0**-200]), NO_PAIRS.rows))
