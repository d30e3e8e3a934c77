"""Streams in every mode go through a service while faults are thrown at it."""

import random
import time
from collections import Counter
from contextlib import nullcontext

from streaming_mpm import Engine, Stage
from streaming_mpm.formats.codec import encode
from tests.support.servers import PATIENCE, Mosquitto, Relay, wait_until
from tests.support.service import ForkedService, Probe, undisturbed
from tests.support.yard import delta_stream, grid_stream, tied_stream

FEEDS = {
    "greedy": ({"mode": "greedy"}, {}),
    "greedy-general": ({"mode": "greedy", "objective": "max"}, {"general": True}),
    "window-2": ({"mode": "window", "window": 2}, {}),
    "window-3-general": ({"mode": "window", "window": 3}, {"general": True}),
    "window-3-max": ({"mode": "window", "window": 3, "objective": "max"}, {}),
    "patient": ({"mode": "patient"}, {}),
    "patient-general": ({"mode": "patient"}, {"general": True}),
    "lookahead": ({"mode": "lookahead"}, {"forecasts": 2}),
    "deltas-of-edges": ({"mode": "greedy"}, {"points": False}),
    "deltas-of-points": ({"mode": "window"}, {"points": True}),
    "grid-in-a-window": ({"mode": "window"}, {"size": 300}),
    "deltas-of-costs-alone": ({"mode": "greedy"}, {"size": 70, "churn": False}),
    "deltas-of-moves-alone": ({"mode": "patient"}, {"size": 70, "churn": False, "points": True}),
}
"""Each feed's settings, and the keywords of its stream."""


def stream_of(feed, seed, stages):
    make = {"deltas": delta_stream, "grid": grid_stream}.get(feed.split("-")[0], tied_stream)
    return make([seed, *feed.encode()], stages, **{"size": 12} | FEEDS[feed][1])


class Trial:
    """`send` the stages a few at a time, do your worst in between, then `check`."""

    def __init__(self, port, stages, seed=0):
        each = -(-stages // len(FEEDS) // 6) * 6  # Every window is full at the end.
        self.settings = {feed: {"penalty": 1, **own} for feed, (own, _) in FEEDS.items()}
        self.streams = {feed: stream_of(feed, seed, each) for feed in FEEDS}
        self.unsent = [(feed, self.streams[feed][k]) for k in range(each) for feed in FEEDS]
        self.stages = len(self.unsent)
        self.probe = Probe(port, "mpm/+/matching", "mpm/+/error", client_id="chaos")

    def __enter__(self):
        self.probe.__enter__()
        for feed, settings in self.settings.items():
            config = settings | {"window_timeout": 1e6}
            self.probe.send(f"mpm/{feed}/config", config, retain=True)
        return self

    def __exit__(self, *_):
        self.probe.__exit__()

    def send(self, count):
        """Returns once the broker has acknowledged them."""
        chosen, self.unsent = self.unsent[:count], self.unsent[count:]
        publish = self.probe.client.publish
        wait_until(self.probe.client.is_connected, "the sender to reconnect")
        sent = [publish(f"mpm/{feed}/stage", encode(stage, "json"), 1) for feed, stage in chosen]
        for message in sent:
            message.wait_for_publish(PATIENCE)

    def check(self):
        """Once byte-identical repeats are dropped, all is as undisturbed. Returns the repeats."""
        self.send(len(self.unsent))
        return sum(self._check(feed, stream) for feed, stream in self.streams.items())

    def bound_of(self, feed):
        engine = Engine(bound=True, **self.settings[feed])
        for message in self.streams[feed]:
            engine.push(Stage.from_dict(message))
        return engine.bound

    def _check(self, feed, stream):
        heard, refusals = (self.probe.heard[f"mpm/{feed}/{leaf}"] for leaf in ("matching", "error"))
        wait_until(lambda: refusals or len(set(heard)) >= len(stream), f"the answers of {feed}")
        assert not refusals, refusals[0]
        assert list(dict.fromkeys(heard)) == undisturbed(feed, stream, **self.settings[feed]), feed
        return len(heard) - len(stream)


def run(folder, kills, stages, seed=0, broker=None, restarts=None):
    """SIGKILL the service `kills` times, cut its connection and restart the broker in between.

    The `broker` is a running one, and by default a Mosquitto with the shipped settings.
    """
    dice, tally = random.Random(seed), Counter()
    with (
        nullcontext(broker) if broker else Mosquitto(folder) as broker,
        Relay(broker.port) as relay,
        ForkedService(folder, broker=relay.url) as service,
        Trial(broker.port, stages, seed) as trial,
    ):
        service.wait_for("mpm_feeds", len(FEEDS))  # NATS can let a stage overtake a config.
        cuts = max(kills // 4, 2)
        restarts = cuts if restarts is None else restarts
        faults = ["kills"] * kills + ["cuts"] * cuts + ["broker restarts"] * restarts
        dice.shuffle(faults)
        strike = {"kills": service.kill, "cuts": relay.cut, "broker restarts": broker.restart}
        for k, fault in enumerate(faults):
            share = len(trial.unsent) // (len(faults) - k)
            before = sum(map(len, list(trial.probe.heard.values())))
            trial.send(share)
            _wait_for_progress(trial, before + dice.randrange(share // 2 + 1))
            time.sleep(dice.uniform(0, 0.003))
            answered = sum(len(set(heard)) for heard in list(trial.probe.heard.values()))
            strike[fault]()
            tally[fault] += 1
            tally[f"{fault} with stages unanswered"] += answered < trial.stages - len(trial.unsent)
            if fault == "kills":
                _start_again(service, dice, tally)
            wait_until(service.is_ready, "the service to be ready")
        tally["repeated answers"] = trial.check()
        tally["stages"] = trial.stages
        for feed, stream in trial.streams.items():
            service.wait_for("mpm_stages_total", len(stream), feed=feed)
            assert service.metric("mpm_running_bound", feed=feed) == trial.bound_of(feed), feed
    return dict(tally)


def _wait_for_progress(trial, answers):
    """So that a fault strikes amid the work, however fast the machine is."""
    deadline = time.monotonic() + 1
    while sum(map(len, list(trial.probe.heard.values()))) < answers and time.monotonic() < deadline:
        time.sleep(0.0002)


def _start_again(service, dice, tally):
    """Now and then it is killed once more as it recovers."""
    service.start()
    if dice.random() < 0.15:
        service.kill()
        tally["further kills during recovery"] += 1
        service.start()
