"""Workers who hold many tasks, against exact fractions, enumeration and POT."""

import tracemalloc

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

from streaming_mpm import Engine, Settings, Stage, StageError
from streaming_mpm.matching import slots
from streaming_mpm.matching.solver import match, verify
from tests.support import brute
from tests.support.flows import follow_exactly
from tests.support.priced import priced_stream
from tests.support.two_sided import ruled_stream


@pytest.mark.parametrize("form", ["matrix", "edges", "points"])
@pytest.mark.parametrize("coverage", ["full", "optional"])
def test_each_stage_is_optimal(form, coverage):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        engine = Engine(penalty=rng.choice([0, 0.1, 2]), mode="greedy", coverage=coverage)
        shape, capacity = [(2, 140), (4, 140), (12, 40)][seed % 3], rng.choice([12, 60, 200])
        stream = list(ruled_stream(rng, form, shape, coverage, capacity))
        assert max(follow_exactly(engine, stream)) < 1e-11, seed
        verify(match(stream[0][0].problem(engine.settings), engine.ledger.previous, 0.1))


def test_every_rule_and_price_is_kept_as_capacities_come_and_go(monkeypatch):
    monkeypatch.setattr(slots, "_should_copy", lambda *_: False)
    for seed in range(500):
        messages, settings = priced_stream(seed)
        if not any("capacities" in message for message in messages):
            continue
        engine, before = Engine(mode="greedy", **settings), None
        for message in messages:
            [answer] = engine.push(Stage.from_dict(message))
            best = brute.optimum([message], before, **settings)
            assert brute.total([message], [answer.pairs], before, **settings) == best, seed
            before, engine = (
                brute.Table(message).matching(answer.pairs),
                Engine.restore(engine.snapshot()),
            )


@pytest.mark.parametrize("form", ["matrix", "points"])
def test_ten_workers_with_a_thousand_tasks_each_equal_pot(form):
    rng = np.random.default_rng(0)
    workers, tasks = rng.random((10, 2)), rng.random((10_000, 2))
    engine, rules, previous = Engine(penalty=0.01, mode="greedy"), {}, None
    rules["capacities"] = dict.fromkeys(range(10), 1000)
    for _ in range(3):
        workers, tasks = (side + rng.normal(0, 0.02, side.shape) for side in (workers, tasks))
        costs, points = cdist(workers, tasks), {"worker_points": workers, "task_points": tasks}
        stage = Stage.from_points(**points, **rules)
        [matching] = engine.push(stage if form == "points" else Stage.from_matrix(costs, **rules))
        if previous is not None:
            costs += 0.01
            costs[previous] -= 0.01
        best = ot.emd2(np.full(10, 1000.0), np.ones(10_000), costs, numItermax=10**7)
        assert matching.cost + matching.transition == pytest.approx(best, rel=1e-11)
        previous = tuple(np.transpose(matching.pairs))


@pytest.mark.parametrize("mode", ["greedy", "patient", "lookahead", "window"])
def test_memory_does_not_follow_the_capacities(mode):
    rng = np.random.default_rng(0)
    points = {"worker_points": rng.random((80, 2)), "task_points": rng.random((4000, 2))}
    stage = Stage.from_points(**points, capacities=dict.fromkeys(range(80), 9999))
    engine = Engine(penalty=1, mode=mode, bound=True)
    tracemalloc.start()
    matchings = [matching for _ in range(2) for matching in engine.push(stage)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    nearest = cdist(*points.values()).min(axis=0).sum()
    assert [matching.cost for matching in matchings] == pytest.approx([nearest] * 2)
    assert peak < 300 * 80 * 4000


def test_one_large_worker_among_many_is_not_copied():
    stage = Stage.from_matrix(np.ones((300, 800)), capacities={0: 500})
    assert len(slots.open_slots(stage.problem(Settings(0))).rows) == 300


def test_a_tie_leaves_every_task_with_its_worker():
    engine, rng = Engine(penalty=0, mode="greedy"), np.random.default_rng(0)
    for capacity in (100, 150, 100):
        tasks, capacities = rng.permutation(400).tolist(), dict.fromkeys(range(4), capacity)
        [matching] = engine.push(
            Stage.from_matrix(np.ones((4, 400)), None, tasks, capacities=capacities)
        )
        assert (len(matching.pairs), matching.changes) == (400, 0)


@pytest.mark.parametrize(
    ("capacity", "named"), [(12, r"workers.*van.* have only the tasks"), (8, r"tasks .* have only")]
)
def test_strict_coverage_fills_every_place(capacity, named):
    def problem(capacity):
        capacities = {"van": capacity, "bus": 10}
        stage = Stage.from_matrix(np.ones((2, 20)), ["van", "bus"], capacities=capacities)
        return stage.problem(Settings(0, coverage="strict"))

    assert match(problem(10)).pairs.size == 20
    with pytest.raises(StageError, match=named):
        match(problem(capacity))


def test_a_bad_cost_is_named():
    costs = np.ones((2, 20))
    costs[1, 7] = np.nan
    with pytest.raises(StageError, match=r"\[1\]\[7\]"):
        Engine(penalty=1).push(Stage.from_matrix(costs, capacities={0: 10, 1: 10}))
