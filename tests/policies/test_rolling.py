"""Window mode with `rolling`."""

import numpy as np
import pytest

from benchmarks.streams import synthetic
from streaming_mpm import Engine, SettingsError, Stage, StageError
from streaming_mpm.service.store.packing import pack, unpack
from tests.support import brute, budgets
from tests.support.priced import priced_stream
from tests.support.shared import shared_stream
from tests.support.streams import random_stream

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROLLING = {"mode": "window", "rolling": True}
STRAIGHT, CROSSED = Stage.from_matrix([[0, 3], [3, 0]]), Stage.from_matrix([[3, 0], [0, 3]])


def play(stages, **settings):
    engine = Engine(**settings)
    return [answer for stage in stages for answer in engine.push(stage)] + engine.flush()


@pytest.mark.parametrize("window", [2, 3])
def test_each_stage_that_fills_the_window_answers_the_oldest(window):
    engine = Engine(penalty=1, window=window, **ROLLING)
    pushes = [engine.push(Stage.from_matrix([[1]], meta=k)) for k in range(5)]
    assert [len(answers) for answers in pushes] == [0] * (window - 1) + [1] * (6 - window)
    assert engine.pending == window - 1
    answers = [answer for answers in pushes for answer in answers] + engine.flush()
    seen = [(answer.stage, answer.meta, answer.method, answer.guarantee) for answer in answers]
    assert seen == [(k, k, "rolling", None) for k in range(5)]
    assert (engine.pending, engine.flush()) == (0, [])


def test_it_sits_out_a_saving_that_the_next_stage_takes_back():
    stages = [STRAIGHT, STRAIGHT, STRAIGHT, CROSSED, STRAIGHT, STRAIGHT]
    assert play(stages, penalty=2, **ROLLING)[-1].total == 6
    assert play(stages, penalty=2, mode="window")[-1].total == 8


@pytest.mark.parametrize("window", [2, 3])
def test_answers_are_legal_under_all_prices_through_flushes_and_restarts(window):
    for seed in range(80):
        messages, settings = priced_stream(seed, 6, 3)
        settings["max_changes"] = [None, None, 1][seed % 3]
        runs = []
        for restarts in False, True:
            engine, answers = Engine(window=window, bound=True, **ROLLING, **settings), []
            for k, message in enumerate(messages):
                engine = Engine.restore(unpack(pack(engine.snapshot()))) if restarts else engine
                answers += engine.push(Stage.from_dict(message))
                answers += engine.flush() if k in (seed % 6, 5) else []
            runs.append(answers)
        assert runs[0] == runs[1], seed
        sign = -1 if settings["objective"] == "max" else 1
        loss = sum(step[1] for step in budgets.checked_steps(messages, answers, settings))
        assert sign * engine.total == loss, seed
        if engine.bound is not None and seed % 4 == 0:
            assert sign * engine.bound <= sign * brute.optimum(messages, **settings) + 1e-9


def test_a_feed_may_change_its_kind():
    for seed in range(10):
        kinds = ["general", "two-sided", "two-sided", "general", "general", "two-sided"]
        messages = [random_stream(seed + k, 1, kind=kind)[0] for k, kind in enumerate(kinds)]
        answers = play(map(Stage.from_dict, messages), penalty=2, window=3, **ROLLING)
        total = brute.total(messages, [answer.pairs for answer in answers], penalty=2)
        assert answers[-1].total == pytest.approx(total)


@pytest.mark.parametrize("costs", [[[np.nan, 1], [1, 1]], [[1, None], [1, None]]])
def test_a_bad_stage_is_refused_at_its_own_push_and_changes_nothing(costs):
    engine = Engine(penalty=1, coverage="strict", **ROLLING)
    for stage in STRAIGHT, CROSSED, STRAIGHT:
        engine.push(stage)
    before = pack(engine.snapshot())
    with pytest.raises(StageError):
        engine.push(Stage.from_matrix(costs))
    assert pack(engine.snapshot()) == before


def test_the_caller_may_reuse_its_matrix():
    engine, costs = Engine(penalty=1, **ROLLING), np.array([[0.0, 3], [3, 0]])
    engine.push(Stage.from_matrix(costs))
    costs[:] = 7
    assert engine.push(Stage.from_matrix(costs))[0].cost == 0


def test_a_window_that_never_fills_gets_patient_modes_answers():
    stages, engine = synthetic("drift", 12, 20), Engine(penalty=2, **ROLLING)
    answers = [answer for stage in stages for answer in engine.push(stage) + engine.flush()]
    assert answers == play(stages, penalty=2, mode="patient")


def test_a_change_of_settings_answers_the_buffer_first():
    engine = Engine(penalty=1, window=3, **ROLLING)
    for stage in STRAIGHT, CROSSED, STRAIGHT:
        engine.push(stage)
    assert [answer.stage for answer in engine.configure(rolling=False, window=2)] == [1, 2]
    assert [len(engine.push(stage)) for stage in (STRAIGHT, CROSSED)] == [0, 2]
    with pytest.raises(SettingsError, match="rolling must be true or false"):
        engine.configure(rolling="yes")


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_numbers_get_answers(scale):
    costs = np.random.default_rng(0).random((6, 5, 5)) * scale
    for penalty in 0, 1e-300, scale, 1e300:
        answers = play(map(Stage.from_matrix, costs), penalty=penalty, **ROLLING)
        assert [len(answer.pairs) for answer in answers] == [5] * 6


def test_waiting_pays_on_the_buses():
    stages = list(map(Stage.from_dict, shared_stream("buses-to-stops")))
    patient = play(stages, penalty=2000)[-1].total
    two, three = (play(stages, penalty=2000, window=n, **ROLLING)[-1].total for n in (2, 3))
    assert three < two < 0.97 * patient
    assert three < 0.94 * patient


def test_the_points_to_draw_are_those_of_the_stage_that_was_answered():
    engine = Engine(penalty=1, **ROLLING)
    for count in 1, 2:
        engine.push(Stage.from_points(worker_points=[[count]] * count, task_points=[[0]]))
    assert engine.points.row_points.tolist() == [[1]]
