"""Feeds, configs, topics and metrics, through Mosquitto."""

import subprocess

import pytest

from streaming_mpm import Limits
from streaming_mpm.formats.codec import encode
from streaming_mpm.protocol.topics import Topics
from tests.support.servers import wait_until
from tests.support.service import Probe, ServiceThread, read, undisturbed
from tests.support.shared import program
from tests.support.yard import GREEDY, YARD, YARD_TOTALS, tied_stream


def totals(probe, feed, count):
    return [answer["total"] for answer in probe.messages(f"mpm/{feed}/matching", count)]


@pytest.mark.parametrize("encoding", ["json", "msgpack"])
def test_stages_are_answered_in_their_own_encoding(broker, probe, encoding):
    with ServiceThread(broker.port, GREEDY):
        for stage in YARD:
            probe.send("mpm/yard/stage", stage, encoding=encoding)
        assert totals(probe, "yard", 3) == YARD_TOTALS
    assert probe.heard["mpm/yard/matching"] == undisturbed("yard", YARD, encoding, **GREEDY)
    assert probe.payloads("mpm/status", 2) == [b"online", b"offline"]
    with Probe(broker.port, "mpm/#") as late:
        assert totals(late, "yard", 1) == [17]
        assert late.payloads("mpm/status", 1) == [b"offline"]


def test_many_feeds_are_each_answered_in_order(broker, probe):
    streams = {f"depot-{k}": tied_stream(k, 30) for k in range(12)}
    with ServiceThread(broker.port, GREEDY):
        for k in range(30):
            for feed, stream in streams.items():
                probe.client.publish(f"mpm/{feed}/stage", encode(stream[k], "json"), 1)
        for feed, stream in streams.items():
            assert probe.payloads(f"mpm/{feed}/matching", 30) == undisturbed(feed, stream, **GREEDY)


def test_metrics_follow_the_answers(broker, probe):
    with ServiceThread(broker.port, GREEDY) as running:
        for message in [*YARD, YARD[1], b"{"]:
            probe.send("mpm/yard/stage", message)
        (refused,) = probe.messages("mpm/yard/error", 1)
        expected = {
            "stages_total": 3,
            "changes_total": 2,
            "transition_cost_total": 4,
            "duplicates_total": 1,
            "stage_cost": 4,
            "running_matching_cost": 13,
            "running_objective": 17,
            "pairs": 2,
            "unmatched": 0,
            "window_fill": 0,
            "queue_depth": 0,
            "solve_seconds_count": 3,
            "latency_seconds_count": 3,
        }
        assert {name: running.metric(f"mpm_{name}", feed="yard") for name in expected} == expected
        assert running.metric("mpm_rejected_total", feed="yard", reason=refused["reason"]) == 1
        assert running.metric("mpm_broker_connected") == 1
        assert [running.get(path)[0] for path in ("/healthz", "/readyz")] == [200, 200]
        text = running.get("/metrics")[1]
    checked = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert checked.returncode == 0, checked.stderr


@pytest.mark.parametrize(
    ("payload", "stage", "named"),
    [
        (b"not a message", None, "JSON"),
        (b"", None, "empty"),
        ({**YARD[1], "cots": 1}, 1, "'costs'"),
        ({**YARD[1], "workers": ["ann", "ann"]}, 1, "'ann'"),
        ({**YARD[1], "costs": [[1, 2], [3]]}, 1, "costs[1]"),
    ],
)
def test_a_refusal_leaves_the_feed_as_it_was(broker, probe, payload, stage, named):
    with ServiceThread(broker.port, GREEDY):
        for message in [YARD[0], payload, *YARD[1:]]:
            probe.send("mpm/yard/stage", message)
        assert totals(probe, "yard", 3) == YARD_TOTALS
    (refused,) = probe.messages("mpm/yard/error", 1)
    assert (refused["version"], refused["feed"], refused["stage"]) == (1, "yard", stage)
    assert named in refused["message"]


def test_a_feed_is_refused_until_it_has_a_penalty(broker, probe):
    with ServiceThread(broker.port):
        probe.send("mpm/yard/stage", YARD[0])
        (refused,) = probe.messages("mpm/yard/error", 1)
        assert refused["reason"] == "no_penalty"
        assert "mpm/yard/config" in refused["message"]
        probe.send("mpm/yard/config", GREEDY, retain=True)
        probe.send("mpm/yard/stage", YARD[0])
        assert totals(probe, "yard", 1) == [3]


def test_a_config_holds_for_its_feed_alone_until_it_is_cleared(broker, probe):
    probe.send("mpm/free/config", {"penalty": 0}, retain=True)
    with ServiceThread(broker.port, GREEDY):
        for feed in ("free", "yard"):
            for stage in YARD[:2]:
                probe.send(f"mpm/{feed}/stage", stage)
        probe.send("mpm/free/config", b"", retain=True)
        probe.send("mpm/free/stage", {**YARD[0], "stage": 2})
        assert totals(probe, "yard", 2) == [3, 9]
        assert totals(probe, "free", 3) == [3, 7, 14]


@pytest.mark.parametrize(
    ("config", "named"),
    [
        ({"penalti": 1}, "'penalty'"),
        ({"penalty": -1}, "penalty"),
        ({"worker_topics": "yes"}, "worker_topics"),
        ({"window_timeout": 0}, "window_timeout"),
    ],
)
def test_a_bad_config_is_refused_and_changes_nothing(broker, probe, config, named):
    with ServiceThread(broker.port, GREEDY):
        probe.send("mpm/yard/config", config, retain=True)
        for stage in YARD:
            probe.send("mpm/yard/stage", stage)
        assert totals(probe, "yard", 3) == YARD_TOTALS
    (refused,) = probe.messages("mpm/yard/error", 1)
    assert refused["reason"] == "bad_settings"
    assert named in refused["message"]


def test_a_worker_hears_of_its_task_only_when_that_changes(broker, probe):
    gone = {"workers": ["bo"], "tasks": ["dock", "gate"], "costs": [[2, 3]]}
    with ServiceThread(broker.port, GREEDY):
        probe.send("mpm/quiet/stage", YARD[0])
        probe.send("mpm/yard/config", {"worker_topics": True})
        for stage in [*YARD, gone, gone]:
            probe.send("mpm/yard/stage", stage)
        probe.payloads("mpm/yard/matching", 5)

    def told(worker):
        return [(m["stage"], m["task"]) for m in probe.messages(f"mpm/yard/worker/{worker}", 1)]

    assert told("ann") == [(0, "dock"), (2, "gate"), (3, None)]
    assert told("bo") == [(0, "gate"), (2, "dock")]
    assert not probe.heard["mpm/quiet/worker/ann"]


def test_worker_topics_turned_on_later_start_with_everyone(broker, probe):
    with ServiceThread(broker.port, GREEDY):
        probe.send("mpm/yard/stage", YARD[0])
        probe.send("mpm/yard/config", {"worker_topics": True})
        probe.send("mpm/yard/stage", YARD[1])
        assert probe.messages("mpm/yard/worker/bo", 1)[0]["task"] == "gate"


def test_an_id_stays_one_level_of_its_topic(broker, probe):
    levels = {"a/b": "a%2Fb", "+": "%2B", "#": "%23", "\0\n": "%00%0A", "%23": "%2523", "é": "é"}
    stage = {"workers": list(levels), "costs": [[0] * len(levels)] * len(levels)}
    with ServiceThread(broker.port, {**GREEDY, "worker_topics": True}):
        probe.send("mpm/yard/stage", stage)
        for worker, level in levels.items():
            assert probe.messages(f"mpm/yard/worker/{level}", 1)[0]["worker"] == worker


def test_a_feed_name_stays_text_in_labels(broker, probe):
    feed = 'a"} 1 \\n{b'
    with ServiceThread(broker.port, GREEDY) as running:
        probe.send(f"mpm/{feed}/stage", YARD[0])
        running.wait_for("mpm_running_objective", 3, feed=feed)


def test_answers_can_hold_only_the_changes(broker, probe):
    with ServiceThread(broker.port, {**GREEDY, "changes_only": True}):
        for stage in YARD:
            probe.send("mpm/yard/stage", stage)
        answers = probe.messages("mpm/yard/matching", 3)
    for answer, full in zip(answers, map(read, undisturbed("yard", YARD, **GREEDY)), strict=True):
        assert answer == {key: full[key] for key in full.keys() - {"pairs", "unmatched"}}


def test_feeds_past_the_limits_are_refused_and_get_no_label(broker, probe):
    with ServiceThread(broker.port, GREEDY, limits=Limits(feeds=2, id_length=5)) as running:
        for feed in ("", "longer", "one", "two", "three"):
            probe.send(f"mpm/{feed}/stage", YARD[0])
        assert "--max-feeds" in probe.messages("mpm/three/error", 1)[0]["message"]
        assert "--max-id-length" in probe.messages("mpm/longer/error", 1)[0]["message"]
        assert probe.messages("mpm//error", 1)[0]["reason"] == "bad_feed"
        assert totals(probe, "two", 1) == [3]
        assert running.metric("mpm_rejected_total", feed="", reason="too_large") == 2
        assert "three" not in running.get("/metrics")[1]


def test_a_service_keeps_to_its_prefix_and_to_the_feeds_that_it_owns(broker):
    owned = {"topics": Topics("site/a"), "owns": lambda feed: feed != "theirs", "announces": False}
    with Probe(broker.port, "#") as probe, ServiceThread(broker.port, GREEDY, **owned) as running:
        for topic in ("mpm/ours", "site/a/theirs", "site/a/ours"):
            probe.send(f"{topic}/stage", YARD[0])
        probe.payloads("site/a/ours/matching", 1)
        assert [feed.name for feed in running.call(running.service.feeds)] == ["ours"]
        assert running.metric("mpm_duplicates_total", feed="ours") == 0
        assert not probe.heard["site/a/status"]


def test_the_view_shows_the_last_answer_and_its_points(broker, probe):
    stage = {"workers": ["w"], "tasks": ["t"], "worker_points": [[0, 0]], "task_points": [[3, 4]]}

    with ServiceThread(broker.port, GREEDY) as running:
        probe.send("mpm/yard/stage", stage)
        view = wait_until(lambda: (v := running.call(running.service.feed, "yard")) and v.latest)
        assert view.matching.pairs == [("w", "t")]
        assert view.points.col_points.tolist() == [[3, 4]]
        (figures,) = read(running.get("/api/history?feed=yard")[1].encode())["history"]
        assert (figures["stage"], figures["cost"], figures["total"]) == (0, 5, 5)
        moved = {"change": {"tasks": ["t"], "task_points": [[6, 8]]}}
        probe.send("mpm/yard/stage", {"base": 0, "delta": moved})
        assert totals(probe, "yard", 2) == [5, 15]
        assert running.call(running.service.feed, "yard").latest.points.col_points.tolist() == [
            [6, 8]
        ]
