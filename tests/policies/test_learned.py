"""Lookahead mode with learned forecasts."""

import numpy as np
import pytest

from benchmarks.streams import MOTIONS, synthetic, with_forecasts
from streaming_mpm import Engine, SettingsError, Stage, StageError
from streaming_mpm.planning.compare import compare
from streaming_mpm.policies import tuning
from streaming_mpm.service.store.packing import pack, unpack
from tests.support import brute
from tests.support.shared import shared_stream

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LEARNED = {"mode": "lookahead", "forecasts": "learned"}


def routes(length=40, size=40, general=False, seed=0, churn=0.0, scale=1.0):
    """Messages of vehicles that go round three winding routes, among tasks that stand still."""
    random = np.random.default_rng(seed)
    stops = random.normal(0, 1, (3, 20, 2)).cumsum(axis=1)
    stops -= np.linspace(0, 1, 20)[:, None] * (stops[:, -1:] - stops[:, :1])
    route, start = random.integers(0, 3, size), random.integers(0, 20, size)
    tasks = stops.reshape(-1, 2)[random.integers(0, 60, size)] + random.normal(0, 0.5, (size, 2))
    messages = []
    for t in range(length):
        here = random.permutation(size)[int(churn * size) :]
        points = scale * (stops[route, (start + t) % 20] + random.normal(0, 0.05, (size, 2)))[here]
        sides = {"workers": here.tolist(), "worker_points": points, "task_points": scale * tasks}
        messages.append({"nodes": here.tolist(), "points": points} if general else sides)
    return messages


def play(messages, **settings):
    engine = Engine(**settings)
    stages = (m if isinstance(m, Stage) else Stage.from_dict(m) for m in messages)
    return [engine.push(stage)[0] for stage in stages]


@pytest.mark.parametrize("general", [False, True])
def test_it_learns_routes(general):
    messages = routes(60, 60, general)
    answers = play(messages, penalty=2, **LEARNED)
    assert (answers[0].method, answers[-1].method) == ("patient", "lookahead")
    assert answers[-1].total < 0.97 * play(messages, penalty=2)[-1].total


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("general", [False, True])
def test_it_is_patient_where_the_past_says_nothing_new(motion, general):
    stages = synthetic(motion, 30, 40, seed=5, general=general)
    assert play(stages, penalty=2, **LEARNED) == play(stages, penalty=2)


def test_it_falls_back_when_the_routes_are_abandoned():
    messages, random = routes(), np.random.default_rng(1)
    for _ in range(25):
        points = messages[-1]["worker_points"] + random.normal(0, 1, (40, 2))
        messages.append(messages[-1] | {"worker_points": points})
    methods = [answer.method for answer in play(messages, penalty=2, **LEARNED)]
    assert (methods[39], set(methods[-10:])) == ("lookahead", {"patient"})


def test_a_given_forecast_comes_first():
    stages = with_forecasts(list(map(Stage.from_dict, routes(churn=0))), 3)[:-1]
    assert play(stages, penalty=2, **LEARNED) == play(stages, penalty=2, mode="lookahead")


@pytest.mark.parametrize("general", [False, True])
def test_neither_a_restart_nor_a_refusal_changes_an_answer(general):
    messages, engine, answers = (
        routes(30, 60, general, churn=0.02),
        Engine(penalty=2, **LEARNED),
        [],
    )
    for message in messages:
        engine = Engine.restore(unpack(pack(engine.snapshot())))
        with pytest.raises(StageError):
            engine.push(Stage.from_matrix([[np.nan]]))
        answers += engine.push(Stage.from_dict(message))
    assert answers == play(messages, penalty=2, **LEARNED)
    assert answers[-1].method == "lookahead"


@pytest.mark.parametrize(
    ("settings", "rules"),
    [
        ({"objective": "max"}, {}),
        ({"charge": "reassignments", "max_changes": 3}, {"penalties": {0: 9}}),
        ({"coverage": "optional"}, {"unmatched_cost": 2, "max_distance": 3}),
        ({}, {"capacities": {1: 2}, "pins": [[0, 0]], "distance": "manhattan"}),
    ],
)
def test_rules_and_prices_hold(settings, rules):
    messages = [message | rules for message in routes(20)]
    answers, before = play(messages, penalty=2, **LEARNED, **settings), None
    assert answers[-1].method == "lookahead"
    for table, answer in zip(map(brute.Table, messages), answers, strict=True):
        chosen = table.matching(answer.pairs)
        assert table.pins <= chosen <= table.costs.keys()
        assert answer.changes <= settings.get("max_changes", 40)
        paid = table.transition(before, chosen, penalty=2, **settings)
        assert answer.transition == pytest.approx(paid)
        before = chosen


def test_the_feed_may_change_its_form_and_lose_its_points():
    ordinary = routes(20)
    empty = {"worker_points": [], "task_points": [[0, 0]]}
    wide = {"worker_points": np.eye(5), "task_points": np.eye(5)}
    line = {"worker_points": [[1]], "task_points": [[2]]}
    for odd in empty, wide, line, {"costs": [[1]]}, routes(1, general=True)[0]:
        answers = play([*ordinary, odd, odd, *ordinary], penalty=2, **LEARNED)
        assert (len(answers[-1].pairs), answers[-1].method) == (40, "lookahead")


@pytest.mark.parametrize("scale", [1e-100, 1e-6, 1e7, 1e100])
def test_the_unit_of_length_does_not_matter(scale):
    usual = play(routes(), penalty=2, **LEARNED)[-1]
    scaled = play(routes(scale=scale), penalty=2 * scale, **LEARNED)[-1]
    if 1e-12 < scale < 1e12:
        assert scaled.method == "lookahead"
        assert scaled.total / scale == pytest.approx(usual.total, rel=0.02)
    assert len(scaled.pairs) == 40


def test_routes_may_cross_the_antimeridian():
    def on_globe(message, longitude):
        keys = ("worker_points", "task_points")
        degrees = {key: (message[key] / 100 + [40, longitude] + 180) % 360 - 180 for key in keys}
        return message | degrees | {"distance": "haversine"}

    usual, crossing = (
        play([on_globe(m, longitude) for m in routes()], penalty=2000, **LEARNED)[-1]
        for longitude in (0, 180)
    )
    assert crossing.method == "lookahead"
    assert crossing.total == pytest.approx(usual.total, rel=0.02)


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(tuning, "FEWEST_PATHS", 0)
    engine, sizes = Engine(penalty=2, **LEARNED), []
    for message in routes(240, 20):
        engine.push(Stage.from_dict(message))
        sizes.append(len(pack(engine.snapshot())))
    assert max(sizes[160:]) < 1.02 * max(sizes[80:160])


def test_a_misspelt_value_is_refused():
    with pytest.raises(SettingsError, match="nearest is 'learned'"):
        Engine(penalty=1, forecasts="learnt")


def test_compare_has_a_row_for_each_variant():
    stages = list(map(Stage.from_dict, routes(20)))
    _, rolling, learned = compare(stages, [2], ["rolling", "learned"], time_limit=0, window=3)
    assert (rolling.mode, rolling.note) == ("rolling", "answers each stage knowing the next 2")
    assert (learned.mode, learned.total) == (
        "learned",
        play(stages, penalty=2, **LEARNED)[-1].total,
    )
    *_, row = compare([Stage.from_matrix([[1]])], [2], ["patient", "learned"], time_limit=0)
    assert row.note == "no points in the stream: the same as patient"


def test_it_beats_patient_on_the_buses():
    messages = shared_stream("buses-to-stops")
    learned, patient = (play(messages, penalty=2000, **mode)[-1].total for mode in (LEARNED, {}))
    assert learned < 0.98 * patient


def test_it_gains_where_the_number_of_pairs_is_free():
    messages = [message | {"unmatched_cost": 1200} for message in shared_stream("buses-to-stops")]
    settings = {"penalty": 2000, "coverage": "optional"}
    learned, patient = (play(messages, **settings, **mode)[-1].total for mode in (LEARNED, {}))
    assert learned < 0.985 * patient
