"""Orders from placed to done, through Mosquitto."""

import threading
import time

import pytest

from streaming_mpm.service.store import IN_MEMORY, open_store
from tests.support.servers import PATIENCE, wait_until
from tests.support.service import ForkedService, Probe, ServiceThread, read

ORDERS = {"speed": 10, "tick": 0.03, "stale": 1000, "worker_topics": True, "task_topics": True}


class City:
    """Sends to the feed `city`, and reads what the probe has heard from it."""

    def __init__(self, probe):
        self.probe = probe

    def worker(self, name, x, **keys):
        self.probe.send(f"mpm/city/report/worker/{name}", {"x": x, "y": 0} | keys)

    def task(self, name, x, **keys):
        retain = keys.get("fixed", False)
        self.probe.send(f"mpm/city/report/task/{name}", {"x": x, "y": 0} | keys, retain)

    def event(self, event, task, worker=None):
        self.probe.send("mpm/city/event", {"event": event, "task": task, "worker": worker})

    def heard(self, leaf):
        return [read(payload) for payload in list(self.probe.heard[f"mpm/city/{leaf}"]) if payload]

    def last(self, leaf, **expected):
        """The newest message on a topic, once it has the expected fields."""

        def newest():
            return next((m for m in self.heard(leaf)[-1:] if expected.items() <= m.items()), None)

        return wait_until(newest, f"{expected} on {leaf}")

    def two_more_ticks(self):
        self.probe.payloads("mpm/city/matching", len(self.probe.heard["mpm/city/matching"]) + 3)


@pytest.fixture
def city(probe):
    return City(probe)


def serving(broker, store=IN_MEMORY, **settings):
    return ServiceThread(broker.port, ORDERS | settings, store)


def retained(broker):
    """The topics under the feed on which the broker retains a message."""
    with Probe(broker.port, "mpm/city/#", "end") as late:
        late.send("end", b"end")
        late.payloads("end", 1)
    return {topic.removeprefix("mpm/city/") for topic in late.heard} - {"end", "matching"}


def test_an_order_goes_from_placed_to_done(broker, city):
    with serving(broker) as running:
        ready = time.time() + 500
        city.worker("ann", 0)
        city.task("o1", 1000, to={"x": 5, "y": 6}, ready_at=ready, meta={"floor": 3})
        offer = city.last("worker/ann", task="o1", state="offered", tasks=["o1"], next=None)
        assert (offer["leave_at"], offer["arrive_at"]) == pytest.approx((ready - 100, ready))
        assert (offer["x"], offer["to"], offer["meta"]) == (1000, {"x": 5, "y": 6}, {"floor": 3})
        city.last("task/o1", state="offered", worker="ann")
        for event, state in [("accept", "accepted"), ("start", "started")]:
            city.event(event, "o1", "ann")
            city.last("worker/ann", task="o1", state=state)
        city.task("o2", 7)
        assert city.last("worker/ann", tasks=["o1", "o2"])["next"]["state"] == "offered"
        city.event("complete", "o1")
        city.last("worker/ann", task="o2", state="offered")
        city.last("task/o1", state="done", worker="ann")
        running.wait_for("mpm_tasks", 1, feed="city", state="done")
        assert running.metric("mpm_task_wait_seconds_count", feed="city") == 1
        assert running.metric("mpm_workers", feed="city") == 1
        assert retained(broker) == {"worker/ann", "task/o2"}
        assert not city.heard("error")


def test_a_waiting_task_says_why_and_a_move_is_counted(broker, city):
    with serving(broker) as running:
        city.worker("ann", 5000)
        city.task("ice", 0, skills=["fridge"], ready_at=time.time() - 100)
        assert "skills" in city.last("task/ice", state="open", reason="no_skill")["message"]
        wait_until(lambda: running.metric("mpm_oldest_wait_seconds", feed="city") >= 100, "a wait")
        city.worker("ann", 5000, skills=["fridge"])
        city.last("task/ice", worker="ann")
        city.worker("bo", 0, skills=["fridge"])
        city.last("worker/bo", task="ice")
        city.last("worker/ann", task=None, tasks=[], state=None)
        running.wait_for("mpm_offer_moves_total", 1, feed="city")
        city.event("accept", "ice", "ann")
        city.last("error", reason="stale_offer", event="accept", task="ice", worker="ann")


@pytest.mark.parametrize(
    ("feed", "payload", "reason"),
    [
        ("city", b'{"event": "finish", "task": "o1"}', "bad_event"),
        ("city", b'{"event": "accept", "task": ["o1"]}', "bad_event"),
        ("city", b'{"event": "accept", "order": "o1"}', "unknown_key"),
        ("city", b'{"event": "cancel", "task": "o2"}', "unknown_task"),
        ("city", b"accept o1", "bad_encoding"),
        ("town", b'{"event": "cancel", "task": "o1"}', "unknown_feed"),
    ],
    ids=range(6),
)
def test_a_bad_event_is_refused(broker, city, feed, payload, reason):
    with serving(broker):
        city.task("o1", 0)
        city.probe.send(f"mpm/{feed}/event", payload)
        assert city.probe.messages(f"mpm/{feed}/error", 1)[0]["reason"] == reason


def test_an_event_may_give_an_id_as_a_number(broker, city):
    with serving(broker):
        city.task("17", 0)
        city.event("cancel", 17)
        city.last("task/17", state="cancelled")


def test_reports_that_cannot_be_believed_move_nothing(broker, city):
    def report(device, lat, lon, **keys):
        city.probe.send(f"mpm/city/report/{device}", {"lat": lat, "lon": lon} | keys)

    with serving(broker, max_speed=50) as running:
        city.worker("odd", 1)
        report("task/o1", 52.5, 13.4)
        report("worker/bo", 52.52, 13.4)
        report("worker/ann", 52.5, 13.4, time=100)
        city.last("task/o1", worker="ann")
        assert "worker 'odd'" in city.last("error", reason="bad_report")["message"]
        told = len(city.heard("task/o1"))
        report("worker/ann", 0, 0)
        report("worker/ann", 53.5, 13.4, time=99)
        report("worker/ann", 53.5, 13.4, time=101)
        running.wait_for("mpm_rejected_total", 3, feed="city", reason="bad_report")
        running.wait_for("mpm_dropped_reports_total", 1, feed="city")
        city.two_more_ticks()
        assert len(city.heard("task/o1")) == told


def test_the_age_of_positions_follows_their_own_time(broker, city):
    with serving(broker) as running:
        city.worker("ann", 0, time=time.time() - 300)
        age = wait_until(lambda: running.metric("mpm_position_age_seconds", feed="city"), "an age")
        assert 300 <= age < 300 + PATIENCE


def test_a_task_is_acknowledged_only_when_stored_and_a_position_at_once(broker, city):
    store, may_write = open_store(IN_MEMORY), threading.Event()
    for name in ("commit", "append"):
        write = getattr(store, name)
        setattr(store, name, lambda *rows, write=write: may_write.wait(PATIENCE) and write(*rows))
    with serving(broker, store, tick=1000) as running:
        unacknowledged = running.service.pipeline.acks
        may_write.set()
        city.worker("ann", 0)
        city.task("o1", 0)
        city.last("task/o1", state="open")
        may_write.clear()
        city.worker("ann", 1)
        city.probe.send("mpm/none/event", b"{}")
        city.probe.payloads("mpm/none/error", 1)
        assert running.call(len, unacknowledged) == 0
        city.task("o2", 0)
        wait_until(lambda: running.call(len, unacknowledged) == 2, "the task to be held")
        may_write.set()
        wait_until(lambda: running.call(len, unacknowledged) == 0, "its acknowledgement")


@pytest.mark.parametrize("kind", ["state", "database"])
def test_a_restart_keeps_every_task_with_its_worker(broker, city, kind, request):
    location = request.getfixturevalue(kind)
    with serving(broker, location):
        city.worker("ann", 0, skills=["fridge"])
        city.worker("bo", 9000)
        city.task("ice", 8000, skills=["fridge"])
        city.task("box", 100)
        city.last("worker/bo", task="box")
        city.last("worker/ann", task="ice")
        city.event("accept", "box", "bo")
        city.last("task/box", state="accepted")
    city.task("late", 8000, skills=["crane"])
    with serving(broker, location):
        city.last("task/late", reason="no_skill")
        city.event("start", "box", "bo")
        city.event("accept", "ice", "ann")
        city.last("task/ice", state="accepted", worker="ann")
        city.last("task/box", state="started", worker="bo")
    assert not city.heard("error")
    assert None not in [message["task"] for message in city.heard("worker/ann")]


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_restart_on_the_embedded_broker_keeps_the_tasks_and_their_topics(tmp_path, ending):
    with ForkedService(tmp_path, "--worker-topics", "--tick", 0.03, "--penalty", 2) as service:
        with Probe(service.port, "mpm/#") as probe:
            city = City(probe)
            probe.send("mpm/city/config", ORDERS)
            city.worker("ann", 0)
            city.task("o1", 5)
            for device, x in [("worker/bo", 0), ("task/dock", 1), ("task/gate", 9)]:
                probe.send(f"mpm/yard/report/{device}", {"x": x, "y": 0, "fixed": "task" in device})
            city.last("worker/ann", task="o1")
            city.event("accept", "o1", "ann")
            city.last("task/o1", state="accepted")
            probe.payloads("mpm/yard/worker/bo", 1)
        getattr(service, ending)()
        service.start()
        with Probe(service.port, "mpm/#") as probe:
            City(probe).last("worker/ann", task="o1", state="accepted")
            City(probe).last("task/o1", worker="ann")
            probe.send("mpm/yard/report/worker/bo", {"x": 0, "y": 0})
            assert {m["task"] for m in probe.messages("mpm/yard/worker/bo", 1)} == {"dock"}
            assert probe.messages("mpm/yard/matching", 2)[-1]["unmatched"]["tasks"] == ["gate"]


def test_an_ended_task_is_not_placed_again_by_its_retained_report(broker, city, state):
    with serving(broker, state, keep_ended=0) as running:
        city.worker("ann", 0)
        city.task("o1", 5, fixed=True)
        city.task("o1", 5, priority=2)
        city.last("worker/ann", task="o1")
        city.event("start", "o1", "ann")
        city.event("complete", "o1")
        city.last("task/o1", state="done")
        city.two_more_ticks()
        assert running.metric("mpm_tasks", feed="city", state="done") == 0
    with serving(broker, state):
        city.two_more_ticks()
        city.last("worker/ann", task=None)
        assert retained(broker) == {"worker/ann"}


def test_reset_keeps_the_tasks_and_delete_leaves_nothing(broker, city, state):
    with serving(broker, state) as running:
        city.worker("ann", 0)
        city.task("o1", 5)
        city.last("worker/ann", task="o1")
        city.event("accept", "o1", "ann")
        city.probe.send("mpm/city/command", {"action": "reset"})
        city.last("done", action="reset")
        city.two_more_ticks()
        assert retained(broker) == {"worker/ann", "task/o1"}
        city.probe.send("mpm/city/command", {"action": "delete"})
        city.last("done", action="delete")
        assert retained(broker) == set()
        assert running.service.store.fleet("city") == []


def test_task_topics_can_be_turned_on_and_off(broker, city):
    with serving(broker, task_topics=False):
        city.task("o1", 5)
        city.two_more_ticks()
        assert retained(broker) == set()
        city.probe.send("mpm/city/config", {"task_topics": True})
        city.last("task/o1", reason="no_workers")
        city.probe.send("mpm/city/config", {})
        city.two_more_ticks()
        assert retained(broker) == set()


def test_a_meta_in_msgpack_reaches_a_worker_who_writes_json(broker, city):
    with serving(broker):
        city.worker("ann", 0)
        report = {"x": 1, "y": 0, "meta": {7: b"\xff"}}
        city.probe.send("mpm/city/report/task/o1", report, encoding="msgpack")
        city.last("worker/ann", task="o1", meta={"7": "/w=="})


def test_new_defaults_that_contradict_a_stored_config_stop_nothing(broker, city, state):
    with ServiceThread(broker.port, store=state):
        city.probe.send("mpm/city/config", ORDERS)
        city.task("o1", 5)
        city.last("task/o1", state="open")
    with ServiceThread(broker.port, {"mode": "window"}, state):
        city.worker("ann", 0)
        city.last("worker/ann", task="o1")


def test_a_config_cannot_take_the_speed_from_unfinished_tasks(broker, city, probe):
    with ServiceThread(broker.port, {}):
        probe.send("mpm/city/config", ORDERS)
        city.task("o1", 5)
        probe.send("mpm/city/config", {"penalty": 30})
        assert "send all of its keys" in city.last("error", reason="bad_settings")["message"]
        city.worker("ann", 0)
        assert city.last("worker/ann", task="o1")["leave_at"]
        city.event("cancel", "o1")
        probe.send("mpm/city/config", ORDERS | {"speed": None, "penalty": 30})
        city.task("dock", 5, fixed=True)
        city.last("worker/ann", task="dock", leave_at=None)
    assert len(city.heard("error")) == 1


def test_a_restart_that_forgets_the_speed_loses_no_task(broker, city, state, caplog):
    with serving(broker, state):
        city.task("o1", 5)
        city.task("late", 5, expires_at=time.time())
        city.last("task/late", state="cancelled", reason="expired")
    with serving(broker, state, speed=None, penalty=1, stale=0.01):
        city.two_more_ticks()
        city.worker("ann", 0, fixed=True)
        city.last("worker/ann", task="o1")
    assert caplog.messages.count("speed_removed") == 1
