"""Start a solve from nothing or from the state of the last one, and make the state for the next."""

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Request, Start, State
from streaming_mpm.matching.primal_dual.changes import Changes, membership, remapped_mates
from streaming_mpm.matching.primal_dual.iterate import PrimalDual
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs, remapped
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph

_DRIFT = 16
"""Duals are shifted back to 0 once they are this many mean costs away. A lower value spends a pass
over the duals more often, and a higher one loses more bits of precision.
"""
_FEW_SPARE = 1.25
"""With up to this many columns for each row, columns with gains of their own start at one price.
Each that is then left free needs a search, which on a dispatcher's stages costs more beyond this.
"""


def cold_start(request: Request) -> PrimalDual:
    """Start with no pairs. The larger side, or under a gain the columns, start at their cap."""
    n_rows, n_cols = request.graph.shape
    if request.gain is not None:
        levels = request.gain, 0.0
    else:
        levels = 0.0 if n_rows > n_cols else np.inf, 0.0 if n_rows < n_cols else np.inf
    mate, owner = np.full(n_rows, NONE), np.full(n_cols, NONE)
    current = PrimalDual(mate, owner, np.zeros(n_rows), np.zeros(n_cols), *_caps(request, levels))
    for duals, gains in (current.u, request.row_gains), (current.v, request.col_gains):
        if gains is not None and (levels[0] < np.inf or levels[1] < np.inf):
            duals += gains
    most_are_matched = request.gain is not None and n_cols <= _FEW_SPARE * n_rows
    if most_are_matched and isinstance(request.graph, MatrixGraph) and n_cols:
        current.v[:] = current.v.min()  # At their caps, all rows would want the same columns.
    if levels[1] == np.inf and n_rows == n_cols > 0 and isinstance(request.graph, MatrixGraph):
        minima = request.graph.matrix.min(axis=0)
        np.copyto(current.v, minima, where=np.isfinite(minima))
    return current


def warm_start(request: Request, start: Start, changes: Changes | None) -> PrimalDual | None:
    """Start with the old pairs and duals at their new positions.

    Returns None if fewer than a quarter of the possible pairs are left, which is too few to help.
    """
    n_rows, n_cols = request.graph.shape
    state = start.state
    mate = remapped_mates(state["mate"], start, n_rows).copy()
    u = remapped(state["u"], start.row_map, n_rows, -np.inf)
    v = remapped(state["v"], start.col_map, n_cols, np.nan)
    is_remapped = start.row_map is not None or start.col_map is not None
    if changes is not None and len(changes.cols):
        mate[membership(changes.cols, n_cols)[mate]], is_remapped = NONE, True
        u[changes.rows], v[changes.cols] = -np.inf, np.nan
    if is_remapped:
        if 4 * np.count_nonzero(mate != NONE) < min(n_rows, n_cols):
            return None
        _price_new_columns(request.graph, u, v)
    has_owners = "_owner" in state and not is_remapped
    owner = state["_owner"].copy() if has_owners else _owners(mate, n_cols)
    current = PrimalDual(mate, owner, u, v, *_caps(request, _levels(request, state, u, v)))
    level, gains = current.col_cap[0], request.col_gains
    if (changes is None and level < np.inf) or request.gain is not None:
        np.minimum(v, level if gains is None else level + gains, out=v)
    return current


def state_of(current: PrimalDual, pairs: Pairs, scale: float, centre: bool) -> State:
    """Return the state that the next solve starts from. Its keys are part of the stored format.

    "levels" holds the levels of both sides' dual caps, and `scale`, the mean size of a chosen
    cost. With `centre`, the duals are first shifted back towards 0 in place, so that they cannot
    drift without limit over many stages.
    """
    row_cap = current.row_cap[0] if pairs.size < len(current.u) else np.inf
    col_cap = current.col_cap[0] if pairs.size < len(current.v) else np.inf
    shift = col_cap if col_cap < np.inf else -row_cap
    if shift == -np.inf:
        shift = current.v[0] if abs(current.v[0]) > _DRIFT * scale else 0.0
    if centre and shift:
        with np.errstate(over="ignore"):
            current.u[:] += shift
            current.v[:] -= shift
            row_cap, col_cap = row_cap + shift, col_cap - shift
    levels = np.array([row_cap, col_cap, scale])
    known = {"_owner": current.owner, "_rows": pairs.rows, "_cols": pairs.cols}
    return {"mate": current.mate, "u": current.u, "v": current.v, "levels": levels, **known}


def _owners(mate: Ints, n_cols: int) -> Ints:
    owner = np.full(n_cols + 1, NONE)
    owner[mate] = np.arange(len(mate))
    return owner[:-1]


def _caps(request: Request, levels: tuple[float, float]) -> list[Floats]:
    """Return the dual caps of the rows and of the columns, as `PrimalDual` holds them."""
    return [
        np.array([level], np.float64) if gains is None else np.concatenate(([level], gains))
        for level, gains in zip(levels, (request.row_gains, request.col_gains), strict=True)
    ]


def _levels(request: Request, state: State, u: Floats, v: Floats) -> tuple[float, float]:
    """Return the levels of the rows' and of the columns' dual caps, for the stage's new shape."""
    if request.gain is not None:
        return request.gain, 0.0
    row_cap, col_cap, _ = state["levels"].tolist()
    if row_cap < np.inf and col_cap < np.inf:
        return row_cap, col_cap
    if len(u) > len(v):
        return (row_cap if row_cap < np.inf else state["u"].max()), np.inf
    if len(u) < len(v):
        return np.inf, (col_cap if col_cap < np.inf else v.max())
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
            first, stop = transpose.start[new], transpose.stop[new]
            transpose = EdgeGraph(first, stop, transpose.cols, transpose.costs, len(u))
        else:
            transpose = transpose.take(new, np.arange(len(u)))
        cols, costs, _ = cheapest(transpose, u, 1)
        prices = np.where(cols == NONE, np.inf, costs)[:, 0] - u[cols[:, 0]]
    highest = np.nanmax(v)
    v[new] = np.where(np.isfinite(prices), np.minimum(prices, highest), highest)
