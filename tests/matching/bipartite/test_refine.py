"""Huge costs and prices beside small ones, against exact fractions and SciPy."""

import math

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from streaming_mpm import Engine, Settings, Stage
from streaming_mpm.matching.solver import match, verify
from tests.support.flows import follow_exactly
from tests.support.two_sided import ruled_stream

SHAPES = [(12, 12), (16, 9), (9, 16)]


@pytest.mark.parametrize("form", ["matrix", "edges", "points"])
@pytest.mark.parametrize("huge", [1e9, 1e15, 1e22, 1e299])
def test_the_small_costs_are_optimal_too(form, huge):
    for seed in range(24):
        rng, coverage = np.random.default_rng(seed), ("full", "optional")[seed % 2]
        engine = Engine(penalty=rng.choice([0, 0.1]), mode="greedy", coverage=coverage)
        shape, capacity = ((4, 30), 14) if seed % 4 > 2 - seed % 8 // 4 else (SHAPES[seed % 3], 1)
        stream = ruled_stream(rng, form, shape, coverage, capacity, huge)
        assert max(follow_exactly(engine, stream)) < 1e-11, seed


@pytest.mark.parametrize(("n", "huge"), [(400, 1e9), (400, 1e300), (1600, 1e15)])
def test_a_large_stage_that_must_use_forbidden_pairs_equals_scipy(n, huge):
    rng = np.random.default_rng(n)
    costs = cdist(*rng.random((2, n, 2)) * n**0.5)
    is_forbidden = costs > 1.5
    stage = Stage.from_matrix(np.where(is_forbidden, huge, costs))
    solution = match(stage.problem(Settings(0)))
    verify(solution)
    costs[is_forbidden] = 4096
    best = costs[linear_sum_assignment(costs)]
    assert best.max() == 4096
    assert math.fsum(costs[tuple(solution.pairs)]) == pytest.approx(math.fsum(best), abs=1e-8)


@pytest.mark.parametrize("mode", ["greedy", "patient"])
@pytest.mark.parametrize("shape", [(700, 600), (600, 700)])
@pytest.mark.parametrize("reach", [1.5, None])
def test_a_huge_unmatched_cost_gives_the_best_largest_matching(mode, shape, reach):
    rng = np.random.default_rng(0)
    workers, tasks = (rng.random((count, 2)) * 25 for count in shape)
    optional, full = (Engine(penalty=0, mode=mode, coverage=c) for c in ("optional", "full"))
    for _ in range(3):
        workers = workers + rng.normal(0, 0.3, workers.shape)
        given = {"worker_points": workers, "task_points": tasks, "max_distance": reach}
        stage = Stage.from_points(**given, unmatched_cost=1e15)
        verify(match(stage.problem(optional.settings)))
        assert optional.push(stage)[0].pairs == full.push(Stage.from_points(**given))[0].pairs


def test_a_tie_among_forbidden_pairs_goes_to_the_previous_ones():
    rng = np.random.default_rng(0)
    costs = rng.random((40, 40))
    costs[:10] = 1e15
    engine, order = Engine(penalty=0, mode="greedy"), np.arange(40)
    for _ in range(4):
        [matching] = engine.push(Stage.from_matrix(costs[order], order.tolist()))
        assert matching.changes == 0
        order = rng.permutation(40)


@pytest.mark.parametrize("capacities", [None, {0: 9, 1: 9}])
def test_costs_near_the_largest_float_may_be_left_unused(capacities):
    costs = np.full((3, 7), 1.7e308)
    costs[0, :4], costs[1, 4:], costs[2] = [1, 2, 3, 4], [5, 6, 7], np.inf
    rules = {"capacities": capacities}
    [matching] = Engine(penalty=0).push(Stage.from_matrix(np.c_[costs, [np.inf] * 3], **rules))
    assert matching.cost == (28 if capacities else 6)


def test_a_huge_price_that_leaves_the_duals_again_rounds_no_cost():
    costs = [[3, None, None], [3, None, None], [3, 2, 4], [3, 2, 4], [None, None, 1]]
    stage = Stage.from_matrix(costs, unmatched_costs={"workers": {2: 1e298}, "tasks": {0: 13}})
    assert Engine(penalty=0).push(stage)[0].cost == 6
