"""Say why a task waits, and who else could take it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.dispatch.costs import PairCosts
from streaming_mpm.dispatch.lifecycle import MOVABLE, OPEN
from streaming_mpm.dispatch.records import Task
from streaming_mpm.dispatch.schedule import Schedule
from streaming_mpm.model.arrays import Ints
from streaming_mpm.model.errors import show
from streaming_mpm.model.ids import Id

REASONS = {
    "other_space": "Its position is of another kind than the workers'.",
    "no_workers": "There are no workers.",
    "other_map": "No worker is on its map. It must name its map if the workers are on several.",
    "no_skill": "No worker has all the skills that it needs.",
    "off_shift": "All who could do it are unavailable, or off shift before they could start it.",
    "declined": "All who could do it have declined it.",
    "too_far": "All who could do it are too far away, or have no road to it.",
    "busy": "All who could do it are busy with other tasks.",
    "next_tick": "A worker is free for it, and the next tick will decide.",
    "expired": "It is cancelled, since nobody accepted it before its expires_at.",
}
"""Why a task is open, or has ended by itself. The first that holds is given."""
_MOST_CANDIDATES = 5
_FIRST_LOOK = 16
"""So many workers are tried for each waiting task before all are. One who could do it is enough."""


class Candidate(NamedTuple):
    """A worker who could take a task, what that pair would cost, and when it could start."""

    worker: Id
    cost: float
    arrive_at: float | None


class Why(NamedTuple):
    """Where a task stands, as `Dispatcher.why` gives it.

    Attributes
    ----------
    state : str
    reason : str or None
        For an open task: "no_workers", "no_skill", "off_shift", "declined", "too_far", "busy",
        "other_map", "other_space" or "next_tick". For a task that its `expires_at` has cancelled:
        "expired".
    message : str
        The same as a sentence, for any state.
    candidates : list of Candidate
        For an open or offered task, up to five other workers who could take it, cheapest first.
        Each has `worker`, `cost` and `arrive_at`.
    worker : str or int or None
        Who has it.
    cost : float or None
        What an offer costs with that worker, to compare with the candidates.
    """

    state: str
    reason: str | None
    message: str
    candidates: list[Candidate]
    worker: Id | None = None
    cost: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return self._asdict() | {"candidates": [other._asdict() for other in self.candidates]}


def explain(schedule: Schedule, task: Task) -> Why:
    fleet = schedule.fleet
    whose = "" if task.worker is None else f", with worker {show(task.worker)}"
    why = Why(task.state, None, f"It is {task.state}{whose}.", [], task.worker)
    if task.state not in MOVABLE:
        return why._replace(reason=task.reason, message=REASONS.get(task.reason or "", why.message))
    listed = _candidates(schedule, task) if fleet.in_space([task]) else []
    others = [other for other in listed if other.worker != task.worker][:_MOST_CANDIDATES]
    if task.state != OPEN:
        cost = next((other.cost for other in listed if other.worker == task.worker), None)
        return why._replace(candidates=others, cost=cost)
    is_free = any(c.worker not in fleet.offered and c.worker not in fleet.held for c in listed)
    reason = "next_tick" if is_free else _reasons(schedule, [task])[task.id]
    return why._replace(reason=reason, message=REASONS[reason], candidates=others)


def _candidates(schedule: Schedule, task: Task) -> list[Candidate]:
    """Return all who could take a task, cheapest first, at the costs that a tick would use."""
    workers = schedule.candidates()
    costs = PairCosts(schedule, workers, [task])
    rows, col = np.arange(len(workers)), np.zeros(1, np.int64)
    column = costs.at(rows, col)
    arrivals = np.maximum(costs.free.free_at + costs.drives(rows, col), task.ready_at)
    timed = schedule.settings.timed
    return [
        Candidate(workers[row].id, float(column[row]), float(arrivals[row]) if timed else None)
        for row in np.argsort(column, kind="stable")[: np.isfinite(column).sum()].tolist()
    ]


def note_reasons(schedule: Schedule) -> None:
    """Give each task that a tick has left open its reason."""
    fleet = schedule.fleet
    waiting = [task for task in fleet.live.values() if task.state == OPEN]
    reasons = _reasons(schedule, waiting) if waiting else {}
    for task in waiting:
        if task.reason != reasons[task.id]:
            task.reason = reasons[task.id]
            fleet.touch(task, save=False)


def _reasons(schedule: Schedule, waiting: Sequence[Task]) -> dict[Id, str]:
    fleet = schedule.fleet
    reasons = {task.id: "other_space" for task in waiting}
    tasks = fleet.in_space(waiting)
    on_hand: dict[str | None, set[frozenset[str]]] = {}
    for worker in fleet.in_space(fleet.workers.values()):
        on_hand.setdefault(worker.map, set()).add(worker.skills)
    if not on_hand:
        return reasons | {
            task.id: "other_space" if fleet.workers else "no_workers" for task in tasks
        }
    costs = PairCosts(schedule, schedule.on_duty(), tasks)
    for rows, cols in costs.skill_groups():
        needed, offered = tasks[cols[0]].skills, on_hand.get(costs.task_maps[cols[0]])
        if len(rows):
            found = _reasons_among(costs, rows, cols)
        elif offered is None:
            found = ["other_map"] * len(cols)
        else:
            found = ["off_shift" if any(map(needed.issubset, offered)) else "no_skill"] * len(cols)
        reasons |= {tasks[col].id: reason for col, reason in zip(cols.tolist(), found, strict=True)}
    return reasons


def _reasons_among(costs: PairCosts, rows: Ints, cols: Ints) -> list[str]:
    """Give the reasons of tasks for which all these workers have the skills, and are on duty."""
    reasons = np.full(len(cols), "busy", object)
    is_possible = np.isfinite(costs.at(rows[:_FIRST_LOOK, None], cols[None, :])).any(axis=0)
    if len(unsure := np.flatnonzero(~is_possible)):
        possible, too_far, too_late = costs.look_nearby(rows, cols[unsure])
        reasons[unsure[too_late]] = "off_shift"
        reasons[unsure[too_far]] = "too_far"
        for k in unsure[~(possible | too_far | too_late)]:
            reasons[k] = _reason_by_trying_all(costs, rows, cols[k : k + 1])
    return list(reasons)


def _reason_by_trying_all(costs: PairCosts, rows: Ints, col: Ints) -> str:
    near, declined = rows[np.isfinite(costs.drives(rows, col))], costs.tasks[col[0]].declined
    if not len(near):
        return "too_far"
    if np.isfinite(costs.at(near, col)).any():
        return "busy"
    has_declined = declined and any(costs.workers[row].id in declined for row in near)
    return "declined" if has_declined else "off_shift"
