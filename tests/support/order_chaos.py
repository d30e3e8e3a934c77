"""A day of the demo town's orders goes through a service while faults are thrown at it."""

import random
import time
from collections import Counter, defaultdict

from streaming_mpm.cli.town import Town
from streaming_mpm.formats.codec import encode
from tests.support.servers import PATIENCE, wait_until
from tests.support.service import Probe, read

FEED, STEP_SECONDS = "orders", 0.02
RANKS = {"accepted": 1, "started": 2, "done": 3}


class Day:
    """Take some `steps`, do your worst in between, then `check`. It knows only what is published.

    Every step waits until the broker has acknowledged its messages, and no event is sent again.
    """

    def __init__(self, port, seed=0):
        self._town, self._dice = Town(STEP_SECONDS, seed), random.Random(seed)
        filters = [f"mpm/{FEED}/{leaf}" for leaf in ("worker/+", "task/+", "error")]
        self.probe = Probe(port, *filters, client_id="day")
        self.placed, self.events = [], []
        self._passed_on, self._seen = Counter(), set()

    def __enter__(self):
        self.probe.__enter__()
        self.probe.send(f"mpm/{FEED}/config", self._town.config | {"stale": 1e6}, retain=True)
        return self

    def __exit__(self, *_):
        self.probe.__exit__()

    def steps(self, count, is_open=True):
        for _ in range(count):
            time.sleep(STEP_SECONDS)
            self._pass_on_news()
            messages = list(self._town.move_couriers(time.time()))
            if is_open:
                for leaf, order in self._town.new_orders(time.time()):
                    if order["skills"] != ["van"]:  # How many expire must not depend on the load.
                        del order["expires_at"]
                    messages.append((leaf, order))
                if self.placed and self._dice.random() < 0.05:
                    task = self._dice.choice(self.placed[-20:])
                    messages.append(("event", {"event": "cancel", "task": task, "worker": None}))
            self._send(messages)

    def _pass_on_news(self):
        for topic, payloads in list(self.probe.heard.items()):
            for payload in payloads[self._passed_on[topic] :] if "/worker/" in topic else ():
                self._passed_on[topic] += 1
                if payload not in self._seen:
                    self._seen.add(payload)
                    self._town.hear(read(payload))

    def _send(self, messages):
        wait_until(self.probe.client.is_connected, "the sender to reconnect")
        publish = self.probe.client.publish
        for sent in [publish(f"mpm/{FEED}/{leaf}", encode(m, "json"), 1) for leaf, m in messages]:
            sent.wait_for_publish(PATIENCE)
        self.events += [message for leaf, message in messages if leaf == "event"]
        self.placed += [leaf.split("/")[-1] for leaf, _ in messages if "/task/" in leaf]

    def heard(self, leaf):
        """The messages on a topic, without those that were repeated byte for byte."""
        payloads = list(self.probe.heard.get(f"mpm/{FEED}/{leaf}", ()))
        return [read(payload) for payload in dict.fromkeys(payloads) if payload]

    def _has_ended(self, task):
        return any(m["state"] in ("done", "cancelled") for m in self.heard(f"task/{task}")[-1:])

    def check(self):
        """Finish the day, and return how many tasks ended in each way."""
        wait_until(
            lambda: self.steps(10, is_open=False) or all(map(self._has_ended, self.placed)),
            "every order to end",
        )
        endings = {task: self._check_task(task) for task in self.placed}
        self._check_events(endings)
        holders = defaultdict(set)
        for told in map(read, self._seen):
            if told["state"] in RANKS:
                holders[told["task"]].add(told["worker"])
        assert all(workers == {endings[task]["worker"]} for task, workers in holders.items())
        return Counter(ending["state"] for ending in endings.values())

    def _check_task(self, task):
        """Once accepted, it stays with its worker and only goes forward. Returns its ending."""
        story = self.heard(f"task/{task}")
        first = next((k for k, m in enumerate(story) if m["state"] in RANKS), len(story))
        held = story[first:]
        assert len({message["worker"] for message in held}) <= 1, story
        ranks = [(RANKS | {"cancelled": 3}).get(message["state"], 0) for message in held]
        assert ranks == sorted(ranks), story
        return story[-1]

    def _check_events(self, endings):
        """Each event took effect, or was refused since a move or a cancellation came first."""
        refusals = self.heard("error")
        assert {refusal["reason"] for refusal in refusals} <= {"stale_offer"}, refusals
        refused = {(m["event"], m["task"], m["worker"]) for m in refusals}
        for event, task, worker in map(dict.values, self.events):
            story, ending = self.heard(f"task/{task}"), endings[task]
            if (event, task, worker) in refused:
                assert event in ("accept", "decline") or ending["state"] == "cancelled", story
            elif event == "cancel":
                assert ending["state"] == "cancelled" or self._completed_first(task), story
            elif event == "decline":
                assert ending["worker"] != worker or ending["state"] == "cancelled", story
            else:
                assert ending["worker"] == worker, (event, worker, story)
                assert event != "complete" or ending["state"] == "done", story

    def _completed_first(self, task):
        sent = [message["event"] for message in self.events if message["task"] == task]
        return "complete" in sent[: sent.index("cancel")]
