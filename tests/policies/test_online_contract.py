"""What patient and lookahead both owe every feed, whatever they have learnt."""

import copy
import pickle

import numpy as np
import pytest

from streaming_mpm import Engine, Stage, StageError
from tests.support import brute
from tests.support.streams import KINDS, random_settings, random_stream

pytestmark = [
    pytest.mark.parametrize("mode", ["patient", "lookahead"]),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def with_forecasts(messages, source=None, length=3):
    source = messages if source is None else source
    return [m | {"forecast": source[k + 1 : k + 1 + length]} for k, m in enumerate(messages)]


def answers(engine, messages):
    return [engine.push(Stage.from_dict(message))[0] for message in messages]


def walk(seed, length=12, size=12, scale=1.0, kind="two-sided"):
    steps = np.random.default_rng(seed).normal(0, 0.3, (length, size, size))
    steps[0] *= 5
    costs = scale * (steps + steps.transpose(0, 2, 1) * (kind == "general")).cumsum(axis=0)
    nodes = {"nodes": list(range(size))} if kind == "general" else {}
    return with_forecasts([{"costs": matrix, **nodes} for matrix in costs])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("forecasts", ["true", "unrelated"])
def test_every_answer_is_legal_and_counted_rightly(mode, kind, forecasts):
    for seed in range(60):
        settings = random_settings(seed, mode=mode)
        options = {"rules": seed % 2, "coverage": settings["coverage"]}
        messages = random_stream(seed, 7, kind=kind, **options)
        source = messages if forecasts == "true" else random_stream(-seed - 1, 7, **options)
        engine, accepted, pairs = Engine(**settings), [], []
        for message in with_forecasts(messages, source):
            try:
                brute.Table(message).matchings(settings["coverage"])
            except brute.RefusedError:
                with pytest.raises(StageError):
                    answers(engine, [message])
            else:
                accepted.append(message)
                pairs.append(answers(engine, [message])[0].pairs)
        assert engine.total == pytest.approx(brute.total(accepted, pairs, **settings)), seed


@pytest.mark.parametrize("kind", KINDS)
def test_with_no_penalty_each_stage_gets_its_optimum(mode, kind):
    for seed in range(25):
        settings = random_settings(seed, mode=mode, penalty=0, coverage="full")
        messages = random_stream(seed, 5, kind=kind)
        total = answers(Engine(**settings), with_forecasts(messages))[-1].total
        assert total == pytest.approx(brute.optimum(messages, **settings))


@pytest.mark.parametrize("kind", KINDS)
def test_a_restored_engine_gives_the_same_answers(mode, kind):
    for seed in range(12):
        settings = random_settings(seed, mode=mode, coverage=["full", "optional"][seed % 2])
        messages = with_forecasts(random_stream(seed, 10, kind=kind, size=7))
        straight, hopping = Engine(**settings), Engine(**settings)
        for message in messages:
            hopping = Engine.restore(copy.deepcopy(hopping.snapshot()))
            assert answers(hopping, [message]) == answers(straight, [message])
        np.testing.assert_equal(hopping.snapshot(), straight.snapshot())


@pytest.mark.parametrize("fault", [np.nan, -np.inf, np.inf])
def test_a_refusal_changes_nothing(mode, fault):
    messages = walk(1)
    engine = Engine(penalty=1, mode=mode, coverage="strict")
    answers(engine, messages[:6])
    before = pickle.dumps(engine.snapshot())
    bad = messages[6]["costs"].copy()
    bad[3] = fault
    with pytest.raises(StageError):
        answers(engine, [messages[6] | {"costs": bad}])
    assert pickle.dumps(engine.snapshot()) == before


def test_the_caller_may_reuse_its_arrays(mode):
    tracks = np.random.default_rng(2).normal(0, 0.3, (15, 2, 20, 2)).cumsum(axis=0)
    matrices = np.array([message["costs"] for message in walk(2, 15)])
    for arrays, message in (
        (matrices, lambda array: {"costs": array}),
        (tracks, lambda array: {"worker_points": array[0], "task_points": array[1]}),
    ):
        expected = answers(
            Engine(penalty=1, mode=mode), with_forecasts([*map(message, arrays)], length=1)
        )
        engine, buffer = Engine(penalty=1, mode=mode), np.empty_like(arrays[:2])
        for k, matching in enumerate(expected[:-1]):
            buffer[:] = arrays[k : k + 2]
            stage = message(buffer[0]) | {"forecast": [message(buffer[1])]}
            assert answers(engine, [stage]) == [matching]
            assert (buffer == arrays[k : k + 2]).all()
            buffer[:] = np.nan


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [2.0**-600, 2.0**-20, 2.0**30, 2.0**600])
def test_the_unit_of_cost_does_not_matter(mode, kind, scale):
    plain = answers(Engine(penalty=2, mode=mode), walk(3, kind=kind))
    scaled = answers(Engine(penalty=2 * scale, mode=mode), walk(3, scale=scale, kind=kind))
    assert sum(matching.changes for matching in plain) > 0
    assert [m.pairs for m in scaled] == [m.pairs for m in plain]


@pytest.mark.parametrize("penalty", [5e-324, 1e-300, 1, 1e300])
@pytest.mark.parametrize("coverage", ["full", "optional"])
def test_extreme_numbers_still_get_answers(mode, penalty, coverage):
    sizes = [-1e299, -1, 0, 1e-300, 1, 1e12, 1e299]
    costs = np.random.default_rng(4).choice(sizes, (10, 5, 5))
    engine = Engine(penalty=penalty, mode=mode, coverage=coverage)
    for matching in answers(engine, with_forecasts([{"costs": matrix} for matrix in costs])):
        assert np.isfinite(matching.total)
        assert len(matching.pairs) == 5 or coverage == "optional"


@pytest.mark.parametrize("kind", KINDS)
def test_a_feed_that_stands_still_keeps_its_pairs_through_ties(mode, kind):
    for seed in range(15):
        still = random_stream(seed, 1, kind=kind, size=12, churn=0) * 12
        for matching in answers(Engine(penalty=0.25, mode=mode), with_forecasts(still)):
            assert matching.changes == 0


def test_deltas_give_the_answers_of_full_stages_across_restarts(mode):
    random, ids = np.random.default_rng(6), {"workers": range(8), "tasks": range(8)}
    costs, fulls, deltas = random.random((8, 8)), [], []
    for k in range(10):
        costs[k % 8] = random.random(8)
        edges = [[i, j, cost] for (i, j), cost in np.ndenumerate(costs)]
        fulls.append({**ids, "edges": edges})
        deltas.append(
            {"delta": {"base": k - 1, "change": {"edges": edges[k % 8 * 8 :][:8]}}}
            if k
            else fulls[0]
        )
    expected = answers(Engine(penalty=0.3, mode=mode), with_forecasts(fulls))
    engine = Engine(penalty=0.3, mode=mode)
    for message, matching in zip(with_forecasts(deltas, fulls), expected, strict=True):
        assert answers(engine, [message]) == [matching]
        engine = Engine.restore(engine.snapshot()) if matching.stage % 3 else engine


def test_a_feed_may_change_its_kind_and_its_form(mode):
    messages = [m for seed in range(30) for m in random_stream(seed, 2)]
    messages += [{"worker_points": [[0] * size], "task_points": [[1] * size]} for size in (2, 3, 2)]
    engine = Engine(penalty=1, mode=mode)
    for message, matching in zip(messages, answers(engine, with_forecasts(messages)), strict=True):
        table = brute.Table(message)
        assert table.matching(matching.pairs) in table.matchings("full")


def test_it_carries_on_from_the_matching_of_another_mode(mode):
    messages = walk(5)
    engine = Engine(penalty=1000, mode="greedy")
    held = answers(engine, messages[:3])[-1].pairs
    engine.configure(mode=mode)
    assert [matching.pairs for matching in answers(engine, messages[3:])] == [held] * 9
