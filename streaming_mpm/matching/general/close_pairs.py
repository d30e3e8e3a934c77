"""The allowed pairs of a general graph, a block at a time, in plain NumPy, for the checker."""

from collections.abc import Callable, Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Flags, Floats, Ints
from streaming_mpm.model.graphs import EARTH_RADIUS_METRES, EdgeGraph, Edges, Graph, PointGraph

_BLOCK_POINTS = 64
"""Points in a block. Smaller blocks skip more pairs, and take more calls to NumPy."""
_CELLS = 2**18
"""About how many costs are computed at once, which bounds the memory."""
_MARGIN = 1e-9
"""The relative margin on each bound, far more than rounding can lose."""


class BlossomTerm(NamedTuple):
    """What the duals of blossoms add to each pair's slack."""

    places: Ints
    amount: Callable[[Ints, Ints], Floats]
    """The amount for two vertices. It is no less for any two whose places lie between theirs."""


def close_pairs(graph: Graph, duals: Floats, term: BlossomTerm | None = None) -> Iterator[Edges]:
    """Yield at least every allowed pair whose cost plus `term` is below its ends' summed `duals`.

    Memory stays O(n) on points, where two blocks whose boxes are too far apart are skipped.
    """
    count = graph.shape[0]
    if isinstance(graph, EdgeGraph):
        yield graph.edges()
    elif isinstance(graph, PointGraph) and count > _BLOCK_POINTS:
        for rows, cols in _near_blocks(graph, duals, term):
            yield from _between(graph, duals, rows, cols)
    else:
        yield from _between(graph, duals, np.arange(count), np.arange(count))


def _between(graph: Graph, duals: Floats, rows: Ints, cols: Ints) -> Iterator[Edges]:
    width = _CELLS // max(len(rows), 1) + 1
    for start in range(0, len(cols), width):
        some = cols[start : start + width]
        costs = graph.at(rows[:, None], some[None, :])
        i, j = np.nonzero(_may_be_below(costs, duals[rows, None], duals[None, some]))
        yield Edges(rows[i], some[j], costs[i, j])


def _may_be_below(costs: Floats, here: Floats, there: Floats) -> Flags:
    with np.errstate(over="ignore", invalid="ignore"):
        limit = here + _MARGIN * np.abs(here) + (there + _MARGIN * np.abs(there))
    return ~(costs >= limit) & (costs < np.inf)


def _near_blocks(
    graph: PointGraph, duals: Floats, term: BlossomTerm | None
) -> Iterator[tuple[Ints, Ints]]:
    """Yield each block, with the points of it and of later blocks that may pair closely with it."""
    points = graph.embedded[0]
    blocks = _blocks(points)
    low = np.array([points[block].min(axis=0) for block in blocks])
    high = np.array([points[block].max(axis=0) for block in blocks])
    most = np.array([duals[block].max() for block in blocks])
    terms = _least_terms(blocks, term) if term else repeat(np.zeros(1))
    for k, (block, added) in enumerate(zip(blocks, terms, strict=False)):
        gaps = np.maximum(low[k:] - high[k], low[k] - high[k:]).clip(0)
        least = _length(graph, gaps) * (1 - _MARGIN)
        allowed = least <= graph.max_distance
        if graph.sign < 0:
            spans = np.maximum(high[k:] - low[k], high[k] - low[k:])
            least = -_length(graph, spans) * (1 + _MARGIN)
        near = k + np.flatnonzero(allowed & _may_be_below(least + added, most[k], most[k:]))
        if len(near):
            yield block, np.concatenate([blocks[other] for other in near])


def _least_terms(blocks: list[Ints], term: BlossomTerm) -> Iterator[Floats]:
    """Yield, for each block, the least term of a pair with itself and with each later block."""
    places = term.places
    first = np.array([block[places[block].argmin()] for block in blocks])
    last = np.array([block[places[block].argmax()] for block in blocks])
    for k in range(len(blocks)):
        lowest = np.where(places[first[k:]] < places[first[k]], first[k:], first[k])
        highest = np.where(places[last[k:]] > places[last[k]], last[k:], last[k])
        yield term.amount(lowest, highest)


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
