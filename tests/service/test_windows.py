"""Part-filled windows: timeouts, shutdown and changes of config."""

import time

from streaming_mpm import Engine, Stage
from streaming_mpm.formats.codec import encode
from streaming_mpm.service.store.base import Kind
from tests.support.offline_feed import OfflineFeed
from tests.support.servers import Relay
from tests.support.service import ServiceThread, read, undisturbed
from tests.support.yard import PAIRED, YARD, tied_stream


def test_a_part_filled_window_is_answered_after_its_timeout(broker, probe):
    with ServiceThread(broker.port, {**PAIRED, "window_timeout": 0.05}):
        for k, stage in enumerate(YARD, 1):
            probe.send("mpm/yard/stage", stage)
            answers = probe.messages("mpm/yard/matching", k)
    assert [answer["stage"] for answer in answers] == [0, 1, 2]


def test_a_part_filled_window_is_answered_on_shutdown(broker, probe):
    with ServiceThread(broker.port, {**PAIRED, "window_timeout": 1e6}) as running:
        for stage in YARD:
            probe.send("mpm/yard/stage", stage)
        running.wait_for("mpm_stages_total", 2, feed="yard")
        running.wait_for("mpm_window_fill", 1, feed="yard")
    assert probe.payloads("mpm/yard/matching", 3) == undisturbed("yard", YARD, **PAIRED)


def test_a_window_left_by_a_crash_times_out_afresh(broker, probe, state):
    with OfflineFeed(state, PAIRED) as offline:
        offline.work(YARD[0])  # Received in 1970.
    began = time.monotonic()
    with ServiceThread(broker.port, {**PAIRED, "window_timeout": 0.5}, state):
        probe.payloads("mpm/yard/matching", 1)
        assert time.monotonic() - began >= 0.5


def test_a_window_does_not_time_out_while_the_broker_is_away(broker, probe):
    with Relay(broker.port) as relay, ServiceThread(relay.port, PAIRED) as running:
        probe.send("mpm/yard/config", {"window_timeout": 3})
        probe.send("mpm/yard/stage", YARD[0])
        running.wait_for("mpm_window_fill", 1, feed="yard")
        relay.is_up = False
        relay.cut()
        running.wait_for("mpm_broker_connected", 0)
        time.sleep(3.2)
        assert running.metric("mpm_window_fill", feed="yard") == 1
        relay.is_up = True
        probe.payloads("mpm/yard/matching", 1)


def test_a_timeout_that_has_fired_keeps_its_place_among_the_stages(broker, probe, state):
    stream, engine = tied_stream(3, 3), Engine(feed="yard", **PAIRED)
    first, second, third = map(Stage.from_dict, stream)
    expected = engine.push(first) + engine.flush() + engine.push(second) + engine.push(third)
    with OfflineFeed(state, PAIRED) as offline:
        offline.work(stream[0])
        offline.store.append([offline.queue(b"", Kind.FLUSH), *map(offline.queue, stream[1:])])
    with ServiceThread(broker.port, PAIRED, state):
        answers = probe.payloads("mpm/yard/matching", 3)
    assert answers == [encode(matching.to_dict(), "json") for matching in expected]


def test_a_config_in_the_middle_of_a_window_loses_no_stage(state):
    with OfflineFeed(state, PAIRED) as offline:
        offline.work(YARD[0])
        offline.queue({"worker_topics": True}, Kind.CONFIG)
        offline.work()
        assert offline.totals == []
        offline.queue({"mode": "greedy", "penalty": 0}, Kind.CONFIG)
        offline.work(YARD[1])
    assert offline.totals == [3, 7]


def test_each_answer_of_a_window_is_encoded_as_its_own_stage_was(state):
    with OfflineFeed(state, PAIRED) as offline:
        offline.work(encode(YARD[0], "msgpack"), YARD[0])
        offline.restart()
        offline.work(YARD[1])
    first, second = offline.payloads("matching")
    assert (first, second) == (encode(read(first), "msgpack"), encode(read(second), "json"))
    assert offline.state.duplicates == 1


def test_a_reset_answers_the_window_first(state):
    with OfflineFeed(state, PAIRED) as offline:
        offline.queue(YARD[0])
        offline.queue({"action": "reset"}, Kind.COMMAND)
        offline.work()
    assert (offline.totals, offline.state.buffered) == ([3], [])


def test_a_rolling_window_outlasts_a_crash_and_times_out(broker, probe, state):
    stream, settings = tied_stream(3, 5), {**PAIRED, "rolling": True}
    with OfflineFeed(state, settings) as offline:
        offline.work(stream[0])
        offline.store.append([*map(offline.queue, stream[1:])])
    with ServiceThread(broker.port, {**settings, "window_timeout": 0.2}, state):
        answers = probe.payloads("mpm/yard/matching", 5)
    assert answers == undisturbed("yard", stream, **settings)
    assert {read(answer)["method"] for answer in answers} == {"rolling"}
