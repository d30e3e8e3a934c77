"""Patient's compiled passes against the same sums in NumPy."""

import numpy as np
import pytest

from streaming_mpm import Settings, Stage
from streaming_mpm.matching.costs.source import source_of
from streaming_mpm.matching.solver import match
from streaming_mpm.matching.tracking import tuning
from streaming_mpm.matching.tracking.estimate import count_tenures, estimate
from streaming_mpm.matching.tracking.features import COUNT, NOT_OBSERVED, SLACK, STEP
from streaming_mpm.matching.tracking.observe import NO_POINTS_AHEAD, observe
from streaming_mpm.matching.tracking.selection import select
from streaming_mpm.model.arrays import NO_PAIRS, NONE
from streaming_mpm.model.graphs import MatrixGraph


@pytest.mark.parametrize("seed", range(20))
def test_observe_finds_the_median_step_and_centres_each_rows_evidence(seed):
    rng = np.random.default_rng(seed)
    costs = rng.integers(0, rng.choice([3, 50]), (9, 12)).astype(float)
    costs[rng.random(costs.shape) < 0.1] = np.inf
    rows, cols = np.divmod(np.flatnonzero(rng.random(costs.size) < 0.5), 12)
    old = rng.integers(0, 3, len(rows)).astype(float)
    features = rng.uniform(0, 1, (COUNT, len(rows))).astype(np.float32)
    tracked = rows, old, features, np.ones(len(rows), np.float32), 2.0
    source, now = source_of(MatrixGraph(costs)), np.where(rows == 4, NONE, rows)
    moments = np.ones((COUNT, 2 * COUNT))
    seen, unit = observe(source, (21, 9), tracked, (now, cols), NO_POINTS_AHEAD, 3.0, moments)
    here = (rows != 4) & np.isfinite(costs[rows, cols])
    steps = (costs[rows, cols] - old)[here]
    assert unit == 3 + np.sort(np.abs(steps))[len(steps) // 2]
    assert (seen[0].tolist(), seen[1].tolist()) == (rows[here].tolist(), cols[here].tolist())
    before = features.T[here] * ([2 / unit] * (COUNT - 1) + [1])
    np.testing.assert_allclose(seen[3][:, STEP], steps / unit)
    np.testing.assert_allclose(seen[3][:, SLACK], before[:, SLACK] + steps / unit, atol=1e-12)
    both = np.hstack([before, seen[3]])
    means = np.array([both[seen[0] == row].mean(axis=0) for row in seen[0]])
    evidence = both - means
    np.testing.assert_allclose(moments, 1 + evidence.T[:COUNT] @ evidence, atol=1e-11)


@pytest.mark.parametrize("seed", range(10))
def test_estimate_solves_the_temporal_difference_equations(seed):
    rng, horizon = np.random.default_rng(seed), 3.0
    before = rng.normal(size=(200, COUNT))
    after = before @ (0.7 * np.eye(COUNT) + rng.normal(0, 0.03, (COUNT, COUNT)))
    same, lagged = before.T @ before, before.T @ after
    system = (1 + horizon) * same - horizon * lagged + tuning.RIDGE * np.diag(same.diagonal())
    weights = np.linalg.solve(system, horizon * (1 + horizon) * (lagged - same)[:, SLACK])
    first = np.zeros(1, np.int64)
    still = first, first, np.zeros(1), np.zeros((1, COUNT)), np.ones(1)
    moments, nobody = np.hstack([same, lagged]), (*NO_PAIRS, 1)
    stages, _ = estimate(still, moments, horizon, 1.0, 0.0, nobody, 1.0, np.empty(0))
    assert stages == pytest.approx(1 + horizon + weights[SLACK])


@pytest.mark.parametrize("seed", range(10))
def test_select_tracks_the_chosen_pairs_and_those_of_least_slack(seed):
    """Rows of 8 offer all their pairs, and there is room for 1.4 × 4 for each chosen one."""
    costs = np.random.default_rng(seed).random((15, 8))
    best = match(Stage.from_matrix(costs).problem(Settings(0)))
    solved = *best.pairs, best.costs, best.row_duals, best.col_duals
    source = source_of(MatrixGraph(costs))
    (rows, cols, listed, *_), _ = select(source, True, NOT_OBSERVED, np.empty(0), solved, 1.0, 4.0)
    slacks = costs - best.row_duals[:, None] - best.col_duals
    slacks[best.pairs] = -np.inf
    assert sorted(rows * 8 + cols) == sorted(np.argsort(slacks, axis=None)[:44])
    assert rows.tolist() == sorted(rows)
    assert listed.tolist() == costs[rows, cols].tolist()


def test_a_kept_pair_gains_a_stage_of_tenure_and_a_new_one_starts_at_one():
    old = np.array([0, 1, NONE]), np.array([2, 0, 1])
    tenures, *sums = count_tenures(np.array([4, 2, 1]), *old, np.arange(2), np.array([2, 1]), 3)
    assert (tenures.tolist(), sums) == ([5, 1], [1 / 4, 1 / 2 + 1])
