"""Change a few edges of a large graph in time that follows the rows touched."""

import numpy as np

from streaming_mpm.model.arrays import NONE, Ints
from streaming_mpm.model.graphs import EdgeGraph, Edges
from streaming_mpm.model.notes import Pool


def edited(graph: EdgeGraph, edits: Edges, shape: tuple[int, int]) -> EdgeGraph:
    """`graph`, grown to `shape`, with distinct sorted `edits` set; one at inf removes its edge."""
    is_first = np.ones(len(edits.rows), np.bool_)
    is_first[1:] = edits.rows[1:] != edits.rows[:-1]
    touched, which = edits.rows[is_first], is_first.cumsum() - 1
    grown = _with_room(graph, touched, len(edits.rows), shape)
    old = grown.edges_of(touched)
    new = _merged(old, Edges(which, edits.cols, edits.costs), shape[1])
    assert grown.notes.pool is not None
    begin = grown.notes.pool.append(new.cols, new.costs)
    bounds = begin + np.searchsorted(new.rows, np.arange(len(touched) + 1))
    grown.start[touched], grown.stop[touched] = bounds[:-1], bounds[1:]
    return _pooled(grown, grown.notes.pool, graph.size + len(new.rows) - len(old.rows))


def without_leavers(graph: EdgeGraph, row_map: Ints | None, col_map: Ints | None) -> EdgeGraph:
    """The vertices that stay keep their order. If columns leave, every edge is renumbered."""
    start, stop, pool = graph.start, graph.stop, graph.notes.pool
    if row_map is not None:
        start, stop = start[row_map != NONE], stop[row_map != NONE]
    kept = EdgeGraph(start, stop, graph.cols, graph.costs, graph.n_cols, graph.two_sided)
    if col_map is None:
        kept.notes.pool = pool
        return kept
    pool = Pool.holding(len(graph.cols))
    cols, costs = pool.cols[: pool.used], pool.costs[: pool.used]
    col_map.take(graph.cols, out=cols, mode="wrap")
    costs[:] = graph.costs
    n_cols = int(np.count_nonzero(col_map != NONE))
    kept = EdgeGraph(start.copy(), stop.copy(), cols, costs, n_cols, graph.two_sided)
    kept.notes.pool = pool
    _close_gaps(kept)
    return kept


def _close_gaps(graph: EdgeGraph) -> None:
    """In place, drop the edges whose column is NONE."""
    gaps = np.flatnonzero(graph.cols == NONE)
    rows = _rows_holding(graph, gaps)
    held = graph.edges_of(rows)
    which, cols, costs = (column[held.cols != NONE] for column in held)
    bounds = np.searchsorted(which, np.arange(len(rows) + 1))
    slots = np.arange(len(which)) + (graph.start[rows] - bounds[:-1])[which]
    graph.cols[gaps] = 0  # slots that no row holds are still renumbered
    graph.cols[slots], graph.costs[slots] = cols, costs
    graph.stop[rows] = graph.start[rows] + np.diff(bounds)


def _rows_holding(graph: EdgeGraph, slots: Ints) -> Ints:
    """`slots` ascend. Counts them by blocks first, which leaves few rows to search for."""
    before = np.append(0, np.bincount(slots >> 5, minlength=(len(graph.cols) >> 5) + 1).cumsum())
    rows = np.flatnonzero(before[(graph.stop >> 5) + 1] > before[graph.start >> 5])
    held: Ints = rows[slots.searchsorted(graph.stop[rows]) > slots.searchsorted(graph.start[rows])]
    return held


def _merged(old: Edges, edits: Edges, n_cols: int) -> Edges:
    """Both are sorted."""
    keys, wanted = old.rows * n_cols + old.cols, edits.rows * n_cols + edits.cols
    if not np.array_equal(keys, wanted):
        at = keys.searchsorted(wanted)
        stays = np.ones(len(keys), np.bool_)
        stays[at[np.append(keys, NONE)[at] == wanted]] = False
        order = np.concatenate([keys[stays], wanted]).argsort(kind="stable")
        columns = zip(old, edits, strict=True)
        edits = Edges._make(np.concatenate([held[stays], new])[order] for held, new in columns)
    allowed = edits.costs < np.inf
    return edits if allowed.all() else Edges._make(column[allowed] for column in edits)


def _with_room(graph: EdgeGraph, touched: Ints, edits: int, shape: tuple[int, int]) -> EdgeGraph:
    """The graph with bounds of its own, in a pool that can take the edited rows.

    A full pool is copied, without its dead rows, into one with room for many more edits.
    """
    empty, pool = np.zeros(shape[0] - graph.shape[0], np.int64), graph.notes.pool
    start, stop = np.concatenate([graph.start, empty]), np.concatenate([graph.stop, empty])
    needed = edits + int((stop[touched] - start[touched]).sum())
    if pool is None or pool.used + needed > len(pool.cols) or pool.used > 2 * graph.size + needed:
        pool = Pool.holding(graph.size, needed)
        cols, costs = graph.cols, graph.costs
        if len(cols) > graph.size:
            _, cols, costs = graph.edges()
            count = stop - start
            stop = np.cumsum(count)
            start = stop - count
        pool.cols[: pool.used], pool.costs[: pool.used] = cols, costs
    grown = EdgeGraph(start, stop, pool.cols, pool.costs, shape[1], graph.two_sided)
    grown.notes.pool = pool
    return grown


def _pooled(graph: EdgeGraph, pool: Pool, size: int) -> EdgeGraph:
    held = pool.cols[: pool.used], pool.costs[: pool.used]
    result = EdgeGraph(graph.start, graph.stop, *held, graph.n_cols, graph.two_sided)
    result.notes.pool, result.notes.size = pool, size
    return result
