"""A stage's own prices over MQTT, on the command line and in the schema."""

import json

import pytest
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from streaming_mpm.cli.main import cli
from streaming_mpm.formats.schema import schema
from tests.support import brute
from tests.support.priced import priced_fleet, priced_stream
from tests.support.service import ServiceThread, read, undisturbed
from tests.support.yard import GREEDY, YARD


@pytest.mark.parametrize("mode", ["patient", "window"])
def test_a_priced_feed_is_kept_through_a_restart(broker, probe, state, mode):
    stream = json.loads(json.dumps(priced_fleet(8, 8)))
    stream[5]["current"] = list(zip(stream[5]["workers"], stream[5]["tasks"], strict=True))
    settings = {"penalty": 2, "mode": mode, "charge": "reassignments", "pair_costs": True}
    for count, part in ((4, stream[:4]), (8, stream[4:])):
        with ServiceThread(broker.port, GREEDY, state):
            if count == 4:
                probe.send("mpm/yard/config", settings)
            for message in part:
                probe.send("mpm/yard/stage", message)
            answers = probe.payloads("mpm/yard/matching", count)
    assert answers == undisturbed("yard", stream, **settings)
    for name, messages in ("stage", stream), ("matching", map(read, answers)):
        for message in messages:
            Draft202012Validator(schema(name)).validate(json.loads(json.dumps(message)))
    assert len(read(answers[-1])["pair_costs"]) == 8


def test_a_workers_topic_follows_the_answer_after_an_overruling(broker, probe):
    """First the overruling is kept, which changes nothing in force. Then it is undone."""
    crossed, straight = [["ann", "gate"], ["bo", "dock"]], [["ann", "dock"], ["bo", "gate"]]
    first = {key: YARD[0][key] for key in ("workers", "tasks", "costs")}
    stream = [first, first | {"current": crossed, "penalties": {"ann": 9}}]
    stream.append(first | {"costs": [[9, 0], [0, 9]], "current": straight})
    with ServiceThread(broker.port, {**GREEDY, "worker_topics": True}):
        for stage in stream:
            probe.send("mpm/yard/stage", stage)
        told = probe.messages("mpm/yard/worker/ann", 3)
    assert [message["task"] for message in told] == ["dock", "gate", "gate"]


def test_replay_solve_and_compare_agree_with_enumeration():
    messages, _ = priced_stream(3)
    settings = {"penalty": 3, "coverage": "optional", "charge": "reassignments"}
    assert all(
        any(key in m for m in messages) for key in ("penalties", "unmatched_costs", "current")
    )

    def run(command, *flags):
        flags += tuple(f"--{name}={value}" for name, value in settings.items())
        result = CliRunner().invoke(
            cli, [command, "-", *flags], "\n".join(map(json.dumps, messages))
        )
        assert result.exit_code == 0, result.stderr
        return [json.loads(line) for line in result.stdout.splitlines()]

    replayed = run("replay", "--mode=greedy", "--pair-costs")
    total = brute.total(messages, [answer["pairs"] for answer in replayed], **settings)
    assert replayed[-1]["total"] == total
    [plan] = run("solve", "--pair-costs")
    assert plan["total"] == brute.optimum(messages, **settings) < total
    assert all(len(m["pair_costs"]) == len(m["pairs"]) for m in [*replayed, *plan["matchings"]])
    rows = {row["mode"]: row for row in run("compare", "--format=json")}
    assert rows["greedy"]["total"] == total < rows["afresh"]["total"]
    assert rows["greedy"]["bound"] <= plan["total"]
