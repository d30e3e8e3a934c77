"""Start a solve from nothing or from the state of the last one, and make the state for the next."""

from math import inf

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Request, Start, State
from streaming_mpm.matching.primal_dual.changes import Changes, membership, remapped_mates
from streaming_mpm.matching.primal_dual.iterate import PrimalDual
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs, filled, remapped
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
    caps = map(_caps, levels, (request.row_gains, request.col_gains))
    current = PrimalDual(mate, owner, np.zeros(n_rows), np.zeros(n_cols), *caps)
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
    state, row_map, col_map = start
    has_new_costs = changes is not None and len(changes.cols) > 0
    if row_map is None and col_map is None and not has_new_costs:
        mate, u, v = state["mate"].copy(), state["u"].copy(), state["v"].copy()
        owner = state["_owner"].copy() if "_owner" in state else _owners(mate, len(v))
    else:
        mate, u, v = _moved(request.graph, start, changes if has_new_costs else None)
        if 4 * np.count_nonzero(mate != NONE) < min(len(u), len(v)):
            return None
        if has_new_costs or col_map is not None:
            _price_new_columns(request.graph, u, v)
        owner = _owners(mate, len(v))
    row_level, level = _levels(request, state, u, v)
    gains = request.col_gains
    if (changes is None and level < np.inf) or request.gain is not None:
        np.minimum(v, level if gains is None else level + gains, out=v)
    return PrimalDual(mate, owner, u, v, _caps(row_level, request.row_gains), _caps(level, gains))


def _moved(graph: Graph, start: Start, changes: Changes | None) -> tuple[Ints, Floats, Floats]:
    """Return the mates and duals at their new positions. A new or changed column's price is NaN."""
    (n_rows, n_cols), state = graph.shape, start.state
    mate = remapped_mates(state["mate"], start, n_rows).copy()
    u = remapped(state["u"], start.row_map, n_rows, -np.inf)
    v = remapped(state["v"], start.col_map, n_cols, np.nan)
    if changes is not None:
        mate[membership(changes.cols, n_cols)[mate]] = NONE
        u[changes.rows], v[changes.cols] = -np.inf, np.nan
    return mate, u, v


def state_of(current: PrimalDual, pairs: Pairs, scale: float, centre: bool) -> State:
    """Return the state that the next solve starts from. Its keys are part of the stored format.

    "levels" holds the levels of both sides' dual caps, and `scale`, the mean size of a chosen
    cost. With `centre`, the duals are first shifted back towards 0 in place, so that they cannot
    drift without limit over many stages.
    """
    (mate, owner, u, v, row_caps, col_caps), (rows, cols) = current, pairs
    row_cap = row_caps.item(0) if len(rows) < len(u) else inf
    col_cap = col_caps.item(0) if len(rows) < len(v) else inf
    shift = col_cap if col_cap < inf else -row_cap
    if shift == -inf:
        shift = v.item(0) if abs(v.item(0)) > _DRIFT * scale else 0.0
    if centre and shift:
        with np.errstate(over="ignore"):
            u += shift
            v -= shift
        row_cap, col_cap = row_cap + shift, col_cap - shift
    levels = np.array((row_cap, col_cap, scale))
    return dict(mate=mate, u=u, v=v, levels=levels, _owner=owner, _rows=rows, _cols=cols)  # noqa: C408


def _owners(mate: Ints, n_cols: int) -> Ints:
    owner = filled(n_cols + 1, NONE)
    owner[mate] = np.arange(len(mate))
    return owner[:-1]


def _caps(level: float, gains: Floats | None) -> Floats:
    """Return one side's dual caps, as `PrimalDual` holds them."""
    return np.array((float(level),)) if gains is None else np.concatenate(([level], gains))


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
    [new] = np.isnan(v).nonzero()
    if not len(new):
        return
    if isinstance(graph, MatrixGraph):
        with np.errstate(over="ignore", invalid="ignore"):
            prices = np.minimum.reduce(graph.matrix.T[new] - u, axis=1)
    else:
        transpose = transposed(graph)
        if isinstance(transpose, EdgeGraph):
            first, stop = transpose.start[new], transpose.stop[new]
            transpose = EdgeGraph(first, stop, transpose.cols, transpose.costs, len(u))
        else:
            transpose = transpose.take(new, np.arange(len(u)))
        cols, costs, _ = cheapest(transpose, u, 1)
        prices = np.where(cols == NONE, np.inf, costs)[:, 0] - u[cols[:, 0]]
    highest = np.fmax.reduce(v)
    v[new] = np.where(np.isfinite(prices), np.minimum(prices, highest), highest)
