"""A task's states, and all that moves it between them."""

from typing import Final

from streaming_mpm.model.errors import StageError, show, unknown
from streaming_mpm.model.ids import Id

OPEN: Final = "open"
OFFERED: Final = "offered"
ACCEPTED: Final = "accepted"
STARTED: Final = "started"
DONE: Final = "done"
CANCELLED: Final = "cancelled"
STATES = (OPEN, OFFERED, ACCEPTED, STARTED, DONE, CANCELLED)
MOVABLE, HELD, ENDED = STATES[:2], STATES[2:4], STATES[4:]

TRANSITIONS: dict[str, dict[str, str]] = {
    # These are the events, which come from outside. One that leads from a state to the same state
    # is a repeat, and changes nothing.
    "accept": {OFFERED: ACCEPTED, ACCEPTED: ACCEPTED, STARTED: STARTED, DONE: DONE},
    "start": {OFFERED: STARTED, ACCEPTED: STARTED, STARTED: STARTED, DONE: DONE},
    "complete": {STARTED: DONE, DONE: DONE},
    "decline": {OFFERED: OPEN, ACCEPTED: OPEN, STARTED: OPEN},
    "cancel": dict.fromkeys((*MOVABLE, *HELD, CANCELLED), CANCELLED) | {DONE: DONE},
    # These are the dispatcher's own causes.
    "offer": {OPEN: OFFERED},
    "withdraw": {OFFERED: OPEN},
    "time_out": {OFFERED: OPEN},
    "expire": {OPEN: CANCELLED, OFFERED: CANCELLED},
    "lose_worker": {OFFERED: OPEN, ACCEPTED: OPEN},
}
"""For each cause, the state that it leads to from each state in which it can happen."""
EVENTS = ("accept", "start", "complete", "decline", "cancel")


def check_event(event: object) -> None:
    if not isinstance(event, str) or event not in EVENTS:
        raise StageError("bad_event", unknown("event", event, EVENTS))


def state_after(event: str, task: Id, state: str, holder: Id | None, sender: Id | None) -> str:
    """Return the state to which an event leads, or refuse the event.

    `holder` is the worker that the task is with, and `sender` the one that the event names.
    """
    if event != "cancel":
        if sender is None and state in MOVABLE:
            raise StageError("bad_event", f"{event} must name the worker, since an offer can move")
        if state in (OPEN, CANCELLED) or sender not in (None, holder):
            now = state if state in (OPEN, *ENDED) else f"with another worker than {show(sender)}"
            raise stale_offer(event, task, now)
    if state not in TRANSITIONS[event]:
        advice = "; send start first" if event == "complete" else ""
        raise StageError("bad_event", f"cannot {event} task {show(task)}: it is {state}{advice}")
    return TRANSITIONS[event][state]


def stale_offer(event: str, task: Id, now: str) -> StageError:
    return StageError("stale_offer", f"too late to {event} task {show(task)}: it is {now}")
