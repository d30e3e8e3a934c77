import numpy as np
import pytest
from scipy.optimize import linprog

from streaming_mpm.matching.lp.staged_pdhg import StagedIterate, StagedProgram, descend

STAGES, WORKERS, TASKS = 4, 4, 3
FIRSTS, SECONDS = np.repeat(np.arange(WORKERS), TASKS), WORKERS + np.tile(np.arange(TASKS), WORKERS)
EDGES = len(FIRSTS)


def optimum(slacks, held):
    """By HiGHS. The variables are the shares, then their rises; a worker may stay unfilled."""
    ends = np.eye(WORKERS + TASKS)
    incidence = ends[:, FIRSTS] + ends[:, SECONDS]
    workers, tasks = (
        np.pad(np.kron(np.eye(STAGES), part), ((0, 0), (0, slacks.size)))
        for part in np.split(incidence, [WORKERS])
    )
    rises = np.eye(slacks.size) - np.eye(slacks.size, k=-EDGES)
    return linprog(
        np.concatenate([slacks.ravel(), np.ones(slacks.size)]),
        np.vstack([workers, np.hstack([rises, -np.eye(slacks.size)])]),
        np.concatenate([np.ones(len(workers)), held, np.zeros(slacks.size - EDGES)]),
        tasks,
        np.ones(len(tasks)),
    ).fun


@pytest.mark.parametrize("seed", range(8))
def test_the_steps_reach_the_optimum_of_the_linear_program(seed):
    slacks = np.random.default_rng(seed).uniform(0, 2, (STAGES, EDGES))
    slacks[seed % STAGES, seed] = np.inf
    held = (SECONDS - WORKERS == FIRSTS).astype(float)
    demands = np.ones((STAGES, WORKERS + TASKS))
    headroom = np.where(np.arange(WORKERS + TASKS) < WORKERS, 0, np.inf) * demands
    point = StagedIterate(
        np.zeros_like(slacks), np.zeros((STAGES + 1, EDGES)), np.zeros_like(demands)
    )
    descend(
        StagedProgram(FIRSTS, SECONDS, slacks, demands, headroom, held, np.ones(len(held))),
        point,
        5000,
    )
    finite = np.minimum(slacks, 1e3)
    rises = np.diff(point.shares, axis=0, prepend=[held]).clip(0)
    assert (finite * point.shares).sum() + rises.sum() == pytest.approx(optimum(finite, held))
