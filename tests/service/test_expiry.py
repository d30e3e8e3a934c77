"""Feeds and topics that nobody uses any more."""

import time

import pytest

from streaming_mpm import Limits
from streaming_mpm.service.pipeline import pipeline
from tests.support.servers import wait_until
from tests.support.service import Probe, ServiceThread
from tests.support.yard import GREEDY, YARD


@pytest.fixture(autouse=True)
def frequent_sweeps(monkeypatch):
    monkeypatch.setattr(pipeline, "_MAINTENANCE_SECONDS", 0.02)


def names(running):
    return {feed.name for feed in running.call(running.service.feeds)}


def retained(broker, topics):
    with Probe(broker.port, topics, "end") as late:
        late.send("end", b"end")
        late.payloads("end", 1)
    return set(late.heard) - {"end"}


def test_an_idle_feed_expires_only_if_it_asks_to(broker, probe, state):
    with ServiceThread(broker.port, GREEDY, state) as running:
        probe.send("mpm/brief/config", {"expire_after": 1}, retain=True)
        probe.send("mpm/fleet/report/task/dock", {"x": 1, "y": 1, "fixed": True})
        probe.send("mpm/fleet/config", {"expire_after": 0.1, "tick": 1000})
        probe.send("mpm/kept/stage", YARD[0])
        sent = time.time()
        probe.send("mpm/brief/stage", YARD[0])
        assert probe.messages("mpm/brief/done", 1)[0]["id"] == "expired"
        assert time.time() >= sent + 1
        assert names(running) == {"kept", "fleet"}
    assert retained(broker, "mpm/brief/#") == set()
    with ServiceThread(broker.port, GREEDY, state) as running:
        assert names(running) == {"kept", "fleet"}


def test_feeds_that_hold_only_refusals_give_up_their_slots(broker, probe, state):
    with ServiceThread(broker.port, GREEDY, state, limits=Limits(feeds=2)) as running:
        for feed, leaf in [
            ("a", "stage"),
            ("b", "config"),
            ("c", "report/worker/w"),
            ("d", "stage"),
        ]:
            probe.send(f"mpm/{feed}/{leaf}", b"{oops")
            assert probe.messages(f"mpm/{feed}/error", 1)[0]["reason"] != "too_large"
    with ServiceThread(broker.port, GREEDY, state, limits=Limits(feeds=2)) as running:
        for feed in ("yard", "dock"):
            probe.send(f"mpm/{feed}/stage", YARD[0])
            probe.messages(f"mpm/{feed}/matching", 1)
        probe.send("mpm/third/stage", YARD[0])
        assert probe.messages("mpm/third/error", 1)[0]["reason"] == "too_large"
        wait_until(lambda: names(running) == {"yard", "dock"})


@pytest.mark.parametrize("expire", [False, True])
@pytest.mark.parametrize("source", ["stages", "distances", "seconds"])
def test_the_topic_of_a_departed_worker(broker, probe, source, expire):
    settings = {"worker_topics": True, "expire_workers": expire, "tick": 0.03}
    settings |= {"speed": 5} if source == "seconds" else {}
    with ServiceThread(broker.port, GREEDY | settings):
        if source == "stages":
            for workers in (["ann"], ["bo"]):
                probe.send("mpm/f/stage", {"workers": workers, "costs": [[1]]})
        else:
            probe.send("mpm/f/report/task/dock", {"x": 1, "y": 1})
            probe.send("mpm/f/report/worker/ann", {"x": 1, "y": 2})
            probe.payloads("mpm/f/worker/ann", 1)
            probe.send("mpm/f/report/worker/ann", b"")
            probe.send("mpm/f/report/worker/bo", {"x": 1, "y": 3})
        probe.payloads("mpm/f/worker/bo", 1)
    assert b'"task":null' in probe.payloads("mpm/f/worker/ann", 2 + expire)[-1 - expire]
    left = {"bo"} if expire else {"ann", "bo"}
    assert retained(broker, "mpm/f/worker/+") == {f"mpm/f/worker/{name}" for name in left}
