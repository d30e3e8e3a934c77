"""Patient mode against greedy, and against optima that are known."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array

from benchmarks.streams import MOTIONS, synthetic
from streaming_mpm import Engine, Stage
from tests.support.shared import shared_stream

LEVEL = 0.03
"""A total within this share of greedy's is level with it. Luck alone moves it about as far."""


def play(stages, mode="patient", **settings):
    engine = Engine(mode=mode, **settings)
    return [engine.push(stage)[0] for stage in stages]


def over_greedy(stages, **settings):
    return play(stages, **settings)[-1].total / play(stages, "greedy", **settings)[-1].total


def matrices(costs):
    return [Stage.from_matrix(np.array(matrix, float)) for matrix in costs]


def array_bytes(state):
    if isinstance(state, dict | list):
        return sum(map(array_bytes, state.values() if isinstance(state, dict) else state))
    return getattr(state, "nbytes", 0)


def test_it_is_the_default_and_claims_no_guarantee():
    [matching] = Engine(penalty=1).push(Stage.from_matrix([[1, 4], [3, 2]]))
    assert (matching.pairs, matching.method) == ([(0, 0), (1, 1)], "patient")
    assert matching.guarantee is None


@pytest.mark.parametrize(("objective", "sign"), [("min", 1), ("max", -1)])
def test_a_small_saving_that_lasts_is_taken_once(objective, sign):
    """The swap saves 2 at every stage and costs 6, so greedy never makes it."""
    stages = matrices(9 + sign * np.array([[[0, 1], [1, 0]]] + [[[1, 0], [0, 1]]] * 30))
    answers = play(stages, penalty=3, objective=objective)
    assert sum(m.changes for m in answers) == 2
    assert answers[5].pairs == [(0, 1), (1, 0)]
    assert play(stages, "greedy", penalty=3, objective=objective)[-1].pairs == [(0, 0), (1, 1)]


def test_a_quiet_corner_of_a_restless_feed_takes_its_lasting_saving():
    costs = np.full((25, 42, 42), np.inf)
    costs[:, 2:, 2:] = np.random.default_rng(4).uniform(0, 100, (25, 40, 40))
    costs[:, :2, :2] = [[1, 0], [0, 1]]
    costs[0, :2, :2] = [[0, 1], [1, 0]]
    corner = [matching.pairs[:2] for matching in play(matrices(costs), penalty=4)]
    assert corner[:3] == [[(0, 0), (1, 1)]] * 3
    assert corner[12:] == [[(0, 1), (1, 0)]] * 13


def test_a_saving_that_comes_and_goes_is_left():
    stages = matrices([[[0, 1], [1, 0]], [[1, 0], [0, 1]]] * 30)
    assert sum(m.changes for m in play(stages, penalty=3)) == 0


def test_memory_follows_ids_and_not_positions():
    random = np.random.default_rng(0)
    costs = [stage.form.graph.dense() for stage in synthetic("walk", 30, 25)]
    shuffled = []
    for matrix in costs:
        rows, cols = random.permutation(30), random.permutation(30)
        shuffled.append(Stage.from_matrix(matrix[np.ix_(rows, cols)], rows, cols))
    total = play(matrices(costs), penalty=3)[-1].total
    assert play(shuffled, penalty=3)[-1].total == pytest.approx(total, rel=0.03)
    assert total < 0.9 * play(shuffled, "greedy", penalty=3)[-1].total


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("motion", MOTIONS)
def test_it_beats_greedy_on_moving_points(motion, general):
    streams = [synthetic(motion, 60, seed=seed, general=general) for seed in (701, 702)]
    ratio = np.mean([over_greedy(stages, penalty=2) for stages in streams])
    assert ratio < (1 if motion == "noise" else 0.9)
    assert over_greedy(streams[0], penalty=0.1) < 1 + LEVEL


@pytest.mark.parametrize("penalty", [0.2, 2, 10])
def test_it_learns_that_independent_costs_foretell_nothing(penalty):
    """Greedy is optimal here. Without its shrinkage the model seldom gives the same pairs."""
    stages = matrices(np.random.default_rng(1).uniform(0, 10, (60, 100, 100)))
    ours, greedy = (play(stages, mode, penalty=penalty) for mode in ("patient", "greedy"))
    assert np.mean([a.pairs == b.pairs for a, b in zip(ours, greedy, strict=True)]) > 0.5
    assert ours[-1].total < (1 + LEVEL) * greedy[-1].total


@pytest.mark.parametrize("seed", range(3))
def test_swings_far_larger_than_the_penalty_do_not_mislead_it(seed):
    costs = np.array([stage.form.graph.dense() for stage in synthetic("walk", 40, seed=seed)])
    traffic = np.random.default_rng(seed).lognormal(0, 0.7, (len(costs), 1, 1))
    assert over_greedy(matrices(costs * traffic), penalty=0.1) < 1 + LEVEL


def test_huge_costs_that_stand_for_forbidden_teach_what_forbidden_pairs_do():
    costs = np.array([stage.form.graph.dense() for stage in synthetic("walk", 60, seed=12)])
    barred = np.random.default_rng(2).random(costs.shape) < 0.05
    huge, forbidden = (matrices(np.where(barred, cost, costs)) for cost in (1e9, np.inf))
    assert over_greedy(huge, penalty=3) == pytest.approx(
        over_greedy(forbidden, penalty=3), abs=0.02
    )
    assert over_greedy(huge, penalty=3) < 0.95


@pytest.mark.parametrize("stream", ["buses-to-stops", "bus-pairs"])
def test_it_beats_greedy_on_the_buses_when_changes_are_dear(stream):
    """The benchmarks play these streams forwards, so here they are played backwards."""
    messages = [{**message, "stage": None} for message in shared_stream(stream)]
    stages = [Stage.from_dict(message) for message in reversed(messages)]
    assert over_greedy(stages, penalty=2000) < 1 - LEVEL


@pytest.mark.parametrize("penalty", [0.5, 2])
def test_it_keeps_up_with_greedy_on_office_contacts(penalty):
    stages = [Stage.from_dict(message) for message in shared_stream("office-contacts")]
    assert over_greedy(stages, penalty=penalty, objective="max") > 1 - LEVEL


def large_stages(form, size):
    random = np.random.default_rng(3)
    workers, tasks = random.uniform(0, np.sqrt(size), (2, size, 2))
    rows = np.repeat(np.arange(size), 5)
    cols, costs = (rows + np.tile(np.arange(5) ** 3, size)) % size, random.random(5 * size)
    for _ in range(4):
        workers = workers + random.normal(0, 0.3, workers.shape)
        costs = costs + random.normal(0, 0.1, costs.shape)
        if form == "edges":
            yield Stage.from_matrix(csr_array((costs, (rows, cols))))
        elif form == "general":
            yield Stage.from_points(points=workers)
        else:
            yield Stage.from_points(worker_points=workers, task_points=tasks[: size * 9 // 10])


@pytest.mark.parametrize("form", ["points", "general", "edges"])
def test_large_stages_need_no_matrix_and_leave_a_small_snapshot(form):
    size, engine = 6000, Engine(penalty=0.5, mode="patient")
    tracemalloc.start()
    try:
        changes = [engine.push(stage)[0].changes for stage in large_stages(form, size)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert changes[-1] > 0
    assert peak < size * size * 8 / 8
    assert array_bytes(engine.snapshot()) < 800 * size
