"""Restarts, outages, faults, a full disk, and a stage that kills the process."""

import signal
import sys
import time

import pytest

from streaming_mpm import Engine, Limits
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.store import open_store
from streaming_mpm.service.store.base import Commit, FencedError, Kind, StoreError
from tests.support.chaos import FEEDS, stream_of
from tests.support.offline_feed import OfflineFeed
from tests.support.servers import PATIENCE, Relay, wait_until
from tests.support.service import ServiceProcess, ServiceThread, undisturbed
from tests.support.yard import GREEDY, YARD, YARD_TOTALS, tied_stream, unnumbered

POISON = {**YARD[1], "meta": "poison"}
KILLED_BY_POISON = """
import os, signal
from streaming_mpm import Engine
from streaming_mpm.cli.main import main

def push(engine, stage, push=Engine.push):
    if stage.passthrough.get("meta") == "poison":
        os.kill(os.getpid(), signal.SIGKILL)
    return push(engine, stage)

Engine.push = push
main()
"""


@pytest.mark.parametrize("feed", FEEDS)
@pytest.mark.parametrize("every", [1, 5])
def test_a_crash_between_any_two_stages_changes_no_answer(state, feed, every):
    stream, settings = stream_of(feed, 1, 30), {"penalty": 1, **FEEDS[feed][0]}
    with OfflineFeed(state, settings) as offline:
        for k, message in enumerate(stream):
            offline.work(message)
            if k % every == 0:
                offline.restart()
    assert offline.payloads("matching") == undisturbed("yard", stream, **settings)


def test_the_journal_is_replayed_whatever_the_limits_and_defaults_are_now(state):
    with OfflineFeed(state, GREEDY) as offline:
        offline.work(YARD[0])
        offline.work(YARD[1])
        assert offline.store.engine("yard")[1]
    with OfflineFeed(state, {**GREEDY, "penalty": 0}, limits=Limits(vertices=2)) as offline:
        offline.work({"workers": ["ann"], "tasks": ["gate"], "costs": [[1]]})
    assert offline.totals == [3, 9, 10]


def test_totals_carry_on_and_stages_sent_meanwhile_are_answered(broker, probe, state):
    with ServiceThread(broker.port, GREEDY, state):
        probe.send("mpm/yard/stage", YARD[0])
        probe.payloads("mpm/yard/matching", 1)
    with ServiceThread(broker.port, GREEDY, state) as running:
        assert running.metric("mpm_running_objective", feed="yard") == 3
    for stage in YARD[1:]:
        probe.send("mpm/yard/stage", stage)
    broker.restart()
    with ServiceThread(broker.port, GREEDY, state) as running:
        heard = probe.heard["mpm/yard/matching"]
        wait_until(lambda: len(set(heard)) == 3)
        assert list(dict.fromkeys(heard)) == undisturbed("yard", YARD, **GREEDY)
        assert running.metric("mpm_stages_total", feed="yard") == 3


def test_stored_answers_and_stages_are_dealt_with_at_the_next_start(broker, probe, state):
    with OfflineFeed(state, GREEDY) as offline:
        offline.work(YARD[0])
        offline.store.append([offline.queue(stage) for stage in YARD[1:]])
    with ServiceThread(broker.port, GREEDY, state):
        assert probe.payloads("mpm/yard/matching", 3) == undisturbed("yard", YARD, **GREEDY)
    with OfflineFeed(state, GREEDY) as offline:
        offline.work()
    assert offline.payloads("matching") == []


def test_it_reconnects_by_itself_and_is_unready_meanwhile(broker, probe):
    with Relay(broker.port) as relay, ServiceThread(relay.port, GREEDY) as running:
        relay.is_up = False
        relay.cut()
        running.wait_for("mpm_broker_connected", 0)
        assert running.get("/readyz") == (503, "not connected to the broker\n")
        assert running.get("/healthz")[0] == 200
        assert probe.payloads("mpm/status", 2) == [b"online", b"offline"]
        probe.send("mpm/yard/stage", YARD[0])
        relay.is_up = True
        assert probe.messages("mpm/yard/matching", 1)[0]["total"] == 3
        assert probe.payloads("mpm/status", 3)[-1] == b"online"


def test_stopping_finishes_the_stages_that_were_taken(broker, probe, monkeypatch):
    push = Engine.push
    monkeypatch.setattr(Engine, "push", lambda *given: time.sleep(0.2) or push(*given))
    with ServiceThread(broker.port, GREEDY) as running:
        for stage in YARD:
            probe.send("mpm/yard/stage", stage)
        probe.send("mpm/last/stage", b"")
        probe.payloads("mpm/last/error", 1)
    assert running.finished
    assert [answer["total"] for answer in probe.messages("mpm/yard/matching", 3)] == YARD_TOTALS


def test_a_fault_in_the_engine_refuses_one_stage_and_harms_no_other(state, monkeypatch):
    def push(engine, stage, push=Engine.push):
        matchings = push(engine, stage)
        if stage.passthrough.get("meta") == "poison":
            raise ZeroDivisionError
        return matchings

    monkeypatch.setattr(Engine, "push", push)
    with OfflineFeed(state, GREEDY) as offline:
        offline.work(YARD[0], POISON, POISON, *YARD[1:])
    assert (offline.totals, offline.reasons) == (YARD_TOTALS, ["internal", "internal"])


def test_a_feed_whose_state_cannot_be_loaded_is_refused_until_it_is_reset(state):
    with OfflineFeed(state, GREEDY) as offline:
        offline.store.commit(Commit("yard", 0, FeedState().pack(), b"no snapshot"))
        offline.queue(YARD[0])
        offline.queue({"action": "reset"}, Kind.COMMAND)
        offline.work(*YARD)
    assert (offline.totals, offline.reasons) == (YARD_TOTALS, ["internal"])


def test_a_stage_that_kills_the_process_is_set_aside(broker, probe, tmp_path):
    flags = ["--penalty", 2, "--mode", "greedy", "--max-attempts", 1]
    cli = [sys.executable, "-c", KILLED_BY_POISON]
    with ServiceProcess(tmp_path, *flags, broker=broker.url, cli=cli) as service:
        for message in [YARD[0], POISON, *YARD[1:]]:
            probe.send("mpm/yard/stage", message)
        for _ in range(2):
            assert service.process.wait(PATIENCE) == -signal.SIGKILL
            service.launch()
        (refused,) = probe.messages("mpm/yard/error", 1)
        assert (refused["reason"], refused["stage"]) == ("crashed", 1)
        service.wait_for("mpm_running_objective", 17, feed="yard")
        assert service.stop() == 0
    answers = list(dict.fromkeys(probe.heard["mpm/yard/matching"]))
    assert answers == undisturbed("yard", YARD, **GREEDY)


def test_a_possible_poison_message_is_committed_before_the_service_goes_online(
    broker, state, monkeypatch
):
    with OfflineFeed(state, GREEDY) as offline:
        offline.store.append([item := offline.queue(YARD[0])])
        offline.store.attempt("yard", item.seq)
    push = Engine.push
    monkeypatch.setattr(Engine, "push", lambda *given: time.sleep(0.5) or push(*given))
    with ServiceThread(broker.port, GREEDY, state) as running:
        assert running.call(running.service.feed, "yard").state.totals.stages == 1


def test_waiting_for_the_store_is_not_taken_for_a_crash(state, monkeypatch):
    def fail(_):
        raise StoreError("full")

    with OfflineFeed(state, GREEDY, attempts=1) as offline:
        offline.store.append([item := offline.queue(YARD[0])])
        with monkeypatch.context() as patch:
            patch.setattr(offline.store, "commit", fail)
            for _ in range(3):
                with pytest.raises(StoreError):
                    offline.processor.process([item], may_be_poison=True)
        assert offline.processor.process([item], may_be_poison=True).state.totals.total == 3


@pytest.mark.parametrize("stopped", [False, True])
def test_a_full_disk_stops_acknowledgements_and_loses_nothing(broker, probe, state, stopped):
    stream = [unnumbered(message) | {"meta": "x" * 5000} for message in tied_stream(0, 150)]
    store = open_store(str(state))
    store._rows("PRAGMA max_page_count = 1")
    with ServiceThread(broker.port, GREEDY, store, shutdown_timeout=0.1) as running:
        for message in stream:
            probe.send("mpm/yard/stage", message)
        running.wait_for("mpm_store_writable", 0)
        status, text = running.get("/readyz")
        assert (status, "disk is full" in text, str(state) in text) == (503, True, True)
        assert not probe.heard["mpm/yard/matching"]
        if not stopped:
            store._rows("PRAGMA max_page_count = 1000000")
            probe.payloads("mpm/yard/matching", 150)
            running.wait_for("mpm_store_writable", 1)
    with ServiceThread(broker.port, GREEDY, state):
        heard = probe.heard["mpm/yard/matching"]
        wait_until(lambda: len(set(heard)) >= 150)
    assert list(dict.fromkeys(heard)) == undisturbed("yard", stream, **GREEDY)


def test_a_fenced_service_stops_without_publishing(broker, probe, state, monkeypatch):
    def fenced(_):
        raise FencedError("taken over")

    store = open_store(str(state))
    monkeypatch.setattr(store, "commit", fenced)
    with pytest.raises(ExceptionGroup) as raised, ServiceThread(broker.port, GREEDY, store):
        probe.send("mpm/yard/stage", YARD[0])
        probe.payloads("mpm/status", 2)
    assert raised.group_contains(FencedError)
    assert not probe.heard["mpm/yard/matching"]


def test_a_config_is_kept_in_the_state(state):
    with OfflineFeed(state, {}) as offline:
        offline.queue(GREEDY, Kind.CONFIG)
        offline.work()
        offline.restart()
        offline.work(*YARD)
    assert offline.totals == YARD_TOTALS
