"""The states that real inputs pass through, and when the broker gets its acknowledgement."""

import threading
import time
from itertools import count

import pytest

from streaming_mpm.protocol.mqtt.connection import Delivery
from streaming_mpm.protocol.topics import CHECK_FEED
from streaming_mpm.service.pipeline import acks
from streaming_mpm.service.pipeline.lifecycle import InputEvent, Lifecycle
from streaming_mpm.service.store import IN_MEMORY, open_store
from streaming_mpm.service.store.base import Kind
from tests.support.servers import PATIENCE, wait_until
from tests.support.service import ServiceThread
from tests.support.yard import GREEDY, YARD


@pytest.fixture
def steps(monkeypatch):
    """Record every state that is entered and every acknowledgement, in order."""
    steps, advance, acknowledge = [], Lifecycle.advance, Delivery.acknowledge

    def recorded(lifecycle, event):
        steps.append(advance(lifecycle, event))
        return lifecycle.state

    def acknowledged(delivery):
        steps.extend(["ack"] if delivery.topic == "mpm/yard/stage" else [])
        acknowledge(delivery)

    def unless_echo(tracker, delivery, ignore=acks.AckTracker.ignore):
        """The messages with which the service tests its broker are left out."""
        return acknowledge(delivery) if CHECK_FEED in delivery.topic else ignore(tracker, delivery)

    monkeypatch.setattr(acks.AckTracker, "ignore", unless_echo)
    monkeypatch.setattr(Lifecycle, "advance", recorded)
    monkeypatch.setattr(Delivery, "acknowledge", acknowledged)
    return steps


def hold(store, method):
    """Make a method of the store wait for the event that is returned."""
    release, call = threading.Event(), getattr(store, method)
    setattr(store, method, lambda *given: release.wait(PATIENCE) and call(*given))
    return release


@pytest.mark.parametrize("stage", [YARD[0], b"junk"], ids=["answered", "refused"])
def test_a_quick_input_is_acknowledged_at_its_commit(broker, probe, steps, monkeypatch, stage):
    monkeypatch.setattr(acks, "_SPOOL_DELAY", PATIENCE)
    monkeypatch.setattr(acks, "_MAX_SPOOL_DELAY", PATIENCE)
    with ServiceThread(broker.port, GREEDY):
        probe.send("mpm/yard/stage", stage)
        wait_until(lambda: "published" in steps)
        assert steps == ["queued", "committed", "ack", "published"]


def test_a_slow_input_is_acknowledged_once_it_is_spooled(broker, probe, steps):
    store = open_store(IN_MEMORY)
    release = hold(store, "commit")
    with ServiceThread(broker.port, GREEDY, store):
        probe.send("mpm/yard/stage", YARD[0])
        wait_until(lambda: "ack" in steps)
        release.set()
        wait_until(lambda: "published" in steps)
        assert steps == ["queued", "spooled", "ack", "committed", "published"]


@pytest.mark.parametrize(
    ("seconds", "waiting", "settings", "is_spooled"),
    [
        (0.001, 10, {}, False),
        (0.001, 30, {}, True),
        (0.0, 100, {}, True),
        (1.0, 2, {}, False),
        (1.0, 3, {}, True),
        (0.001, 3, {"newest_only": True}, True),
    ],
)
def test_inputs_are_spooled_at_once_only_if_their_feed_is_behind(
    broker, monkeypatch, seconds, waiting, settings, is_spooled
):
    monkeypatch.setattr(acks, "_SPOOL_DELAY", PATIENCE)
    monkeypatch.setattr(acks, "_MAX_SPOOL_DELAY", PATIENCE)
    monkeypatch.setattr(time, "thread_time", count(0, seconds).__next__)
    with ServiceThread(broker.port, GREEDY | settings) as running:
        pipeline = running.service.pipeline

        def submit(stages):
            for _ in range(stages):
                pipeline.submit("yard", Kind.STAGE, b'{"costs": [[1]]}')
            return pipeline.acks.spool_due.is_set()

        running.call(submit, 1)
        running.wait_for("mpm_stages_total", 1, feed="yard")
        assert running.call(submit, waiting) == is_spooled


def test_a_commit_can_overtake_the_write_to_the_inbox(broker, probe, steps):
    store, appending = open_store(IN_MEMORY), threading.Event()
    commit, append = hold(store, "commit"), hold(store, "append")
    store.append = lambda inputs, held=store.append: appending.set() or held(inputs)
    with ServiceThread(broker.port, GREEDY, store) as running:
        probe.send("mpm/yard/stage", YARD[0])
        assert appending.wait(PATIENCE)
        commit.set()
        wait_until(lambda: "published" in steps)
        append.set()
        wait_until(lambda: len(steps) == 5)
        assert steps == ["queued", "committed", "ack", "published", "published"]
        assert running.metric("mpm_backlog_bytes") == 0
        assert store.waiting("yard", 10, 10, 10) == []


def test_a_message_for_another_service_is_ignored(broker, probe, steps):
    with ServiceThread(broker.port, GREEDY, owns=lambda feed: False):
        probe.send("mpm/yard/stage", YARD[0])
        wait_until(lambda: "ack" in steps)
        assert steps == ["ignored", "ack"]


def test_nothing_is_published_before_its_commit():
    lifecycle = Lifecycle()
    lifecycle.advance(InputEvent.QUEUE)
    with pytest.raises(KeyError):
        lifecycle.advance(InputEvent.PUBLISH)
