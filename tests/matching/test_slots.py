"""Pins, capacities and unmatched costs in every mode that answers at once, against HiGHS."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

from streaming_mpm import Engine, Stage


def by_highs(costs, capacities, pins, price, is_full):
    """A variable for each pair, then one for each vertex that is left out."""
    n_rows, n_cols = costs.shape
    held = np.vstack(
        [np.kron(np.eye(n_rows), np.ones(n_cols)), np.kron(np.ones(n_rows), np.eye(n_cols))]
    )
    out, room = np.eye(n_rows + n_cols), np.append(capacities, np.ones(n_cols))
    rules = [
        LinearConstraint(np.hstack([held, 0 * out]), 0, room),
        LinearConstraint(np.hstack([held, out]), 1),
    ]
    if is_full:
        pairs = np.append(np.ones(costs.size), np.zeros(len(out)))
        rules.append(LinearConstraint(pairs, min(capacities.sum(), n_cols)))
    lower = np.zeros(costs.size + len(out))
    lower[[i * n_cols + j for i, j in pins]] = 1
    weights = np.append(costs.ravel(), np.full(len(out), price))
    return milp(
        weights, constraints=rules, integrality=1, bounds=(lower, 1), options={"mip_rel_gap": 0}
    ).fun


@pytest.mark.parametrize(("mode", "penalty"), [("greedy", 3), ("patient", 0), ("lookahead", 0)])
@pytest.mark.parametrize("coverage", ["full", "optional"])
def test_each_stage_equals_highs(mode, penalty, coverage):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        engine, previous = Engine(penalty=penalty, mode=mode, coverage=coverage), None
        for _ in range(4):
            costs, capacities = rng.integers(-3, 20, (8, 12)) * 1.0, rng.integers(0, 4, 8)
            pins = [(int(i), int(i) + 1) for i in np.flatnonzero(capacities)[: seed % 3]]
            price = 4.0 * (coverage == "optional")
            rules = {
                "capacities": dict(enumerate(capacities)),
                "pins": pins,
                "unmatched_cost": price,
            }
            [matching] = engine.push(Stage.from_matrix(costs, **rules))
            if previous is not None:
                costs = costs + penalty
                costs[tuple(np.transpose(previous))] -= penalty
            best = by_highs(costs, capacities, pins, price, coverage == "full")
            assert matching.cost + matching.transition == pytest.approx(best), seed
            assert set(pins) <= set(matching.pairs)
            previous = matching.pairs


def test_moving_between_a_workers_slots_is_no_change():
    engine = Engine(penalty=1, mode="greedy")
    for tasks in (["x", "y", "z"], ["z", "y"]):
        stage = Stage.from_matrix([[1] * len(tasks)], ["van"], tasks, capacities={"van": 3})
        [matching] = engine.push(stage)
    assert (matching.kept, matching.changes, matching.removed) == (2, 0, [("van", "x")])
