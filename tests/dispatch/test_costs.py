"""Who is offered what, when they must leave, and why a task waits."""

import math

import numpy as np
import pytest

from streaming_mpm import Dispatcher, Engine, SettingsError, Stage
from streaming_mpm.dispatch import tuning
from streaming_mpm.dispatch.travel import Travel
from tests.support.city import City, best_total


def test_a_worker_leaves_just_in_time_at_its_own_speed(yard):
    d = yard()
    d.worker("ann", 0, speed=4)
    d.task("o1", 400, ready_at=300)
    assert d.tick(5) == [("ann", "o1", "offered", 200, 300)]
    assert d.tick(250) == [("ann", "o1", "offered", 250, 350)]


def test_degrees_are_measured_in_metres_and_times_may_be_iso():
    d = Dispatcher(speed=10)
    d.report_worker("ann", {"lat": 50, "lon": 8}, now=0)
    d.report_task("o1", {"lat": 50.1, "lon": 8, "ready_at": "1970-01-01T02:00+01:00"}, now=0)
    [offer] = d.tick(0)
    assert (offer.leave_at, offer.arrive_at) == pytest.approx((3600 - 1111.95, 3600), abs=0.01)


def test_a_busy_worker_counts_from_where_and_when_it_will_be_free(yard):
    d = yard()
    d.worker("ann", 0)
    d.task("first", 0, service=30, to={"x": 100, "y": 0}, to_service=20)
    d.start("first", "ann", now=0)
    d.worker("bo", 1000)
    d.task("next", 110)
    assert d.tick(10)[1] == ("ann", "next", "offered", 150, 160)
    d.worker("ann", 50, now=120)
    assert d.tick(120)[1].leave_at == 190
    d.worker("ann", 100, now=130)
    d.event("complete", "first", now=130)
    assert d.assignments() == [("ann", "next", "offered", 130, 140)]


def test_an_offer_leaves_a_worker_who_overruns(yard):
    d = yard()
    d.worker("ann", 0)
    d.task("first", 0, service=10)
    d.start("first", "ann", now=0)
    d.worker("bo", 300)
    d.task("next", 0)
    assert (d.offers(5), d.offers(600)) == ({"next": "ann"}, {"next": "bo"})


@pytest.mark.parametrize(
    ("until", "ready_at", "worker"), [(100, 0, "ann"), (99, 0, "bo"), (200, 201, "bo")]
)
def test_no_task_starts_after_a_shift(yard, until, ready_at, worker):
    d = yard()
    d.worker("ann", 0, until=until)
    d.worker("bo", 900)
    d.task("o1", 100, ready_at=ready_at, service=5000)
    assert d.offers(0) == {"o1": worker}


@pytest.mark.parametrize(
    ("near", "far", "first"),
    [
        ({}, {}, "near"),
        ({"ready_at": -50_000, "priority": 7}, {"priority": 7.5}, "far"),
        ({"priority": -1}, {}, "far"),
        ({}, {"priority": 9, "ready_at": 5000}, "near"),
        ({}, {"due": 600}, "far"),
        ({"due": 2000}, {"due": 600}, "far"),
        ({}, {"due": 90_000}, "near"),
        ({"ready_at": 3000}, {}, "far"),
    ],
)
def test_who_goes_first_when_workers_are_short(yard, near, far, first):
    d = yard()
    d.worker("ann", 0)
    d.task("near", 10, **near)
    d.task("far", 500, **far)
    assert d.offers(0) == {first: "ann"}


def test_an_urgent_task_gets_the_worker_who_is_free_sooner(yard):
    d = yard()
    d.worker("ann", 0)
    d.worker("bo", 1000)
    d.task("usual", 0)
    d.task("urgent", 100, priority=1)
    assert d.offers(0) == {"urgent": "ann", "usual": "bo"}


@pytest.mark.parametrize(("x", "worker", "moves"), [(50, "ann", 0), (40, "bo", 1)])
def test_an_offer_moves_when_that_saves_the_penalty(yard, x, worker, moves):
    d = yard(penalty=60)
    d.worker("ann", 100)
    d.task("o1", 0)
    d.tick(0)
    d.worker("bo", x)
    assert (d.offers(0), d.take_changes().moves) == ({"o1": worker}, moves)


@pytest.mark.parametrize("settings", [{}, {"charge": "new_pairs"}, {"mode": "patient"}])
def test_no_distance_or_penalty_keeps_a_free_worker_from_a_task(yard, settings):
    d = yard(penalty=1e9, **settings)
    d.tick(0)
    d.worker("ann", 1e7)
    d.task("o1", 0, ready_at=1e5)
    assert d.offers(0) == {"o1": "ann"}


def test_every_travel_time_comes_from_one_place(yard):
    class River(Travel):
        def seconds(self, trips, rows, cols, speeds):
            crosses = trips.row_points[rows, 0] * trips.col_points[cols, 0] < 0
            return super().seconds(trips, rows, cols, speeds) + 1000 * crosses

    d = yard()
    d.travel = River()
    d.worker("ann", -1)
    d.worker("bo", 301)
    d.task("o1", 1)
    assert d.tick(0) == [("bo", "o1", "offered", 0, 300)]
    assert d.why("o1").candidates[0].arrive_at == 1002


@pytest.mark.parametrize(
    ("ann", "settings", "reason"),
    [
        (None, {}, "no_workers"),
        ({"skills": ["van"]}, {}, "no_skill"),
        ({"available": False}, {}, "off_shift"),
        ({"until": 99}, {}, "off_shift"),
        ({}, {"max_distance": 99}, "too_far"),
    ],
)
def test_why_a_task_waits(yard, ann, settings, reason):
    d = yard(**settings)
    if ann is not None:
        d.worker("ann", 0, **{"skills": ["van", "fridge"]} | ann)
    d.task("o1", 100, skills=["fridge", "van"])
    assert d.tick(0) == []
    assert (d.why("o1").reason, d.tasks["o1"].reason) == (reason, reason)


@pytest.mark.parametrize("distance", ["euclidean", "manhattan"])
def test_the_reasons_of_many_waiting_tasks_are_those_found_by_trying_every_worker(yard, distance):
    rng, d = np.random.default_rng(0), yard(max_distance=30, distance=distance)
    workers, tasks = rng.random((300, 2)) * 1000, rng.random((900, 2)) * 1000
    for k, point in enumerate(workers):
        d.report_worker(k, {"point": point, "until": 100 * (k % 2 + 1)}, now=0)
    for k, point in enumerate(tasks):
        d.report_task(k, {"point": point, "ready_at": 150 * (k % 3)}, now=0)
    d.tick(0)
    near = np.linalg.norm(workers[:, None] - tasks, 1 + (distance == "euclidean"), axis=2) <= 30
    in_time = 100 * (np.arange(300)[:, None] % 2 + 1) >= 150 * (np.arange(900) % 3)
    wanted = np.select([(near & in_time).any(0), near.any(0)], ["busy", "off_shift"], "too_far")
    found = {k: task.reason for k, task in d.tasks.items() if task.state == "open"}
    assert found == {k: wanted[k] for k in found}
    assert set(found.values()) == {"busy", "off_shift", "too_far"}


def test_a_trip_that_is_agreed_has_a_time_although_no_way_is_known(yard):
    class Flood(Travel):
        def seconds(self, trips, rows, cols, speeds):
            return np.where(trips.at(rows, cols) > 50, np.inf, trips.at(rows, cols))

    d = yard()
    d.travel = Flood()
    d.worker("ann", 0)
    d.task("first", 0, to={"x": 100, "y": 0})
    d.start("first", "ann", now=0)
    d.task("next", 110)
    assert d.tick(0)[1] == ("ann", "next", "offered", 100, 110)
    d.configure(speed=None, penalty=1)
    assert d.tick(0) == [("ann", "first", "started", None, None)]


@pytest.mark.parametrize("speed", [1, None])
def test_why_follows_a_task_through_a_tick_and_a_decline(yard, speed):
    d = yard(speed=speed, penalty=1)
    d.worker("ann", 0)
    d.task("o1", 1)
    d.task("o2", 2)
    assert d.why("o2").reason == "next_tick"
    d.tick(0)
    assert d.why("o2").reason == "busy"
    d.event("decline", "o1", "ann", now=0)
    d.start("o2", "ann", now=0)
    d.task("o3", 3)
    d.task("o4", 4)
    d.tick(0)
    assert [d.why(task).reason for task in ("o1", "o2", "o4")] == ["declined", None, "busy"]


def test_why_lists_the_next_best_workers_with_their_costs(yard):
    d = yard()
    for x in range(800, 0, -100):
        d.worker(x, x, skills=[] if x == 300 else ["van"])
    d.task("o1", 0, skills=["van"], ready_at=250)
    d.tick(0)
    why = d.why("o1")
    assert (why.state, why.worker, why.cost) == ("offered", 100, 10)
    assert why.candidates == [
        (200, 20, 250),
        *((x, x - 250 + x / 10, x) for x in (400, 500, 600, 700)),
    ]


def test_more_skills_than_a_word_has_bits(yard):
    d = yard()
    for k in range(150):
        d.worker(k, k, skills=[f"key {k}"])
        d.task(k, -k, skills=[f"key {k}"])
    assert d.offers(0) == {k: k for k in range(150)}


@pytest.mark.parametrize("depots", [None, 3])
def test_each_tick_is_the_optimum_that_scipy_finds(depots):
    city = City(60, 70, depots)
    for _ in range(5):
        stage = city.dispatcher.stage(city.now)
        city.dispatcher.tick(city.now)
        answer = city.dispatcher.matching
        assert math.isclose(answer.cost + answer.transition, best_total(stage, 60))
        city.advance()


@pytest.mark.parametrize("shape", [(900, 300), (300, 900)])
@pytest.mark.parametrize("depots", [None, 1])
def test_a_shortlist_serves_as_many_tasks_at_nearly_the_cost(monkeypatch, shape, depots):
    whole, short = (City(*shape, depots).dispatcher for _ in range(2))
    stage = whole.stage(0)
    monkeypatch.setattr(tuning, "MOST_CELLS", 0)
    assert len(short.stage(0)["edges"]["costs"]) < 900 * 300 / 8
    offers = short.tick(0)
    assert len(offers) == 300
    prices = stage["unmatched_costs"]["tasks"]
    cells = [(stage["workers"].index(o.worker), stage["tasks"].index(o.task)) for o in offers]
    paid = sum(stage["costs"][cell] for cell in cells)
    waiting = sum(prices[task] for task in prices.keys() - {offer.task for offer in offers})
    assert -1e-6 <= paid + waiting - best_total(stage, 60) <= 0.15 * paid
    short.configure(penalty=1e6)
    assert [offer[:2] for offer in short.tick(1)] == [offer[:2] for offer in offers]


def test_a_shortlist_finds_the_one_far_worker_who_is_still_on_shift(yard, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_CELLS", 0)
    d = yard()
    for k in range(100):
        d.worker(k, k, until=500)
    d.worker("late", 9000)
    d.task("o1", 0, ready_at=600)
    assert d.offers(0) == {"o1": "late"}


@pytest.mark.parametrize(
    "settings", [{}, {"mode": "greedy", "max_distance": 40}, {"objective": "max"}]
)
def test_without_a_speed_it_answers_as_an_engine_on_the_last_positions(settings):
    rng, d = np.random.default_rng(1), Dispatcher(penalty=8, stale=12, **settings)
    reach = settings.get("max_distance")
    engine = Engine(penalty=8, **{k: v for k, v in settings.items() if k != "max_distance"})
    last = {"worker": {}, "task": {}}
    for now in range(0, 200, 5):
        stage = {"max_distance": reach}
        for role, heard in last.items():
            for name in rng.choice(list("abcdefghij"), 4).tolist():
                heard[name] = now, rng.integers(0, 60, 2).tolist()
                getattr(d, f"report_{role}")(name, {"point": heard[name][1]}, now)
            heard.pop(gone := str(rng.choice(list("abcdefghij"))), None)
            getattr(d, f"remove_{role}")(gone, now)
            stage[f"{role}s"] = sorted(name for name in heard if heard[name][0] >= now - 12)
            stage[f"{role}_points"] = [heard[name][1] for name in stage[f"{role}s"]]
        [wanted] = engine.push(Stage.from_dict(stage))
        assert [offer[:2] for offer in d.tick(now)] == wanted.pairs
        assert d.matching.to_dict() == wanted.to_dict()


def test_skills_count_without_a_speed_under_either_objective(yard):
    for objective in "min", "max":
        d = yard(speed=None, penalty=1, objective=objective)
        d.worker("ann", 0)
        d.worker("bo", 5, skills=["van"])
        d.task("o1", 1, skills=["van"])
        assert d.tick(0) == [("bo", "o1", "offered", None, None)]


@pytest.mark.parametrize(
    "settings",
    [
        {"speed": 0},
        {"stale": "1m"},
        {"offer_timeout": -1},
        {"mode": "window"},
        {"sped": 1},
        {"max_open_tasks": 0},
    ],
)
def test_a_bad_setting_is_refused_by_name_and_changes_nothing(yard, settings):
    d = yard()
    before = d.snapshot()
    with pytest.raises(SettingsError, match=next(iter(settings))):
        d.configure(**settings)
    assert d.snapshot() == before
