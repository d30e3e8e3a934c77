"""Reports, events and ticks in any order, repeated and late, against a plain model of the rules."""

from collections import Counter

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from streaming_mpm import Dispatcher, StageError
from streaming_mpm.service.store.packing import pack, unpack

STALE, TIMEOUT, DECLINE_FOR = 200, 90, 120
WORKERS, TASKS = st.sampled_from(["ann", "bo", 3]), st.sampled_from(["a", "b", "c", "d", 5])
EVENTS = st.sampled_from(["accept", "accept", "start", "start", "complete", "decline", "cancel"])
POSITION = {"x": st.integers(0, 300), "y": st.just(0)}
SHARED = {"skills": st.lists(st.sampled_from("pq"), max_size=2), "time": st.integers(0, 3)}
SOON = st.integers(-50, 400)
WORKER_KEYS = SHARED | {"available": st.booleans(), "until": SOON}
TASK_KEYS = SHARED | {
    "ready_at": SOON,
    "due": SOON,
    "expires_at": SOON,
    "priority": st.integers(0, 2),
}
TASK_KEYS |= {"service": st.integers(0, 60), "to": st.fixed_dictionaries(POSITION)}
LEADS_TO = {
    ("offered", "accept"): "accepted",
    ("offered", "start"): "started",
    ("accepted", "start"): "started",
    ("started", "complete"): "done",
    **{(state, "decline"): "open" for state in ("offered", "accepted", "started")},
}
ENDED = ("done", "cancelled")


class Machine(RuleBasedStateMachine):
    """`twin` is restored from its snapshot now and then. `copy` follows by records alone."""

    @initialize(
        mode=st.sampled_from(["greedy", "greedy", "patient"]),
        points=st.tuples(*[POSITION["x"]] * 4),
    )
    def begin(self, mode, points):
        times = {"stale": STALE, "offer_timeout": TIMEOUT, "decline_for": DECLINE_FOR}
        self.d, self.twin, self.copy = (
            Dispatcher(speed=2, mode=mode, keep_ended=1e6, **times) for _ in range(3)
        )
        self.d.take_changes()
        self.now, self.sent, self.declined = 0, [], {}
        self.known = {"worker": {}, "task": {}}
        """For each device, the keys of its reports, and when it was last heard."""
        self.states = {}
        """Each task's state and worker."""
        for role, name, x in zip(
            ("worker", "worker", "task", "task"), ("ann", "bo", "a", "b"), points, strict=True
        ):
            self.report(role, name, {"x": x, "y": 0})
        self.tick(0)

    def call(self, method, *arguments):
        answer = getattr(self.d, method)(*arguments, now=self.now)
        assert getattr(self.twin, method)(*arguments, now=self.now) == answer
        return answer

    @rule(name=WORKERS, keys=st.fixed_dictionaries(POSITION, optional=WORKER_KEYS))
    def report_worker(self, name, keys):
        self.send(self.report, "worker", name, self.dated(keys))

    @rule(name=TASKS, keys=st.fixed_dictionaries(POSITION, optional=TASK_KEYS))
    def report_task(self, name, keys):
        self.send(self.report, "task", name, self.dated(keys))

    @rule(event=EVENTS, task=TASKS, worker=WORKERS)
    def any_event(self, event, task, worker):
        self.send(self.event, event, task, worker)

    @precondition(lambda self: self.d.assignments())
    @rule(events=st.lists(EVENTS, min_size=1, max_size=3), pick=st.integers(0, 9))
    def own_events(self, events, pick):
        listed = self.d.assignments()
        worker, task, *_ = listed[pick % len(listed)]
        for event in events:
            self.send(self.event, event, task, worker)

    @rule(event=st.sampled_from(["accept", "start"]), task=TASKS, x=POSITION["x"])
    def a_busy_round(self, event, task, x):
        """Everyone takes up their offer, even if they hold a task, and more work comes."""
        for worker, offered, *_ in self.d.assignments():
            self.send(self.event, event, offered, worker)
        self.send(self.report, "task", task, {"x": x, "y": 0})
        self.tick(5)

    @precondition(lambda self: self.sent)
    @rule(pick=st.integers(0, 99))
    def repeat_late(self, pick):
        action, arguments = self.sent[pick % len(self.sent)]
        action(*arguments)

    @rule(name=WORKERS)
    def leave(self, name):
        self.call("remove_worker", name)
        self.known["worker"].pop(name, None)
        self.release(name)

    @rule()
    def restart(self):
        self.twin = Dispatcher.restore(unpack(pack(self.twin.snapshot())))

    def dated(self, keys):
        times = ("until", "ready_at", "due", "expires_at")
        return {key: value + self.now if key in times else value for key, value in keys.items()}

    def send(self, action, *arguments):
        self.sent.append((action, arguments))
        action(*arguments)

    def report(self, role, name, keys):
        last = self.known[role].get(name, {})
        is_recent = "time" in last and self.now - last["taken"] <= STALE
        is_late = is_recent and keys.get("time", 9) < last["time"]
        has_ended = role == "task" and self.states.get(name, [None])[0] in ENDED
        is_taken = not (is_late or has_ended)
        assert self.call(f"report_{role}", name, keys) == is_taken
        if is_late:
            last["heard"] = self.now
        if is_taken:
            self.known[role][name] = last | keys | {"heard": self.now, "taken": self.now}
            if role == "task":
                self.states.setdefault(name, ("open", None))

    def event(self, event, task, worker):
        state, holder = self.states.get(task, (None, None))
        after = LEADS_TO.get((state, event)) if worker == holder else None
        if event == "cancel" and state not in (None, *ENDED):
            after = "cancelled"
        is_busy = {("accepted", worker), ("started", worker)} & set(self.states.values())
        if state == "offered" and after in ("accepted", "started"):
            after = None if is_busy or self.has_expired(task) else after
        if after is None:
            before = pack(self.d.snapshot())
            try:
                assert self.call("event", event, task, worker) is False
                assert worker == holder or event in ("cancel", "decline")
            except StageError as error:
                assert error.reason == "stale_offer" or worker == holder or state is None
            assert pack(self.d.snapshot()) == before
            return
        assert self.call("event", event, task, worker) is True
        self.states[task] = after, None if after == "open" else holder
        if event == "decline":
            self.declined[worker, task] = self.now

    def has_expired(self, task):
        return self.now >= self.known["task"][task].get("expires_at", 1e9)

    def release(self, worker):
        for task, found in self.states.items():
            if found in (("offered", worker), ("accepted", worker)):
                self.states[task] = "open", None

    @rule(seconds=st.sampled_from([0, 5, 5, 50, 150]))
    def tick(self, seconds):
        self.now += seconds
        answer = self.call("tick")
        workers = self.known["worker"]
        for name, keys in workers.items():
            if self.now - keys["heard"] > STALE:
                keys.pop("time", None)
                self.release(name)
        offers = {a.task: a for a in answer if a.state == "offered"}
        for task, (state, _) in self.states.items():
            if state in ("open", "offered"):
                found = ("offered", offers[task].worker) if task in offers else ("open", None)
                self.states[task] = ("cancelled", None) if self.has_expired(task) else found
        for offer in offers.values():
            assert self.can_do(offer.worker, offer.task)
            assert self.now <= offer.leave_at <= offer.arrive_at
            assert offer.arrive_at >= self.known["task"][offer.task].get("ready_at", 0) - 1e-6
            assert offer.arrive_at <= workers[offer.worker].get("until", 1e9) + 1e-6
        idle = workers.keys() - {assignment.worker for assignment in answer}
        for task in (task for task, found in self.states.items() if found[0] == "open"):
            assert self.d.why(task).reason == self.d.tasks[task].reason != "next_tick"
            for worker in idle - self.d.tasks[task].declined.keys():
                assert not self.can_do(worker, task) or "until" in workers[worker]

    def can_do(self, worker, task):
        keys = self.known["worker"][worker]
        return (
            self.now - keys["heard"] <= STALE
            and keys.get("available", True)
            and set(self.known["task"][task].get("skills", [])) <= set(keys.get("skills", []))
            and self.now >= self.declined.get((worker, task), -1e9) + DECLINE_FOR
        )

    @invariant()
    def states_are_as_the_rules_say(self):
        listed = self.d.assignments()
        assert {k: t.state for k, t in self.d.tasks.items()} == {
            k: s[0] for k, s in self.states.items()
        }
        wanted = {(w, k, s) for k, (s, w) in self.states.items() if s not in ("open", *ENDED)}
        assert Counter(a[:3] for a in listed) == Counter(wanted)
        assert len({(a.worker, a.state == "offered") for a in listed}) == len(listed)

    @invariant()
    def the_records_hold_every_task_and_who_has_it(self):
        if record := self.d.take_changes().record:
            self.copy.replay(unpack(pack(record)))
        assert self.copy.counts() == self.d.counts()
        assert [a[:3] for a in self.copy.assignments()] == [a[:3] for a in self.d.assignments()]
        assert self.copy.workers.keys() == self.d.workers.keys()


Machine.TestCase.settings = settings(
    max_examples=120, stateful_step_count=40, derandomize=True, deadline=None, database=None
)
TestTheRulesHoldAfterAnyInput = Machine.TestCase


@pytest.mark.parametrize("is_busy", [False, True])
def test_an_offer_times_out_only_while_its_worker_could_accept_it(yard, is_busy):
    d = yard(offer_timeout=30)
    d.worker("ann", 0)
    if is_busy:
        d.task("first", 0, service=100)
        d.start("first", "ann", now=0)
    d.worker("bo", 900)
    d.task("o1", 0)
    assert d.offers(0) == d.offers(29) == {"o1": "ann"}
    if is_busy:
        assert d.offers(100) == {"o1": "ann"}
        d.event("complete", "first", now=100)
        assert d.offers(129) == {"o1": "ann"}
    assert d.offers(130 if is_busy else 30) == {"o1": "bo"}
    with pytest.raises(StageError, match="with another worker than '") as refusal:
        d.event("accept", "o1", "ann", now=131)
    assert refusal.value.reason == "stale_offer"
