"""Change a few edges of a large graph in time that follows the rows touched."""

from dataclasses import dataclass

import numpy as np

from streaming_mpm.model.arrays import Flags, Floats, Ints
from streaming_mpm.model.graphs import EdgeGraph, Edges

_SPARE_FRACTION = 2
_SPARE_AT_LEAST = 64


@dataclass
class Pool:
    """Storage that successive graphs share. Only appended to, so older graphs stay whole."""

    cols: Ints
    costs: Floats
    used: int


def edited(graph: EdgeGraph, edits: Edges, removes: Flags, shape: tuple[int, int]) -> EdgeGraph:
    """`graph`, grown to `shape`, with distinct `edits` set or, where `removes`, taken out."""
    graph, pool = _with_room(graph, edits, shape)
    touched, which = np.unique(edits.rows, return_inverse=True)
    old = graph.edges_of(touched)
    rows, cols = np.concatenate([which, old.rows]), np.concatenate([edits.cols, old.cols])
    _, kept = np.unique(rows * shape[1] + cols, return_index=True)  # the first of each: an edit
    kept = kept[~np.append(removes, np.zeros(len(old.rows), np.bool_))[kept]]
    begin, pool.used = pool.used, pool.used + len(kept)
    pool.cols[begin : pool.used] = cols[kept]
    pool.costs[begin : pool.used] = np.concatenate([edits.costs, old.costs])[kept]
    bounds = begin + np.searchsorted(rows[kept], np.arange(len(touched) + 1))
    graph.start[touched], graph.stop[touched] = bounds[:-1], bounds[1:]
    held = pool.cols[: pool.used], pool.costs[: pool.used]
    result = EdgeGraph(graph.start, graph.stop, *held, shape[1], graph.two_sided)
    result.notes.pool = pool
    return result


def _with_room(graph: EdgeGraph, edits: Edges, shape: tuple[int, int]) -> tuple[EdgeGraph, Pool]:
    """The graph with bounds of its own, in a pool that can take the edited rows.

    A full pool is copied, without its dead rows, into one with room for many more edits.
    """
    start, stop = np.zeros(shape[0], np.int64), np.zeros(shape[0], np.int64)
    height, pool = graph.shape[0], graph.notes.pool
    start[:height], stop[:height] = graph.start, graph.stop
    touched = np.unique(edits.rows)
    needed = len(edits.rows) + int((stop[touched] - start[touched]).sum())
    if pool is None or pool.used + needed > len(pool.cols):
        _, cols, costs = graph.edges()
        room = len(cols) + len(cols) // _SPARE_FRACTION + needed + _SPARE_AT_LEAST
        pool = Pool(np.empty(room, np.int64), np.empty(room), len(cols))
        pool.cols[: pool.used], pool.costs[: pool.used] = cols, costs
        count = stop - start
        stop = np.cumsum(count)
        start = stop - count
    return EdgeGraph(start, stop, pool.cols, pool.costs, shape[1], graph.two_sided), pool
