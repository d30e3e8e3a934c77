"""Repeats, conflicts, gaps, runs and retained messages."""

import json

import pytest

from streaming_mpm.formats.codec import encode
from streaming_mpm.service.store.base import HISTORY_LENGTH, Kind
from tests.support.offline_feed import OfflineFeed
from tests.support.service import ServiceThread, undisturbed
from tests.support.yard import GREEDY, YARD, YARD_TOTALS, unnumbered

OTHER = {**YARD[1], "costs": [[9, 9], [9, 9]]}


@pytest.fixture(params=["running", "restarted before each input", "in one batch"])
def play(request, state):
    def played(*messages):
        with OfflineFeed(state, GREEDY) as offline:
            for message in messages:
                offline.queue(message)
                if request.param != "in one batch":
                    offline.work()
                if request.param == "restarted before each input":
                    offline.restart()
            offline.work()
        return offline

    return played


def test_a_repeat_is_counted_and_not_applied_however_it_is_spelt(play):
    respelt = json.dumps(dict(reversed(YARD[1].items())), indent=2).encode()
    offline = play(*YARD[:2], YARD[1], YARD[0], respelt, encode(YARD[1], "msgpack"), YARD[2])
    assert (offline.totals, offline.reasons, offline.state.duplicates) == (YARD_TOTALS, [], 4)


def test_the_same_number_with_other_content_is_refused(play):
    offline = play(*YARD[:2], OTHER, YARD[2])
    assert (offline.totals, offline.reasons, offline.state.duplicates) == (
        YARD_TOTALS,
        ["conflict"],
        0,
    )


def test_a_gap_is_accepted_and_reported_and_cannot_be_filled_later(play, caplog):
    offline = play(YARD[0], {**YARD[1], "stage": 5}, YARD[2])
    assert (offline.totals, offline.reasons, offline.state.gaps) == ([3, 9], ["out_of_order"], 1)
    gaps = [record.fields for record in caplog.records if record.message == "gap"]
    assert gaps == [{"feed": "yard", "stage": 5, "missing": 4}]


def test_a_new_run_restarts_the_numbering_and_keeps_the_matching(play):
    first = {**YARD[0], "run": "monday", "stage": 7}
    offline = play(first, {**YARD[1], "run": "tuesday", "stage": 0}, first, YARD[2])
    assert (offline.totals, offline.reasons, offline.state.duplicates) == (YARD_TOTALS, [], 1)


def test_stages_with_no_number_are_all_applied(play):
    offline = play(*[unnumbered(YARD[0])] * 3)
    assert (offline.totals, offline.state.stage) == ([3, 6, 9], 2)


def test_a_refused_stage_can_be_sent_again_mended(play):
    offline = play(YARD[0], {**YARD[1], "costs": [[1]]}, *YARD[1:])
    assert (offline.totals, len(offline.reasons)) == (YARD_TOTALS, 1)


def test_a_redelivery_is_known_by_its_packet_id_even_with_no_number(state):
    with OfflineFeed(state, GREEDY) as offline:
        for again in (False, True):
            offline.queue(unnumbered(YARD[0]), packet_id=1, redelivered=again)
            offline.queue(b"junk", packet_id=2, redelivered=again)
            offline.queue({"action": "reset"}, Kind.COMMAND, packet_id=3, redelivered=again)
            offline.queue(unnumbered(YARD[1]), packet_id=4, redelivered=again)
            offline.work()
            offline.restart()
        offline.queue(unnumbered(YARD[1]), packet_id=5, redelivered=True)
        offline.work()
    assert (offline.totals, len(offline.reasons)) == ([3, 4, 8], 1)


def test_what_is_older_than_the_history_is_never_applied_again(state):
    with OfflineFeed(state, GREEDY) as offline:
        offline.queue(unnumbered(YARD[1]))
        for _ in range(HISTORY_LENGTH):
            offline.queue(unnumbered(YARD[0]))
        offline.work()
        offline.queue(unnumbered(YARD[1]), retained=True)
        offline.queue(YARD[0])
        offline.work()
    assert (offline.state.totals.stages, offline.reasons) == (HISTORY_LENGTH + 1, ["out_of_order"])


@pytest.mark.parametrize("before_the_service", [True, False])
@pytest.mark.parametrize("prepare", [dict, unnumbered])
def test_retained_messages_are_applied_once(broker, probe, state, prepare, before_the_service):
    def retain():
        probe.send("mpm/yard/config", {"penalty": 50}, retain=True)
        probe.send("mpm/yard/stage", prepare(YARD[0]), retain=True)

    if before_the_service:
        retain()
    with ServiceThread(broker.port, {"mode": "greedy"}, state):
        if not before_the_service:
            retain()
        probe.send("mpm/yard/config", {"penalty": 2})
        probe.send("mpm/yard/command", {"action": "vanish"})
        probe.payloads("mpm/yard/error", 1)
    for k in (1, 2):
        with ServiceThread(broker.port, {"mode": "greedy"}, state):
            probe.send("mpm/yard/stage", prepare(YARD[k]))
            answers = probe.payloads("mpm/yard/matching", k + 1)
    assert answers == undisturbed("yard", YARD, **GREEDY)
    assert [found["reason"] for found in probe.messages("mpm/yard/error", 1)] == ["bad_command"]


def test_a_retained_command_is_obeyed_once(broker, probe, state):
    with ServiceThread(broker.port, GREEDY, state):
        probe.send("mpm/yard/stage", YARD[2])
        probe.send("mpm/yard/command", {"action": "reset", "id": 1}, retain=True)
        probe.send("mpm/yard/stage", YARD[0])
        probe.payloads("mpm/yard/matching", 3)
    with ServiceThread(broker.port, GREEDY, state):
        probe.send("mpm/yard/stage", YARD[1])
        assert json.loads(probe.payloads("mpm/yard/matching", 4)[-1])["total"] == 9
    done = {"version": 1, "feed": "yard", "action": "reset", "id": 1}
    assert probe.messages("mpm/yard/done", 1) == [done]
