"""Devices as the source of a feed, through Mosquitto."""

import threading
import time

import pytest

from streaming_mpm import Limits
from streaming_mpm.service.store import IN_MEMORY, open_store
from tests.support.servers import PATIENCE, Relay, wait_until
from tests.support.service import Probe, ServiceThread, read

QUICK = {"penalty": 2, "mode": "greedy", "tick": 0.03, "stale": 1000, "worker_topics": True}
BOTH = [["ann", "dock"], ["bo", "gate"]]


def serving(port, settings=None, **config):
    return ServiceThread(port, QUICK | (settings or {}), **config)


def report(probe, device, x, fixed=False):
    probe.send(f"mpm/yard/report/{device}", {"x": x, "y": 0, "fixed": fixed}, retain=fixed)


def fill_yard(probe):
    report(probe, "task/dock", 0, fixed=True)
    report(probe, "task/gate", 100, fixed=True)
    report(probe, "worker/ann", 1)
    report(probe, "worker/bo", 98)


def matching(probe, **expected):
    """The newest matching, once it has the expected fields."""

    def newest():
        last = probe.payloads("mpm/yard/matching", 1)[-1]
        return last and expected.items() <= read(last).items() and read(last)

    return wait_until(newest, f"a matching with {expected}")


def test_each_worker_hears_of_its_task_only_when_it_changes(broker, probe):
    with serving(broker.port):
        report(probe, "task/dock", 0)
        report(probe, "task/gate", 100)
        report(probe, "worker/a%2Fb", 1)
        first = matching(probe, pairs=[["a/b", "dock"]], cost=1)
        report(probe, "worker/a%2Fb", 50.5)
        assert matching(probe, cost=50.5)["total"] > first["total"]
        report(probe, "worker/a%2Fb", 90)
        matching(probe, pairs=[["a/b", "gate"]], cost=10)
        probe.send("mpm/yard/report/worker/a%2Fb", b"")
        heard = probe.messages("mpm/yard/worker/a%2Fb", 3)
    assert [message["task"] for message in heard] == ["dock", "gate", None]


def test_a_silent_device_is_dropped_and_a_fixed_one_is_not(broker, probe):
    with serving(broker.port):
        fill_yard(probe)
        matching(probe, pairs=BOTH)
        probe.send("mpm/yard/config", {"stale": 0.05}, retain=True)
        matching(probe, pairs=[], unmatched={"workers": [], "tasks": ["dock", "gate"]})
        assert probe.messages("mpm/yard/worker/bo", 2)[-1]["task"] is None


def test_ticks_end_with_one_empty_stage(broker, probe):
    with serving(broker.port, {"stale": 0.1}) as running:
        report(probe, "worker/ann", 1)
        last = matching(probe, unmatched={"workers": [], "tasks": []})
        time.sleep(0.2)
        assert running.metric("mpm_stages_total", feed="yard") == last["stage"] + 1


def test_latitude_and_longitude_cost_metres_in_the_devices_encoding(broker, probe):
    with serving(broker.port, {"max_distance": 200_000}):
        for device, lat in [("task/near", 1), ("task/far", 30), ("worker/a", 0), ("worker/b", -9)]:
            probe.send(f"mpm/yard/report/{device}", {"lat": lat, "lon": 5}, encoding="msgpack")
        found = matching(probe, unmatched={"workers": ["b"], "tasks": ["far"]})
        assert found["cost"] == pytest.approx(111_195.08)
        assert not probe.heard["mpm/yard/matching"][-1].startswith(b"{")


def test_a_bad_report_is_refused_and_the_last_good_one_stands(broker, probe):
    with serving(broker.port) as running:
        fill_yard(probe)
        probe.send("mpm/yard/report/worker/ann", {"x": "here", "y": 0})
        probe.send("mpm/yard/report/ann", {"x": 1, "y": 0})
        value, topic = probe.messages("mpm/yard/error", 2)
        assert (value["reason"], topic["reason"]) == ("bad_report", "bad_topic")
        assert "worker 'ann'" in value["message"]
        assert (value["worker"], "worker" in topic) == ("ann", False)
        assert running.metric("mpm_rejected_total", feed="yard", reason="bad_report") == 1
        matching(probe, pairs=BOTH, cost=3)


def test_a_busy_feed_gets_one_tick_however_many_refusals_wait(broker, probe):
    store, may_commit = open_store(IN_MEMORY), threading.Event()
    commit = store.commit
    store.commit = lambda *arguments: may_commit.wait(PATIENCE) and commit(*arguments)
    with serving(broker.port, store=store) as running:
        for _ in range(40):
            probe.send("mpm/yard/report/worker/bo", {"x": 1})
        report(probe, "worker/ann", 1)
        running.wait_for("mpm_queue_depth", 32 + 2, feed="yard")  # The good report and a tick.
        time.sleep(0.2)
        assert running.metric("mpm_queue_depth", feed="yard") == 32 + 2
        may_commit.set()
        matching(probe, unmatched={"workers": ["ann"], "tasks": []})
        assert len(probe.payloads("mpm/yard/error", 40)) == 40


def test_a_new_distance_drops_the_devices_that_it_cannot_measure(broker, probe):
    with serving(broker.port):
        fill_yard(probe)
        report(probe, "task/dock", 2, fixed=True)
        matching(probe, pairs=BOTH)
        probe.send("mpm/yard/config", {"distance": "haversine"}, retain=True)
        assert matching(probe, pairs=[["ann", "dock"]])["cost"] == pytest.approx(111_195.08)
        assert any("task 'gate'" in m["message"] for m in probe.messages("mpm/yard/error", 2))


def test_reports_cannot_make_more_feeds_than_the_limit(broker, probe):
    with serving(broker.port, limits=Limits(feeds=1)) as running:
        report(probe, "worker/ann", 1)
        probe.send("mpm/other/report/worker/ann", {"x": 1, "y": 0})
        assert probe.messages("mpm/other/error", 1)[0]["reason"] == "too_large"
        assert running.metric("mpm_feeds") == 1


def test_a_restart_waits_for_the_fleet_and_changes_no_task(broker, probe, state):
    with serving(broker.port, store=state):
        fill_yard(probe)
        matching(probe, pairs=BOTH)
    probe.payloads("mpm/status", 2)
    before = len(probe.heard["mpm/yard/matching"])
    with serving(broker.port, store=state):
        report(probe, "worker/ann", 2)
        time.sleep(0.2)
        report(probe, "worker/bo", 97)
        first = probe.messages("mpm/yard/matching", before + 1)[before]
    assert (first["stage"], first["pairs"], first["cost"], first["changes"]) == (before, BOTH, 5, 0)


def test_an_old_retained_position_is_not_a_device(broker, probe):
    probe.send("mpm/yard/report/worker/ghost", {"x": 0, "y": 0}, retain=True)
    with serving(broker.port):
        fill_yard(probe)
        matching(probe, pairs=BOTH, unmatched={"workers": [], "tasks": []})


def test_no_stage_is_made_while_the_broker_is_away(broker, probe):
    with Relay(broker.port) as relay, serving(relay.port) as running:
        fill_yard(probe)
        matching(probe, pairs=BOTH)
        relay.is_up = False
        relay.cut()
        running.wait_for("mpm_broker_connected", 0)
        running.wait_for("mpm_queue_depth", 0, feed="yard")
        stages = running.metric("mpm_stages_total", feed="yard")
        time.sleep(0.2)
        assert running.metric("mpm_stages_total", feed="yard") == stages
        relay.is_up = True
        assert probe.messages("mpm/yard/matching", int(stages) + 2)[-1]["pairs"] == BOTH


def test_deleting_a_feed_forgets_its_devices(broker, probe):
    with serving(broker.port) as running, Probe(broker.port, "mpm/yard/done") as operator:
        fill_yard(probe)
        matching(probe, pairs=BOTH)
        operator.send("mpm/yard/command", {"action": "delete"})
        operator.payloads("mpm/yard/done", 1)
        time.sleep(0.2)
        assert running.metric("mpm_feeds") == 0
