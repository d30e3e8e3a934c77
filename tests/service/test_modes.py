"""The online modes on the buses, with the running bound."""

import pytest

from streaming_mpm import Engine, Stage
from streaming_mpm.model.settings import DEFAULT_MODE
from tests.support.service import ServiceThread, read, undisturbed
from tests.support.shared import shared_stream
from tests.support.yard import GREEDY, YARD, unnumbered


@pytest.mark.parametrize("mode", ["patient", "lookahead"])
def test_the_buses_are_answered_with_the_bound_on_the_metrics(broker, probe, state, mode):
    stream, settings = shared_stream("buses-to-stops"), {"penalty": 2000, "mode": mode}
    if mode == "lookahead":
        ahead = [list(map(unnumbered, stream[k + 1 : k + 3])) for k in range(len(stream))]
        stream = [stage | {"forecast": later} for stage, later in zip(stream, ahead, strict=True)]
    for count, part in ((25, stream[:25]), (60, stream[25:])):
        with ServiceThread(broker.port, settings, state) as running:
            for message in part:
                probe.send("mpm/buses/stage", message)
            answers = probe.payloads("mpm/buses/matching", count)
            bound = running.metric("mpm_running_bound", feed="buses")
    assert answers == undisturbed("buses", stream, **settings)
    assert mode in {read(answer)["method"] for answer in answers}
    afresh = Engine(penalty=0, mode="greedy")
    for message in stream:
        afresh.push(Stage.from_dict(message))
    assert afresh.total < bound < read(answers[-1])["total"]


def test_the_bound_can_be_turned_off_for_one_feed(broker, probe):
    with ServiceThread(broker.port, GREEDY) as running:
        probe.send("mpm/plain/config", {"bound": False})
        for feed in ("plain", "yard"):
            probe.send(f"mpm/{feed}/stage", YARD[0])
            probe.payloads(f"mpm/{feed}/matching", 1)
        assert running.metric("mpm_running_bound", feed="plain") is None
        assert running.metric("mpm_running_bound", feed="yard") == pytest.approx(3)


def test_the_default_mode_is_the_engines(broker, probe):
    with ServiceThread(broker.port, {"penalty": 2}):
        probe.send("mpm/yard/stage", YARD[0])
        assert probe.messages("mpm/yard/matching", 1)[0]["method"] == DEFAULT_MODE


def test_a_feeds_budget_of_changes_outlasts_a_restart(broker, probe, state):
    straight, crossed = {"costs": [[0, 9], [9, 0]]}, {"costs": [[9, 0], [0, 9]]}
    with ServiceThread(broker.port, GREEDY, state):
        probe.send("mpm/yard/config", {"max_changes": 1})
        probe.send("mpm/yard/stage", straight)
        probe.payloads("mpm/yard/matching", 1)
    with ServiceThread(broker.port, GREEDY, state):
        probe.send("mpm/yard/stage", crossed)
        probe.send("mpm/yard/config", {"max_changes": 2})
        probe.send("mpm/yard/stage", crossed)
        answers = probe.messages("mpm/yard/matching", 3)
    assert [answer["changes"] for answer in answers] == [0, 0, 2]
