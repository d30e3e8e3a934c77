"""Where a solve starts: from nothing, or from the state of the last one."""

import numpy as np

from streaming_mpm.matching.bipartite.changes import Changes, among, remapped_mates
from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Request, Start, State
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs, remapped
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph

_DRIFT = 16


def cold_side(request: Request) -> Side:
    """No pairs. Vertices of the larger side, or all under a `gain`, start at their ceiling."""
    n_rows, n_cols = request.graph.shape
    if request.gain is not None:
        ceilings = request.gain, 0.0
    else:
        ceilings = 0.0 if n_rows > n_cols else np.inf, 0.0 if n_rows < n_cols else np.inf
    side = _side(
        np.full(n_rows, NONE), np.full(n_cols, NONE), np.zeros(n_rows), np.zeros(n_cols), *ceilings
    )
    if ceilings[1] == np.inf and n_rows == n_cols and isinstance(request.graph, MatrixGraph):
        minima = request.graph.matrix.min(axis=0)
        np.copyto(side.v, minima, where=np.isfinite(minima))
    return side


def warm_side(request: Request, start: Start, changes: Changes | None) -> Side | None:
    """The old pairs and duals at their new positions; None if too few of the vertices stayed."""
    n_rows, n_cols = request.graph.shape
    state = start.state
    mate = remapped_mates(state["mate"], start, n_rows).copy()
    u = remapped(state["u"], start.row_map, n_rows, -np.inf)
    v = remapped(state["v"], start.col_map, n_cols, np.nan)
    has_moved = start.row_map is not None or start.col_map is not None
    if changes is not None and len(changes.cols):
        mate[among(changes.cols, n_cols)[mate]], has_moved = NONE, True
        u[changes.rows], v[changes.cols] = -np.inf, np.nan
    if has_moved:
        if 4 * np.count_nonzero(mate != NONE) < min(n_rows, n_cols):
            return None
        _price_new_columns(request.graph, u, v)
    owner = _owners(mate, n_cols) if has_moved or "_owner" not in state else state["_owner"].copy()
    side = _side(mate, owner, u, v, *_ceilings(request, state, u, v))
    if request.gain is not None:
        np.minimum(v, 0, out=v)
    return side


def state_of(side: Side, pairs: Pairs, scale: float, centre: bool) -> State:
    """With `centre`, first moves the duals, as a whole, back to 0, so that they cannot drift."""
    row_level = side.row_ceiling[0] if pairs.size < len(side.u) else np.inf
    col_level = side.col_ceiling[0] if pairs.size < len(side.v) else np.inf
    shift = col_level if col_level < np.inf else -row_level
    if shift == -np.inf:
        shift = side.v[0] if abs(side.v[0]) > _DRIFT * scale else 0.0
    if centre and shift:
        with np.errstate(over="ignore"):
            side.u[:] += shift
            side.v[:] -= shift
            row_level, col_level = row_level + shift, col_level - shift
    levels = np.array([row_level, col_level, scale])
    known = {"_owner": side.owner, "_rows": pairs.rows, "_cols": pairs.cols}
    return {"mate": side.mate, "u": side.u, "v": side.v, "levels": levels, **known}


def _owners(mate: Ints, n_cols: int) -> Ints:
    owner = np.full(n_cols + 1, NONE)
    owner[mate] = np.arange(len(mate))
    return owner[:-1]


def _side(
    mate: Ints, owner: Ints, u: Floats, v: Floats, row_level: float | Floats, col_level: float
) -> Side:
    return Side(
        mate,
        owner,
        u,
        v,
        np.array(row_level, np.float64, ndmin=1),
        np.array([col_level], np.float64),
    )


def _ceilings(request: Request, state: State, u: Floats, v: Floats) -> tuple[float | Floats, float]:
    if request.gain is not None:
        return request.gain, 0.0
    row_level, col_level, _ = state["levels"].tolist()
    if row_level < np.inf and col_level < np.inf:
        return row_level, col_level
    if len(u) > len(v):
        return (row_level if row_level < np.inf else state["u"].max()), np.inf
    if len(u) < len(v):
        return np.inf, (col_level if col_level < np.inf else v.max())
    return np.inf, np.inf


def _price_new_columns(graph: Graph, u: Floats, v: Floats) -> None:
    """Give each column whose price is NaN the highest one that disturbs no row that stayed."""
    new = np.flatnonzero(np.isnan(v))
    if not len(new):
        return
    if isinstance(graph, MatrixGraph):
        with np.errstate(over="ignore", invalid="ignore"):
            prices = (graph.matrix[:, new] - u[:, None]).min(axis=0)
    else:
        transpose = transposed(graph)
        if isinstance(transpose, EdgeGraph):
            transpose = EdgeGraph(
                transpose.start[new], transpose.stop[new], transpose.cols, transpose.costs, len(u)
            )
        else:
            transpose = transpose.take(new, np.arange(len(u)))
        cols, costs, _ = cheapest(transpose, u, 1)
        prices = np.where(cols == NONE, np.inf, costs)[:, 0] - u[cols[:, 0]]
    highest = np.nanmax(v)
    v[new] = np.where(np.isfinite(prices), np.minimum(prices, highest), highest)
