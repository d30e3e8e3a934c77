"""The documents of the JSON API, as described in docs/dashboard.md."""

from typing import Any

import numpy as np

from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Pairing
from streaming_mpm.service.feed.batch import Latest
from streaming_mpm.service.pipeline.queues import FeedView

_MAP_DIMENSIONS = 2


def summary(feed: FeedView) -> dict[str, Any]:
    books = feed.books
    return {
        "feed": feed.name,
        "stage": books.stage,
        "stages": books.stages,
        "pairs": books.pairs,
        "unmatched": books.unmatched,
        "rejected": sum(books.rejected.values()),
        "queue_depth": feed.queue_depth,
    }


def details(feed: FeedView) -> dict[str, Any]:
    books = feed.books
    return summary(feed) | {
        "settings": feed.settings.to_dict(),
        "changes": books.changes,
        "matching_cost": books.matching_cost,
        "transition_cost": books.transition_cost,
        "total": books.total,
        "bound": books.bound,
        "window_fill": len(books.buffered),
        "refusals": books.refusals[::-1],
    }


def picture(latest: Latest) -> dict[str, Any]:
    """A matching by position. Ids are text, since JavaScript would round large integers."""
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
