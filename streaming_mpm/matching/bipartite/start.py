"""Where a solve starts: from nothing, or from the state of the last one."""

import numpy as np

from streaming_mpm.matching.bipartite.changes import Changes, moved, moved_mates
from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Request, Start, State
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph

_DRIFT = 16


def cold_side(request: Request) -> Side:
    """No pairs. Vertices of the larger side, or all under a `gain`, start at their ceiling."""
    height, width = request.graph.shape
    side = _side(np.full(height, NONE), np.zeros(height), np.zeros(width), np.inf, np.inf)
    if request.gain is not None:
        side.row_ceiling[:] = request.gain
    if request.gain is not None or height < width:
        side.col_ceiling[:] = 0
    elif height > width:
        side.row_ceiling[:] = 0
    elif isinstance(request.graph, MatrixGraph):
        minima = request.graph.matrix.min(axis=0)
        np.copyto(side.v, minima, where=np.isfinite(minima))
    return side


def warm_side(request: Request, start: Start, changes: Changes) -> Side | None:
    """The old pairs and duals at their new positions; None if too few of the vertices stayed."""
    height, width = request.graph.shape
    state = start.state
    mate = moved_mates(state["mate"], start, height)
    u = moved(state["u"], start.row_moves, height, -np.inf)
    v = moved(state["v"], start.col_moves, width, np.nan)
    if len(changes.cols):
        mate[np.isin(mate, changes.cols)] = NONE
        u[changes.rows], v[changes.cols] = -np.inf, np.nan
    if start.row_moves is not None or start.col_moves is not None or len(changes.cols):
        if 4 * np.count_nonzero(mate != NONE) < min(height, width):
            return None
        _price_new_columns(request.graph, u, v)
    side = _side(mate, u, v, *_ceilings(request, state, u, v))
    if request.gain is not None:
        np.minimum(v, 0, out=v)
    return side


def state_of(side: Side, scale: float, centre: bool) -> State:
    """With `centre`, first moves the duals, as a whole, back to 0, so that they cannot drift."""
    row_level = side.row_ceiling[0] if side.mate.min() == NONE else np.inf
    col_level = side.col_ceiling[0] if side.owner.min() == NONE else np.inf
    shift = col_level if col_level < np.inf else -row_level
    if shift == -np.inf:
        shift = side.v[0] if abs(side.v[0]) > _DRIFT * scale else 0.0
    if centre and shift:
        with np.errstate(over="ignore"):
            side.u[:] += shift
            side.v[:] -= shift
            row_level, col_level = row_level + shift, col_level - shift
    levels = np.array([row_level, col_level, scale])
    return {"mate": side.mate, "u": side.u, "v": side.v, "levels": levels}


def _side(mate: Ints, u: Floats, v: Floats, row_level: float | Floats, col_level: float) -> Side:
    owner = np.full(len(v) + 1, NONE)
    owner[mate] = np.arange(len(mate))
    return Side(mate, owner[:-1], u, v, np.full(len(u), row_level), np.full(len(v), col_level))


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
        turned = transposed(graph)
        if isinstance(turned, EdgeGraph):
            turned = EdgeGraph(
                turned.start[new], turned.stop[new], turned.cols, turned.costs, len(u)
            )
        else:
            turned = turned.take(new, np.arange(len(u)))
        cols, costs, _ = cheapest(turned, u, 1)
        prices = np.where(cols == NONE, np.inf, costs)[:, 0] - u[cols[:, 0]]
    highest = np.nanmax(v)
    v[new] = np.where(np.isfinite(prices), np.minimum(prices, highest), highest)
