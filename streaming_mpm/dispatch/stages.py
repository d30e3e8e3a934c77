"""Turn a fleet into a stage, and the stage's matching into offers."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streaming_mpm.dispatch.costs import PairCosts
from streaming_mpm.dispatch.fleet import Fleet, in_order
from streaming_mpm.dispatch.lifecycle import MOVABLE, OPEN
from streaming_mpm.dispatch.records import Task, Worker
from streaming_mpm.dispatch.schedule import Schedule
from streaming_mpm.model.ids import Id
from streaming_mpm.model.settings import Settings


def movable_tasks(fleet: Fleet) -> list[Task]:
    live = fleet.live
    return fleet.in_space(live[k] for k in in_order(live) if live[k].state in MOVABLE)


def candidate_workers(schedule: Schedule) -> list[Worker]:
    workers = schedule.fleet.workers
    return schedule.candidates(map(workers.__getitem__, in_order(workers)))


def stage_of(schedule: Schedule, engine: Settings | None) -> dict[str, Any]:
    """Return the stage message of the open and offered tasks, and of those who may take them."""
    fleet, settings = schedule.fleet, schedule.settings
    workers, tasks = candidate_workers(schedule), movable_tasks(fleet)
    ids: dict[str, Any] = {"workers": [w.id for w in workers], "tasks": [t.id for t in tasks]}
    if not settings.timed and not any(t.skills or t.declined or t.priority for t in tasks):
        geographic = any(device.position.geographic for device in (*workers[:1], *tasks[:1]))
        return {
            "distance": "haversine" if geographic else settings.distance,
            "max_distance": settings.max_distance,
            "workers": ids["workers"],
            "worker_points": [worker.position.point for worker in workers],
            "tasks": ids["tasks"],
            "task_points": [task.position.point for task in tasks],
        }
    costs = PairCosts(schedule, workers, tasks)
    current = [[task.worker, task.id] for task in tasks if task.worker is not None]
    matrix = costs.matrix()
    dearest = float(matrix.max(initial=0, where=matrix < np.inf))
    prices = costs.task_prices(dearest)
    if engine is not None and engine.charge == "new_pairs" and settings.timed:
        prices += engine.penalty  # Even a first offer pays the penalty then.
    unmatched = {
        "workers": _priced(ids["workers"], costs.worker_prices().tolist()),
        "tasks": _priced(ids["tasks"], prices.tolist()),
    }
    return ids | {"costs": matrix, "current": current, "unmatched_costs": unmatched}


def _priced(ids: Sequence[Id], prices: list[float]) -> list[tuple[Id, float]]:
    return [(name, price) for name, price in zip(ids, prices, strict=True) if price]


def make_offers(schedule: Schedule, pairs: Iterable[Sequence[Id]]) -> None:
    """Make these pairs the offers, leaving out any that input since their stage has ruled out."""
    fleet, now = schedule.fleet, schedule.now
    able = {worker.id: worker for worker in schedule.candidates(fleet.workers.values())}
    movable = {
        task.id: task for task in fleet.in_space(fleet.live.values()) if task.state in MOVABLE
    }
    chosen = {
        worker: movable[task]
        for worker, task in pairs
        if worker in able and task in movable and _suits(able[worker], movable[task])
    }
    for worker, task in list(fleet.offered.items()):
        if chosen.get(worker) is not task:
            fleet.changes.moves += worker in able
            fleet.move(task, "withdraw", now)
    for worker, task in chosen.items():
        if task.state == OPEN:
            fleet.move(task, "offer", now, worker)
    if schedule.settings.timed:
        schedule.set_times([*fleet.offered.values(), *fleet.held.values()])


def _suits(worker: Worker, task: Task) -> bool:
    return task.skills <= worker.skills and worker.id not in task.declined
