"""Turn a fleet into a stage, and the stage's matching into offers."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streaming_mpm.dispatch import tuning
from streaming_mpm.dispatch.costs import PairCosts
from streaming_mpm.dispatch.fleet import Fleet, in_order
from streaming_mpm.dispatch.lifecycle import MOVABLE, OPEN
from streaming_mpm.dispatch.records import Task, Worker
from streaming_mpm.dispatch.schedule import Schedule
from streaming_mpm.dispatch.shortlist import shortlist
from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.graphs import Edges
from streaming_mpm.model.ids import Id
from streaming_mpm.model.settings import Settings


def stage_of(schedule: Schedule, engine: Settings) -> dict[str, Any]:
    """Return the stage message of the open and offered tasks, and of those who may take them."""
    fleet, settings = schedule.fleet, schedule.settings
    workers, tasks = schedule.candidates(), movable(fleet)
    if not settings.timed and _only_distance_matters(fleet, workers, tasks):
        geographic = any(device.position.geographic for device in (*workers[:1], *tasks[:1]))
        return {
            "distance": "haversine" if geographic else settings.distance,
            "max_distance": settings.max_distance,
            "workers": [worker.id for worker in workers],
            "worker_points": [worker.position.point for worker in workers],
            "tasks": [task.id for task in tasks],
            "task_points": [task.position.point for task in tasks],
        }
    costs = PairCosts(schedule, workers, tasks)
    return priced_stage(costs, engine, *_priced_pairs(costs, engine.maximise))


def priced_stage(
    costs: PairCosts, engine: Settings, stage: dict[str, Any], dearest: float
) -> dict[str, Any]:
    """Add to a stage's `costs` or `edges` its ids, its offers and the prices of waiting."""
    workers, tasks, prices = costs.workers, costs.tasks, costs.waiting_prices(dearest)
    if costs.schedule.settings.timed:
        stage["current"] = [[task.worker, task.id] for task in tasks if task.worker is not None]
        if engine.charge == "new_pairs":
            prices += engine.penalty  # Even a first offer pays the penalty then.
    stage |= {"workers": [worker.id for worker in workers], "tasks": [task.id for task in tasks]}
    stage["unmatched_costs"] = {"tasks": dict(zip(stage["tasks"], prices.tolist(), strict=True))}
    return stage


def _only_distance_matters(fleet: Fleet, workers: list[Worker], tasks: list[Task]) -> bool:
    maps = {worker.map for worker in workers}.union(fleet.maps_of(tasks))
    return len(maps) <= 1 and not any(t.skills or t.declined or t.priority for t in tasks)


def movable(fleet: Fleet) -> list[Task]:
    live = fleet.live
    return fleet.in_space(live[k] for k in in_order(live) if live[k].state in MOVABLE)


def _priced_pairs(costs: PairCosts, maximise: bool) -> tuple[dict[str, Any], float]:
    """Return a stage's `costs` or `edges`, and the cost of the dearest pair that is allowed."""
    if costs.shape[0] * costs.shape[1] <= tuning.MOST_CELLS:
        matrix = costs.matrix()
        dearest = _largest_finite(matrix)
        if maximise:
            matrix[matrix == np.inf] = -np.inf
        return {"costs": matrix}, dearest
    return listed(shortlist(costs, offers_of(costs)))


def offers_of(costs: PairCosts) -> Pairs:
    row_of = {worker.id: row for row, worker in enumerate(costs.workers)}
    offers = [(row_of[t.worker], col) for col, t in enumerate(costs.tasks) if t.worker in row_of]
    return Pairs(*np.array(offers, np.int64).reshape(-1, 2).T)


def listed(edges: Edges) -> tuple[dict[str, Any], float]:
    """Return these pairs as a stage's `edges`, and the cost of the dearest."""
    columns = dict(zip(("rows", "columns", "costs"), edges, strict=True))
    return {"edges": columns}, float(edges.costs.max(initial=0))


def _largest_finite(matrix: Floats) -> float:
    """Adding 2^52 to the bits of inf makes them negative, and keeps the order of costs ≥ 0."""
    bits, step = matrix.view(np.int64).ravel(), 2**15
    blocks = (bits[first : first + step] + 2**52 for first in range(0, len(bits), step))
    largest = max((int(block.max(initial=2**52)) for block in blocks), default=2**52)
    return float(np.int64(largest - 2**52).view(np.float64))


def make_offers(schedule: Schedule, pairs: Iterable[Sequence[Id]]) -> None:
    """Make these pairs the offers, leaving out any that input since their stage has ruled out."""
    fleet, now = schedule.fleet, schedule.now
    able = {worker.id: worker for worker in schedule.candidates()}
    on_offer = {task.id: task for task in movable(fleet)}
    maps = dict(zip(on_offer, fleet.maps_of(on_offer.values()), strict=True))
    chosen = {
        worker: on_offer[task]
        for worker, task in pairs
        if worker in able and task in on_offer and _suits(able[worker], on_offer[task], maps[task])
    }
    for worker, task in list(fleet.offered.items()):
        if chosen.get(worker) is not task:
            fleet.changes.moves += worker in able
            fleet.move(task, "withdraw", now)
    for worker, task in chosen.items():
        if task.state == OPEN:
            fleet.move(task, "offer", now, worker)
    schedule.set_times([*fleet.offered.values(), *fleet.held.values()])


def _suits(worker: Worker, task: Task, task_map: str | None) -> bool:
    return (
        task.skills <= worker.skills and task_map == worker.map and worker.id not in task.declined
    )
