"""The recorded general streams, through the service on Mosquitto."""

import pytest

from tests.support.service import ServiceThread, run_cli
from tests.support.shared import shared_file, shared_stream

STREAMS = {"bus-pairs": {"penalty": 500}, "office-contacts": {"penalty": 2, "objective": "max"}}
MODES = {
    "greedy": {"mode": "greedy"},
    "window-2": {"mode": "window", "window": 2},
    "window-3": {"mode": "window", "window": 3},
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("feed", STREAMS)
def test_the_service_gives_what_replay_gives(broker, probe, feed, mode):
    settings, messages = STREAMS[feed] | MODES[mode], shared_stream(feed)
    flags = [f"--{name}={value}" for name, value in settings.items()]
    replay = run_cli("replay", shared_file(f"streams/{feed}.jsonl.gz"), "--feed", feed, *flags)
    with ServiceThread(broker.port, {**settings, "window_timeout": 1e6}) as running:
        for message in messages:
            probe.send(f"mpm/{feed}/stage", message)
        waiting = len(messages) % settings.get("window", 1)
        running.wait_for("mpm_stages_total", len(messages) - waiting, feed=feed)
        running.wait_for("mpm_window_fill", waiting, feed=feed)
    assert probe.payloads(f"mpm/{feed}/matching", len(messages)) == replay.stdout.splitlines()
