import copy
import tracemalloc

import numpy as np
import pytest

from streaming_mpm import Engine, Stage, StageError
from streaming_mpm.model.score import sequence_loss
from streaming_mpm.multistage.approximation import overlay
from streaming_mpm.multistage.approximation.max_combiners import max_combiner
from streaming_mpm.multistage.approximation.metric import metric2, metric3
from streaming_mpm.multistage.exact import exact
from tests.support import brute
from tests.support.shared import shared_stream
from tests.support.streams import problems_of, random_settings, random_stream

STRAIGHT, CROSSED = [(0, 0), (1, 1)], [(0, 1), (1, 0)]
windows = pytest.mark.parametrize("window", [2, 3])


def play(engine, messages):
    answers = [matching for m in messages for matching in engine.push(Stage.from_dict(m))]
    return answers + engine.flush()


def window_engine(penalty=1, **settings):
    return Engine(penalty=penalty, mode="window", **settings)


def feasible_case(seed, stages, rules=False):
    settings = random_settings(seed, coverage=["full", "full", "optional"][seed % 3])
    return settings, random_stream(seed, stages, rules=rules, coverage=settings["coverage"])


@pytest.mark.parametrize(
    ("objective", "window", "method", "ratio"),
    [
        ("min", 2, "metric2", 3),
        ("min", 3, "metric3", 3),
        ("max", 2, "max-combiner", 2 / 3),
        ("max", 3, "max-combiner", 3 / 5),
    ],
)
def test_buffers_and_picks_the_algorithm(objective, window, method, ratio):
    engine = window_engine(objective=objective, window=window)
    for number in range(window - 1):
        assert engine.push(Stage.from_matrix([[1, 2], [2, 1]], meta=number)) == []
        assert engine.pending == number + 1
    answers = engine.push(Stage.from_matrix([[1, 2], [2, 1]], meta=window - 1))
    assert [(m.stage, m.meta, m.method, m.guarantee) for m in answers] == [
        (number, number, method, {"ratio": ratio, "scope": "window"}) for number in range(window)
    ]
    assert engine.flush() == []


def test_a_part_filled_window_gets_the_method_for_its_length():
    message = {"costs": [[1, 2], [2, 1]]}
    engine = window_engine(window=3)
    assert [m.method for m in play(engine, [message] * 2)] == ["metric2"] * 2
    (alone,) = play(engine, [message])
    assert (alone.method, alone.guarantee) == ("greedy", {"ratio": 1, "scope": "stage"})


@windows
@pytest.mark.parametrize("rules", [False, True])
def test_every_window_is_legal_and_claims_only_the_truth(window, rules):
    claims = set()
    for seed in range(70):
        settings, messages = feasible_case(seed, 2 * window + seed % window, rules)
        sign = -1 if settings["objective"] == "max" else 1
        engine, before = window_engine(window=window, **settings), None
        for first in range(0, len(messages), window):
            batch, start = messages[first : first + window], engine.total
            answers = play(engine, batch)
            pairs = [matching.pairs for matching in answers]
            paid = brute.total(batch, pairs, before, **settings)
            assert engine.total - start == pytest.approx(float(paid), abs=1e-9)
            claim = answers[0].guarantee
            claims.add(claim and claim["scope"])
            if claim:
                counted = before if claim["scope"] == "stage" else None
                best = brute.optimum(batch, counted, **settings)
                total = brute.total(batch, pairs, counted, **settings)
                assert sign * total <= sign * claim["ratio"] * best + 1e-9
            before = brute.Table(batch[-1]).matching(pairs[-1])
    assert claims == {None, "stage", "window"}


@windows
@pytest.mark.parametrize("objective", ["min", "max"])
def test_no_worse_than_greedy_or_the_published_method(window, objective):
    method = max_combiner if objective == "max" else {2: metric2, 3: metric3}[window]
    sign, settings = -1 if objective == "max" else 1, {"penalty": 0.2, "objective": objective}
    for seed in range(15):
        places = np.random.default_rng(seed).normal(0, 0.2, (2 * window, 16, 2)).cumsum(axis=0)
        messages = [{"points": points} for points in places]
        engine = window_engine(window=window, **settings)
        for batch in messages[:window], messages[window:]:
            problems, before = problems_of(batch, **settings), engine.ledger.previous
            published = sequence_loss(problems, method(problems, 0.2).matchings, 0.2, before)
            greedy, start = Engine.restore(engine.snapshot()), engine.total
            greedy.configure(mode="greedy")
            play(greedy, batch)
            play(engine, batch)
            assert sign * engine.total <= min(sign * greedy.total, sign * start + published) + 1e-9


def test_moves_for_a_saving_that_only_the_whole_window_repays():
    settled, shifted = {"costs": [[1, 3], [3, 1]]}, {"costs": [[3, 1], [1, 3]]}
    answers = play(window_engine(3), [settled] * 2 + [shifted] * 2)
    assert [m.pairs for m in answers] == [STRAIGHT] * 2 + [CROSSED] * 2
    assert answers[-1].total == 14


def test_no_guarantee_when_staying_put_is_bad_for_the_window_alone():
    here = {"worker_points": [[0], [10]], "task_points": [[1], [11]]}
    there = {"worker_points": [[10], [0]], "task_points": [[1], [11]]}
    answers = play(window_engine(1000), [here] * 2 + [there] * 2)
    assert [m.pairs for m in answers] == [STRAIGHT] * 4
    assert [m.guarantee is None for m in answers] == [False, False, True, True]


@windows
@pytest.mark.parametrize("penalty", [0, 1])
@pytest.mark.parametrize("objective", ["min", "max"])
def test_a_tie_keeps_the_pairs_that_are_there(window, penalty, objective):
    engine = window_engine(penalty, window=window, objective=objective)
    play(engine, [{"costs": np.ones((3, 3)), "pins": [[0, 2], [1, 0], [2, 1]]}])
    assert [m.changes for m in play(engine, [{"costs": np.ones((3, 3))}] * 6)] == [0] * 6


@pytest.mark.parametrize("filled", [0, 1, 2])
@pytest.mark.parametrize("costs", [[[1, np.nan], [2, 3]], [[1, None], [2, None]]])
def test_a_bad_stage_is_refused_at_its_own_push_and_leaves_no_trace(filled, costs):
    messages = [{"costs": matrix} for matrix in np.random.default_rng(0).random((4, 2, 2))]
    engine, twin = (window_engine(0.1, window=3, coverage="strict") for _ in range(2))
    for message in messages[:filled]:
        engine.push(Stage.from_dict(message))
    with pytest.raises(StageError):
        engine.push(Stage.from_matrix(costs))
    assert engine.pending == filled
    assert play(engine, messages[filled:]) == play(twin, messages)


def test_the_caller_may_reuse_its_array():
    engine, costs = window_engine(), np.array([[1.0, 9.0], [9.0, 1.0]])
    engine.push(Stage.from_matrix(costs))
    costs[:] = costs[::-1].copy()
    assert [(m.pairs, m.cost) for m in engine.push(Stage.from_matrix(costs))] == [
        (STRAIGHT, 2),
        (CROSSED, 2),
    ]


@windows
def test_a_restart_at_any_stage_changes_nothing(window):
    for seed in range(30):
        settings, messages = feasible_case(seed, 7, rules=seed % 2)
        engine, answers = window_engine(window=window, **settings), []
        for message in messages:
            answers += engine.push(Stage.from_dict(message))
            engine = Engine.restore(copy.deepcopy(engine.snapshot()))
        assert answers + engine.flush() == play(window_engine(window=window, **settings), messages)


@windows
def test_form_and_kind_may_change_inside_a_window(window):
    for seed in range(40):
        settings, _ = feasible_case(seed, 0)
        messages = [random_stream(f"{seed} {t}", 1)[0] for t in range(window + 2)]
        answers = play(window_engine(window=window, **settings), messages)
        total = brute.total(messages, [m.pairs for m in answers], **settings)
        assert answers[-1].total == pytest.approx(float(total), abs=1e-9)


def test_rules_on_larger_stages_stay_close_to_the_optimum():
    rng = np.random.default_rng(0)
    costs = rng.random((12, 20)) + 0.3 * rng.random((3, 12, 20))
    rules = {"capacities": {0: 3, 1: 0, 2: 2}, "pins": [[0, 5], [7, 7]]}
    messages = [{"costs": matrix, **rules} for matrix in costs]
    answers = play(window_engine(0.1, window=3), messages)
    assert all({(0, 5), (7, 7)} <= set(m.pairs) and len(m.pairs) == 14 for m in answers)
    best = exact(problems_of(messages, penalty=0.1), 0.1).bound
    assert best - 1e-9 <= answers[-1].total <= 1.03 * best


@pytest.mark.parametrize("objective", ["min", "max"])
@pytest.mark.parametrize("size", [1e-300, 1e300])
def test_extreme_costs(objective, size):
    costs = np.random.default_rng(0).integers(-9, 10, (3, 4, 4)) / 9
    plain, scaled = (
        play(
            window_engine(unit / 4, window=3, objective=objective),
            [{"costs": unit * c} for c in costs],
        )
        for unit in (1, size)
    )
    assert scaled[-1].total / size == pytest.approx(plain[-1].total)


@windows
@pytest.mark.filterwarnings("error")
def test_the_largest_float_acts_as_a_forbidden_pair(window):
    for seed in range(10):
        costs = np.random.default_rng(seed).random((window, 4, 4))
        dear = (np.random.default_rng(seed + 1).random(costs.shape) < 0.4) & ~np.eye(4, dtype=bool)
        huge, forbidden = (
            play(window_engine(window=window), [{"costs": c} for c in np.where(dear, mark, costs)])
            for mark in (np.finfo(float).max, np.inf)
        )
        assert [m.pairs for m in huge] == [m.pairs for m in forbidden]
        assert huge[0].method == f"metric{window}"


def test_greedy_stands_in_when_there_are_too_many_points(monkeypatch):
    monkeypatch.setattr(overlay, "MOST_POINT_PAIRS", 100)
    messages = [{"points": points} for points in np.random.default_rng(0).random((4, 30, 2))]
    assert play(window_engine(0.1), messages) == play(Engine(penalty=0.1, mode="greedy"), messages)


@pytest.mark.parametrize("objective", ["min", "max"])
def test_a_sparse_window_needs_no_matrix(objective):
    nodes, engine = 6000, window_engine(0.2, objective=objective)
    rng = np.random.default_rng(0)
    places = rng.random((nodes, 2)) * nodes**0.5 + rng.normal(0, 0.1, (2, nodes, 2))
    tracemalloc.start()
    try:
        answers = play(engine, [{"points": points, "max_distance": 0.9} for points in places])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert answers[0].method != "greedy"
    assert peak < nodes**2


@windows
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("bus-pairs", {"penalty": 500}),
        ("office-contacts", {"penalty": 2, "objective": "max"}),
        ("buses-to-stops", {"penalty": 500}),
    ],
)
def test_beats_greedy_on_real_streams(name, settings, window):
    messages = shared_stream(name)[:18]
    answers = play(window_engine(window=window, **settings), messages)
    greedy = play(Engine(mode="greedy", **settings), messages)[-1].total
    assert answers[-1].total > greedy if "objective" in settings else answers[-1].total < greedy
    assert any(m.guarantee for m in answers) == (name != "buses-to-stops")
