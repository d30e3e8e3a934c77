"""Reports as devices really send them, and the limits on what is remembered."""

import numpy as np
import pytest

from streaming_mpm import Dispatcher, Limits, StageError

BERLIN = {"lat": 52.5, "lon": 13.4}


@pytest.mark.parametrize(
    ("report", "words"),
    [
        ({"lat": 0, "lon": 0}, "no fix"),
        ({"lat": 91, "lon": 0}, "not a latitude"),
        ({"lat": 1}, "found: lat"),
        ({"lat": 1, "lon": 2, "lng": 2}, "found: lat, lng, lon"),
        ({"lat": 1, "latitude": 2}, "found: lat, latitude"),
        ({"lat": "52,5", "lon": 13}, "not '52,5'"),
        ({"lat": "nan", "lon": 13}, "not 'nan'"),
        ({"lat": "1e999", "lon": 13}, "not '1e999'"),
        ({"priority": "1_0"}, "not '1_0'"),
        ({"map": 1.5}, "map must be"),
        ({"to": {"lat": 0, "lon": 0}}, "no fix"),
        ({"to": {"x": 1, "y": 2}}, "to gives a point"),
        ({"to": [1, 2]}, "to must be a position"),
        ({"skills": "fridge"}, "skills must be a list"),
        ({"ready_at": 1.7e12}, "not milliseconds"),
        ({"due": "noon"}, "ISO 8601"),
        ({"service": -1}, "service must be"),
        ({"priority": float("nan")}, "priority must be"),
        ({"until": 5}, "unknown key 'until'"),
    ],
)
def test_a_bad_report_is_refused_and_the_last_good_one_stands(report, words):
    d = Dispatcher(speed=5)
    d.report_task("o1", BERLIN, now=0)
    before = d.snapshot()
    with pytest.raises(StageError, match=words):
        d.report_task("o1", {"to_service": 7} | report, now=1)
    assert d.snapshot() == before


@pytest.mark.parametrize("lat", ["lat", "latitude"])
@pytest.mark.parametrize("lon", ["lon", "lng", "longitude"])
def test_other_spellings_and_quoted_numbers_mean_the_same(lat, lon):
    plain, other = Dispatcher(speed=5), Dispatcher(speed=5)
    numbers = {"due": 1701011230, "time": 1701011230123, "service": 1.5, "priority": -2}
    plain.report_task("o1", BERLIN | numbers | {"to": BERLIN, "ready_at": 86400}, now=0)
    place, quoted = {lon: "13.4", lat: " 5.25e1"}, {k: str(v) for k, v in numbers.items()}
    other.report_task("o1", place | quoted | {"to": place, "ready_at": "19700102"}, now=0)
    assert other.snapshot() == plain.snapshot()


def test_a_report_keeps_the_keys_that_it_lacks_but_for_fixed(yard):
    d = yard()
    d.worker("ann", 0, skills=["van"], until=9, fixed=True)
    d.report_worker("ann", {"until": None}, now=1)
    ann = d.workers["ann"]
    assert (ann.position.point, ann.skills, ann.until, ann.fixed) == ((0, 0), {"van"}, None, False)


def test_a_late_report_is_dropped_and_counted_unless_the_last_is_stale(yard):
    d = yard(stale=60)
    assert d.worker("ann", 1, now=0, time="2024-03-04T08:00:10Z")
    assert not d.worker("ann", 2, now=60, time="2024-03-04T08:00:09Z")
    assert (d.workers["ann"].position.point, d.take_changes().dropped) == ((1, 0), 1)
    assert d.worker("ann", 3, now=61, time=5)
    assert d.worker("ann", 4, now=62, time="any text")


def test_a_top_speed_refuses_jumps_until_there_was_time_for_them(yard):
    d = yard(max_speed=30)
    d.worker("ann", 0)
    with pytest.raises(StageError, match="moved 3,000 in 10 s"):
        d.worker("ann", 3000, now=10)
    assert d.worker("ann", 3000, now=100, time=100)
    assert d.worker("ann", 6000, now=100, time=200)  # Reports that were queued arrive together.


@pytest.mark.parametrize(("odd", "usual"), [({"x": 1, "y": 2}, BERLIN), (BERLIN, {"x": 1, "y": 2})])
def test_one_odd_first_report_locks_nobody_out_and_loses_no_task(odd, usual):
    d = Dispatcher(speed=5)
    d.report_worker("odd", odd, now=0)
    d.report_task("o1", usual | {"fixed": True}, now=0)
    assert d.tick(1) == d.tick(2) == []
    assert d.why("o1").reason == "other_space"
    assert len(d.take_changes().refusals) <= 1
    d.report_worker("ann", usual, now=3)
    assert [offer[:2] for offer in d.tick(4)] == [("ann", "o1")]
    with pytest.raises(StageError, match="must agree"):
        d.report_worker("odd", odd, now=5)


def test_an_odd_task_is_refused_once_and_kept():
    d = Dispatcher(speed=5)
    d.take_changes()
    d.report_task("odd", {"point": [1, 2, 3]}, now=0)
    d.report_worker("ann", BERLIN, now=0)
    assert d.tick(1) == d.tick(2) == []
    assert [refusal[:2] for refusal in d.take_changes().refusals] == [("task", "odd")]
    d.report_task("odd", BERLIN, now=3)
    assert [offer[:2] for offer in d.tick(4)] == [("ann", "odd")]


def test_a_worker_who_was_silent_comes_back_with_its_skills(yard):
    d = yard(stale=60)
    d.worker("ann", 0, skills=["van"])
    d.task("o1", 0, skills=["van"])
    assert d.offers(61) == {}
    d.worker("ann", 0, now=62)
    assert d.offers(62) == {"o1": "ann"}


def test_a_worker_whose_clock_is_set_back_keeps_its_task(yard):
    d = yard(stale=60)
    d.worker("ann", 0, time=5000)
    d.task("o1", 900)
    d.tick(0)
    d.event("accept", "o1", "ann", now=0)
    for now in range(5, 70, 5):
        assert d.worker("ann", now, now=now, time=now) == (now > 60)
        assert [a.state for a in d.tick(now + 2)] == ["accepted"]


def test_silence_counts_afresh_after_an_outage(yard):
    d = yard(stale=60, offer_timeout=30)
    d.worker("ann", 0)
    d.task("o1", 0)
    d.tick(0)
    d.resume(1000)
    assert d.offers(1029) == {"o1": "ann"}


def test_open_tasks_and_devices_are_limited_and_ended_tasks_are_forgotten(yard):
    d = yard(max_open_tasks=1, keep_ended=100, limits=Limits(vertices=2))
    d.task("o1", 0)
    with pytest.raises(StageError, match="max_open_tasks"):
        d.task("o2", 0)
    d.worker("ann", 0)
    with pytest.raises(StageError, match="vertices"):
        d.worker("bo", 0)
    d.remove_task("o1", now=0)
    assert not d.task("o1", 0, now=100)
    assert d.task("o1", 0, now=101)
    d.event("cancel", "o1", now=101)
    d.tick(202)
    assert not d.tasks


def test_changes_that_nobody_takes_do_not_pile_up(yard):
    d = yard()
    for now in range(50):
        d.task(now, 0, now, expires_at=now)
        d.tick(now)
    assert len(d.take_changes().tasks) == 1


@pytest.mark.parametrize("key", ["ready_at", "due", "expires_at", "until"])
def test_a_delay_is_not_taken_for_a_moment_in_1970(yard, key):
    d, now = yard(), 1.8e9
    report = d.worker if key == "until" else d.task
    with pytest.raises(StageError, match=f"{key} is 600, over ten years ago"):
        report("a", 0, now, **{key: 600})
    assert not len(d)
    assert report("a", 0, now, **{key: now - 86_400})


@pytest.mark.filterwarnings("error")
def test_narrow_floats_are_numbers(yard):
    d = yard()
    d.worker("ann", np.float16(2))
    assert d.workers["ann"].position.point == (2, 0)
    with pytest.raises(StageError, match="must hold numbers"):
        d.worker("ann", np.float32("inf"))


def test_tasks_that_were_placed_with_a_speed_outlast_it(yard):
    d = yard(stale=60)
    d.task("o1", 5)
    d.configure(speed=None, penalty=1)
    d.task("moving", 6)
    d.tick(1000)
    assert list(d.tasks) == ["o1"]


def test_an_expired_task_says_so_and_a_cancelled_one_does_not(yard):
    d = yard()
    d.task("late", 5, expires_at=10)
    d.task("unwanted", 5)
    d.tick(0)
    d.event("cancel", "unwanted", now=1)
    d.tick(10)
    for each in d, Dispatcher.restore(d.snapshot()):
        assert each.why("late")[:2] == ("cancelled", "expired")
        assert "expires_at" in each.why("late").message
        assert each.why("unwanted")[:3] == ("cancelled", None, "It is cancelled.")
