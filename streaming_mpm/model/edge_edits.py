"""Change a few edges of a large graph in time that follows the rows touched."""

from dataclasses import dataclass

import numpy as np

from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints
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
    order = np.argsort(edits.rows * shape[1] + edits.cols)
    rows, cols, costs = edits.rows[order], edits.cols[order], edits.costs[order]
    is_first = np.diff(rows, prepend=NONE) != 0
    touched, which = rows[is_first], np.cumsum(is_first) - 1
    graph, pool = _with_room(graph, touched, len(rows), shape)
    old = graph.edges_of(touched)
    new = _merged(old, Edges(which, cols, costs), removes[order], shape[1])
    begin, pool.used = pool.used, pool.used + len(new.rows)
    pool.cols[begin : pool.used], pool.costs[begin : pool.used] = new.cols, new.costs
    bounds = begin + np.append(0, np.cumsum(np.bincount(new.rows, minlength=len(touched))))
    graph.start[touched], graph.stop[touched] = bounds[:-1], bounds[1:]
    held = pool.cols[: pool.used], pool.costs[: pool.used]
    result = EdgeGraph(graph.start, graph.stop, *held, shape[1], graph.two_sided)
    result.notes.pool = pool
    return result


def _merged(old: Edges, edits: Edges, removes: Flags, width: int) -> Edges:
    """Both are sorted. May change `old`."""
    keys, wanted = np.append(old.rows * width + old.cols, NONE), edits.rows * width + edits.cols
    at = np.searchsorted(keys[:-1], wanted)
    is_there = keys[at] == wanted
    old.costs[at[is_there]] = edits.costs[is_there]
    joins, gone = ~is_there & ~removes, at[is_there & removes]
    if not joins.any() and not len(gone):
        return old
    places = at[joins] - np.searchsorted(gone, at[joins])
    columns = zip(old, edits, strict=True)
    return Edges._make(
        np.insert(np.delete(held, gone), places, new[joins]) for held, new in columns
    )


def _with_room(
    graph: EdgeGraph, touched: Ints, edits: int, shape: tuple[int, int]
) -> tuple[EdgeGraph, Pool]:
    """The graph with bounds of its own, in a pool that can take the edited rows.

    A full pool is copied, without its dead rows, into one with room for many more edits.
    """
    start, stop = np.zeros(shape[0], np.int64), np.zeros(shape[0], np.int64)
    height, pool = graph.shape[0], graph.notes.pool
    start[:height], stop[:height] = graph.start, graph.stop
    needed = edits + int((stop[touched] - start[touched]).sum())
    if pool is None or pool.used + needed > len(pool.cols):
        _, cols, costs = graph.edges()
        room = len(cols) + len(cols) // _SPARE_FRACTION + needed + _SPARE_AT_LEAST
        pool = Pool(np.empty(room, np.int64), np.empty(room), len(cols))
        pool.cols[: pool.used], pool.costs[: pool.used] = cols, costs
        count = stop - start
        stop = np.cumsum(count)
        start = stop - count
    return EdgeGraph(start, stop, pool.cols, pool.costs, shape[1], graph.two_sided), pool
