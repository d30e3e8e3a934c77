"""Part-filled windows: timeouts, shutdown and changes of config."""

import time

from streaming_mpm import Engine, Stage
from streaming_mpm.formats.codec import encode
from streaming_mpm.service.store.base import Kind
from tests.support.desk import Desk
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
    with Desk(state, PAIRED) as desk:
        desk.work(YARD[0])  # Received in 1970.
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
    with Desk(state, PAIRED) as desk:
        desk.work(stream[0])
        desk.store.append([desk.queue(b"", Kind.FLUSH), *map(desk.queue, stream[1:])])
    with ServiceThread(broker.port, PAIRED, state):
        answers = probe.payloads("mpm/yard/matching", 3)
    assert answers == [encode(matching.to_dict(), "json") for matching in expected]


def test_a_config_in_the_middle_of_a_window_loses_no_stage(state):
    with Desk(state, PAIRED) as desk:
        desk.work(YARD[0])
        desk.queue({"worker_topics": True}, Kind.CONFIG)
        desk.work()
        assert desk.totals == []
        desk.queue({"mode": "greedy", "penalty": 0}, Kind.CONFIG)
        desk.work(YARD[1])
    assert desk.totals == [3, 7]


def test_each_answer_of_a_window_is_encoded_as_its_own_stage_was(state):
    with Desk(state, PAIRED) as desk:
        desk.work(encode(YARD[0], "msgpack"), YARD[0])
        desk.restart()
        desk.work(YARD[1])
    first, second = desk.payloads("matching")
    assert (first, second) == (encode(read(first), "msgpack"), encode(read(second), "json"))
    assert desk.books.duplicates == 1


def test_a_reset_answers_the_window_first(state):
    with Desk(state, PAIRED) as desk:
        desk.queue(YARD[0])
        desk.queue({"action": "reset"}, Kind.COMMAND)
        desk.work()
    assert (desk.totals, desk.books.buffered) == ([3], [])
