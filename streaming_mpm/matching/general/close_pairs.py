"""The allowed pairs of a general graph, a block at a time, in plain NumPy, for the checker."""

from collections.abc import Callable, Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Flags, Floats, Ints
from streaming_mpm.model.graphs import EARTH_RADIUS_METRES, EdgeGraph, Edges, Graph, PointGraph

_BLOCK_POINTS = 64
_CELLS = 2**18
_MARGIN = 1e-9
"""Far more than floats can lose in a bound."""


class Relief(NamedTuple):
    """An amount to add to each pair's cost."""

    places: Ints
    amount: Callable[[Ints, Ints], Floats]
    """Of two vertices. No two whose places lie between theirs get less."""


def close_pairs(graph: Graph, reach: Floats, relief: Relief | None = None) -> Iterator[Edges]:
    """At least every allowed pair whose cost and relief are less than its ends' summed `reach`.

    Memory stays O(n) on points, where two blocks whose boxes are too far apart are skipped.
    """
    count = graph.shape[0]
    if isinstance(graph, EdgeGraph):
        yield graph.edges()
    elif isinstance(graph, PointGraph) and count > _BLOCK_POINTS:
        for rows, cols in _near_blocks(graph, reach, relief):
            yield from _between(graph, reach, rows, cols)
    else:
        yield from _between(graph, reach, np.arange(count), np.arange(count))


def _between(graph: Graph, reach: Floats, rows: Ints, cols: Ints) -> Iterator[Edges]:
    width = _CELLS // max(len(rows), 1) + 1
    for start in range(0, len(cols), width):
        some = cols[start : start + width]
        costs = graph.at(rows[:, None], some[None, :])
        i, j = np.nonzero(_may_be_below(costs, reach[rows, None], reach[None, some]))
        yield Edges(rows[i], some[j], costs[i, j])


def _may_be_below(costs: Floats, here: Floats, there: Floats) -> Flags:
    with np.errstate(over="ignore", invalid="ignore"):
        limit = here + _MARGIN * np.abs(here) + (there + _MARGIN * np.abs(there))
    return ~(costs >= limit) & (costs < np.inf)


def _near_blocks(
    graph: PointGraph, reach: Floats, relief: Relief | None
) -> Iterator[tuple[Ints, Ints]]:
    """Each block of points, with itself and the later blocks that may hold a close pair with it."""
    points = graph.embedded[0]
    blocks = _blocks(points)
    low = np.array([points[block].min(axis=0) for block in blocks])
    high = np.array([points[block].max(axis=0) for block in blocks])
    most = np.array([reach[block].max() for block in blocks])
    reliefs = _least_reliefs(blocks, relief) if relief else repeat(np.zeros(1))
    for k, (block, added) in enumerate(zip(blocks, reliefs, strict=False)):
        gaps = np.maximum(low[k:] - high[k], low[k] - high[k:]).clip(0)
        least = _length(graph, gaps) * (1 - _MARGIN)
        allowed = least <= graph.max_distance
        if graph.sign < 0:
            spans = np.maximum(high[k:] - low[k], high[k] - low[k:])
            least = -_length(graph, spans) * (1 + _MARGIN)
        near = k + np.flatnonzero(allowed & _may_be_below(least + added, most[k], most[k:]))
        if len(near):
            yield block, np.concatenate([blocks[other] for other in near])


def _least_reliefs(blocks: list[Ints], relief: Relief) -> Iterator[Floats]:
    """For each block, with itself and with each later one."""
    places = relief.places
    first = np.array([block[places[block].argmin()] for block in blocks])
    last = np.array([block[places[block].argmax()] for block in blocks])
    for k in range(len(blocks)):
        lowest = np.where(places[first[k:]] < places[first[k]], first[k:], first[k])
        highest = np.where(places[last[k:]] > places[last[k]], last[k:], last[k])
        yield relief.amount(lowest, highest)


def _blocks(points: Floats) -> list[Ints]:
    """Halve the points across their widest axis until the parts are small."""
    blocks, waiting = [], [np.arange(len(points))]
    while waiting:
        part = waiting.pop()
        if len(part) <= _BLOCK_POINTS:
            blocks.append(part)
            continue
        axis = np.argmax(np.ptp(points[part], axis=0))
        waiting += np.array_split(part[np.argsort(points[part, axis], kind="stable")], 2)
    return blocks


def _length(graph: PointGraph, gaps: Floats) -> Floats:
    length: Floats = np.linalg.norm(gaps, 1 if graph.distance == "manhattan" else 2, axis=1)
    if graph.distance == "haversine":
        return 2 * EARTH_RADIUS_METRES * np.arcsin(np.minimum(length / 2, 1))
    return length
