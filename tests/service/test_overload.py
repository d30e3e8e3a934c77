"""Slow feeds and floods."""

import threading

import pytest

from streaming_mpm import Engine
from streaming_mpm.formats.codec import encode
from streaming_mpm.service.pipeline import acks, scheduler
from streaming_mpm.service.store import IN_MEMORY, open_store
from streaming_mpm.service.store.base import Kind, StoreError
from tests.support.servers import PATIENCE, Mosquitto, wait_until
from tests.support.service import Probe, ServiceThread, undisturbed
from tests.support.yard import GREEDY, YARD, delta_stream, tied_stream


class Gate:
    """Holds the solver of every feed whose name starts with "slow", until it is opened."""

    def __init__(self):
        self.held, self._open = [], threading.Event()
        self.open = self._open.set

    def wait(self, feed):
        if feed.startswith("slow") and not self._open.is_set():
            self.held.append(feed)
            assert self._open.wait(PATIENCE)


@pytest.fixture
def gate(monkeypatch):
    gate, push = Gate(), Engine.push
    monkeypatch.setattr(Engine, "push", lambda e, stage: gate.wait(e.ledger.feed) or push(e, stage))
    yield gate
    gate.open()


def flood(probe, feed, stream):
    sent = [probe.client.publish(f"mpm/{feed}/stage", encode(m, "json"), 1) for m in stream]
    sent[-1].wait_for_publish(PATIENCE)


def test_slow_feeds_stall_neither_the_others_nor_the_metrics(broker, probe, state, gate):
    stream, slow = tied_stream(0, 150), ["slow-1", "slow-2", "slow-3"]
    with ServiceThread(broker.port, GREEDY, state, threads=1) as running:
        for feed in slow:
            flood(probe, feed, stream)
        flood(probe, "yard", YARD)
        probe.payloads("mpm/yard/matching", 3)
        wait_until(lambda: sorted(gate.held) == slow, "three feeds to be solved at once")
        assert running.metric("mpm_queue_depth", feed="slow-1") == 150
        gate.open()
        for feed in slow:
            assert probe.payloads(f"mpm/{feed}/matching", 150) == undisturbed(
                feed, stream, **GREEDY
            )
        running.wait_for("mpm_backlog_bytes", 0)


def at_once(running, feeds):
    """One stage for each, with no turn of the event loop in between."""
    payload = encode(YARD[0], "json")
    running.call(
        lambda: [running.service.pipeline.submit(feed, Kind.STAGE, payload) for feed in feeds]
    )


def test_feeds_that_share_a_turn_with_a_slow_one_do_not_wait_for_it(broker, probe, gate):
    with ServiceThread(broker.port, GREEDY) as running:
        at_once(running, ["before", "slow", "after"])
        for feed in ("before", "after"):
            assert probe.messages(f"mpm/{feed}/matching", 1)[0]["total"] == 3
        assert not probe.heard["mpm/slow/matching"]
        gate.open()
        probe.payloads("mpm/slow/matching", 1)


def test_feeds_share_a_commit_and_one_that_fails_holds_up_no_other(broker, probe, monkeypatch):
    monkeypatch.setattr(scheduler, "BATCH_SECONDS", PATIENCE)
    monkeypatch.setattr(scheduler, "_SLOW_SECONDS", PATIENCE)
    store, tried, cursed = open_store(IN_MEMORY), [], {"b"}

    def commit(*commits, write=store.commit):
        tried.append("".join(commit.feed for commit in commits))
        if cursed.intersection(tried[-1]):
            raise StoreError("too large")
        write(*commits)

    store.commit = commit
    with ServiceThread(broker.port, GREEDY, store, threads=1) as running:
        at_once(running, "abc")
        for feed in "ac":
            probe.payloads(f"mpm/{feed}/matching", 1)
        assert (tried[0], probe.heard["mpm/b/matching"]) == ("abc", [])
        cursed.clear()
        assert probe.payloads("mpm/b/matching", 1) == undisturbed("b", YARD[:1], **GREEDY)


@pytest.mark.parametrize("window", [20, 0], ids=["in-flight window", "no window"])
def test_a_full_backlog_pushes_back_on_the_broker(tmp_path, state, gate, window, monkeypatch):
    monkeypatch.setattr(acks, "_MAX_UNACKED", 30)
    stream = [message | {"meta": "x" * 50_000} for message in tied_stream(0, 200)]
    with (
        Mosquitto(tmp_path, max_inflight_messages=window) as broker,
        Probe(broker.port, "mpm/+/matching") as probe,
        ServiceThread(broker.port, GREEDY, state, backlog_bytes=500_000) as running,
    ):
        flood(probe, "slow", stream)
        wait_until(lambda: (running.metric("mpm_queue_depth", feed="slow") or 0) >= 30)
        wait_until(lambda: running.metric("mpm_backlog_bytes") >= 500_000)
        assert running.metric("mpm_backlog_bytes") < 560_000
        assert running.metric("mpm_queue_depth", feed="slow") < 70
        gate.open()
        assert probe.payloads("mpm/slow/matching", 200) == undisturbed("slow", stream, **GREEDY)


@pytest.mark.parametrize("count", [3, 200])
def test_newest_only_skips_to_the_last_waiting_stage(broker, probe, gate, count):
    stream = tied_stream(0, count)
    with ServiceThread(broker.port, {**GREEDY, "newest_only": True}) as running:
        probe.send("mpm/slow/stage", stream[0])
        wait_until(lambda: gate.held)
        flood(probe, "slow", stream[1:])
        running.wait_for("mpm_queue_depth", count, feed="slow")
        gate.open()
        answers = probe.payloads("mpm/slow/matching", 2)
        assert answers == undisturbed("slow", [stream[0], stream[-1]], **GREEDY)
        assert running.metric("mpm_skipped_total", feed="slow") == count - 2
        assert running.metric("mpm_gaps_total", feed="slow") == 0


def test_newest_only_does_not_skip_the_base_of_a_delta(broker, probe, gate):
    stream = delta_stream(0, 4)
    with ServiceThread(broker.port, {**GREEDY, "newest_only": True}) as running:
        flood(probe, "slow", stream)
        running.wait_for("mpm_queue_depth", 4, feed="slow")
        gate.open()
        assert probe.payloads("mpm/slow/matching", 4) == undisturbed("slow", stream, **GREEDY)


@pytest.mark.parametrize("last", [b"junk", YARD[0]], ids=["junk", "repeat"])
def test_newest_only_skips_nothing_for_a_stage_that_gets_no_answer(broker, probe, gate, last):
    with ServiceThread(broker.port, {**GREEDY, "newest_only": True}) as running:
        probe.send("mpm/slow/stage", YARD[0])
        wait_until(lambda: gate.held)
        for message in (YARD[1], last):
            probe.send("mpm/slow/stage", message)
        running.wait_for("mpm_queue_depth", 3, feed="slow")
        gate.open()
        assert probe.messages("mpm/slow/matching", 2)[1]["total"] == 9


def test_what_a_stop_leaves_undone_is_answered_at_the_next_start(broker, probe, state, gate):
    with ServiceThread(broker.port, GREEDY, state, shutdown_timeout=0.1) as running:
        flood(probe, "slow", YARD)
        running.wait_for("mpm_queue_depth", 3, feed="slow")
    assert not running.finished
    gate.open()
    with ServiceThread(broker.port, GREEDY, state):
        assert probe.payloads("mpm/slow/matching", 3) == undisturbed("slow", YARD, **GREEDY)
