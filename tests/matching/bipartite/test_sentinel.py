"""One huge cost for every forbidden pair, or one huge unmatched cost, against exact fractions."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from streaming_mpm import Engine, Settings, Stage, StageError
from streaming_mpm.matching.bipartite import sentinel
from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.solver import match, verify
from tests.support.flows import follow_exactly


def stream(rng, shape, huge, is_optional, is_whole=False):
    """Each stage has its own reach, so that some need no forbidden pair."""
    sides = [rng.random((count, 2)) * 6 for count in shape]
    left_out = [np.full(count, huge * is_optional) for count in shape]
    for _ in range(4):
        sides = [side + rng.normal(0, 0.3, side.shape) for side in sides]
        costs = cdist(*sides)
        is_barred = costs > rng.choice([0.7, 1.2, 1.2, 4])
        costs = (np.round(2 * costs) if is_whole else costs) - 1
        costs[is_barred] = np.inf if is_optional else huge
        rules = {"unmatched_cost": huge} if is_optional else {}
        yield Stage.from_matrix(costs, **rules), costs, np.ones(shape[0], int), left_out


@pytest.mark.parametrize("coverage", ["full", "optional"])
@pytest.mark.parametrize("huge", [1e6, 1e15, 1e299])
def test_each_stage_is_optimal(coverage, huge):
    used = 0
    for seed, shape in enumerate([(33, 33), (38, 29), (29, 38)] * 2):
        rng = np.random.default_rng(seed)
        engine = Engine(penalty=(0, 0.4)[seed % 2], mode="greedy", coverage=coverage)
        stages = stream(rng, shape, huge, coverage == "optional", seed > 3)
        for excess in follow_exactly(engine, stages):
            assert excess < 1e-11, seed
            warm = engine.snapshot()["policy"]["warm"]["state"]
            used += bool(warm.get(sentinel.KEY, 0))
    assert used > 12


@pytest.mark.parametrize("coverage", ["full", "optional"])
def test_the_duals_prove_the_answer_under_discounts(coverage):
    for seed, shape in enumerate([(40, 40), (48, 36), (36, 48)] * 4):
        rng, previous, warm = np.random.default_rng(seed), None, None
        for stage, *_ in stream(rng, shape, 1e5, coverage == "optional"):
            problem = stage.problem(Settings(0.4, coverage=coverage))
            discounts = Discounts(*(rng.integers(0, n, 90) for n in shape), rng.random(90))
            solution = match(problem, previous, 0.4, discounts, warm)
            verify(solution)
            previous, warm = problem.pairing(solution.pairs), solution.warm


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
@pytest.mark.parametrize("rules", [{}, {"unmatched_cost": 1e9}])
def test_a_bad_cost_beside_a_sentinel_is_refused(bad, rules):
    costs = np.where(np.eye(40), 1.0, np.inf if rules else 1e9)
    costs[1, 7] = bad
    engine = Engine(penalty=1, coverage="optional" if rules else "full")
    with pytest.raises(StageError, match=r"\[1\]\[7\]"):
        engine.push(Stage.from_matrix(costs, **rules))
