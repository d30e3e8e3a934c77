"""The documents of the JSON API, as described in docs/dashboard.md."""

import time
from typing import Any

import numpy as np

from streaming_mpm.dispatch.dispatcher import Dispatcher
from streaming_mpm.dispatch.fleet import in_order
from streaming_mpm.dispatch.lifecycle import STARTED
from streaming_mpm.dispatch.reports import GEOGRAPHIC, Position
from streaming_mpm.dispatch.why import REASONS
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Pairing
from streaming_mpm.service.feed.batch import LastAnswer
from streaming_mpm.service.feed.fleet_figures import FleetFigures
from streaming_mpm.service.views import FeedView

_MAP_DIMENSIONS = 2


def summary(feed: FeedView) -> dict[str, Any]:
    state = feed.state
    return {
        "feed": feed.name,
        "stage": state.stage,
        "stages": state.totals.stages,
        "pairs": state.pairs,
        "unmatched": state.unmatched,
        "rejected": sum(state.rejected.values()),
        "queue_depth": feed.queue_depth,
        "tasks": state.fleet and dict(state.fleet.tasks),
        "dispatches": feed.settings.dispatch.timed,
    }


def details(feed: FeedView) -> dict[str, Any]:
    state = feed.state
    return summary(feed) | {
        "settings": feed.settings.to_dict(),
        "changes": state.totals.changes,
        "matching_cost": state.totals.matching_cost,
        "transition_cost": state.totals.transition_cost,
        "total": state.totals.total,
        "bound": state.bound,
        "window_fill": len(state.buffered),
        "refusals": state.refusals[::-1],
        "fleet": state.fleet and _fleet_figures(state.fleet),
    }


def _fleet_figures(figures: FleetFigures) -> dict[str, Any]:
    counts = {"workers": figures.workers, "moves": figures.moves, "dropped": figures.dropped}
    others = {"position_age": figures.position_age, "router": figures.router()}
    return figures.for_history() | counts | others


def fleet(dispatcher: Dispatcher) -> dict[str, Any]:
    """Give the workers, and the tasks that have not ended. An odd kind of position is left out."""
    workers, now = dispatcher.workers, time.time()
    tasks = {name: task for name, task in dispatcher.tasks.items() if task.ended_at is None}
    space = dispatcher.schedule().fleet.space

    def point(position: Position | None) -> tuple[float, ...] | None:
        return position.point[:_MAP_DIMENSIONS] if position and position.space == space else None

    return {
        "distance": "haversine" if space == GEOGRAPHIC else dispatcher.settings.distance,
        "reasons": REASONS,
        "workers": [
            {"id": worker.id, "point": point(worker.position), "available": worker.available}
            for worker in map(workers.__getitem__, in_order(workers))
        ],
        "tasks": [
            {
                "id": task.id,
                "point": point(task.position),
                "to": point(task.to),
                "state": task.state,
                "worker": task.worker,
                "reason": task.reason,
                "wait": 0.0 if task.state == STARTED else max(now - task.ready_at, 0.0),
            }
            for task in map(tasks.__getitem__, in_order(tasks))
        ],
    }


def picture(latest: LastAnswer) -> dict[str, Any]:
    """Give a matching by position, with ids as text because JavaScript rounds large integers."""
    matching, graph = latest
    pairing, previous = matching.pairing, matching.previous
    kept = pairing.pairs if previous is None else previous.on(pairing)
    return {
        "stage": matching.stage,
        "left": _as_text(pairing.left),
        "right": _as_text(pairing.right) if pairing.two_sided else None,
        "pairs": np.column_stack(pairing.pairs).tolist(),
        "changed": np.flatnonzero(~pairing.pairs.within(kept, len(pairing.right))).tolist(),
        "removed": [[str(left), str(right)] for left, right in matching.removed],
        "points": None if graph is None else _points(graph, pairing),
    }


def _as_text(ids: Ids) -> list[str]:
    return list(map(str, ids.values))


def _points(graph: PointGraph, pairing: Pairing) -> dict[str, Any]:
    return {
        "distance": graph.distance,
        "left": graph.row_points[:, :_MAP_DIMENSIONS].tolist(),
        "right": graph.col_points[:, :_MAP_DIMENSIONS].tolist() if graph.two_sided else None,
        "lengths": np.abs(graph.at(*pairing.pairs)).tolist(),
    }


def why(task: str, dispatcher: Dispatcher) -> dict[str, Any]:
    return dispatcher.why(task).to_dict()
