import pytest

from benchmarks.meals import Day
from streaming_mpm import SettingsError, StageError
from streaming_mpm.dispatch.reports import Arrival
from streaming_mpm.planning.simulate import simulate
from tests.support.shared import shared_file


def at(x, time=0, **report):
    return Arrival(f"at {x}", time, {"x": x, "y": 0} | report)


def play(orders, shifts, **settings):
    return simulate(orders, shifts, speed=1, tick=10, **settings)


def test_the_dispatcher_waits_for_a_busy_worker_where_the_simple_rule_sends_a_far_one():
    orders = [at(0, service=20, to={"x": 80, "y": 0}), at(90, time=5, due=500)]
    shifts = [at(0), at(1000)]
    ours, simple = play(orders, shifts), play(orders, shifts, nearest_free=True)
    assert ours.trips == [(0, 0, 0, 0, 100, 0, False, 80), (1, 0, 100, 110, 110, 105, False, 10)]
    assert simple.trips[1] == (1, 1, 10, 920, 920, 915, True, 910)
    assert simple.summary() == {
        **{"rule": "nearest_free", "penalty": None, "served": 2, "unserved": 0, "late": 1},
        **{"mean_wait": 457.5, "p95_wait": pytest.approx(869.25), "longest_wait": 915},
        **{"moves": 0, "distance": 990},
    }


@pytest.mark.parametrize(("penalty", "shift", "moves"), [(0, 1, 1), (60, 0, 0)])
def test_moves_are_counted(penalty, shift, moves):
    outcome = play([at(0, ready_at=900)], [at(300), at(10, time=50)], penalty=penalty)
    assert (outcome.trips[0].shift, outcome.trips[0].wait, outcome.moves) == (shift, 0, moves)


@pytest.mark.parametrize("nearest_free", [False, True])
def test_a_day_ends_although_orders_cannot_be_served_or_lie_years_ahead(nearest_free):
    orders = [at(1, skills=["van"]), at(2, expires_at=50), at(5000), at(3, time=2e9, ready_at=3e9)]
    outcome = play(
        orders,
        [at(0, 100, until=900), at(0, 2e9, speed=1e-6, until=2.1e9 + 1e9)],
        nearest_free=nearest_free,
        max_distance=100,
    )
    assert ([trip.order for trip in outcome.trips], outcome.unserved) == ([3], 3)
    assert play(orders, [], nearest_free=nearest_free).summary()["mean_wait"] is None


def test_bad_input_names_its_cause():
    with pytest.raises(SettingsError, match="speed is required"):
        simulate([], [], penalty=1)
    with pytest.raises(StageError, match="order 'at 1': service must be"):
        play([at(1, service=-1)], [])


def test_a_real_day_keeps_the_published_rules_and_beats_the_published_method():
    shared_file("meals")
    score = Day("0r50t100s1p100").play()
    assert 30.91 <= score.click_to_door < 32.46
    assert score.undelivered == 0
