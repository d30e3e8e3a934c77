"""Start a solve from nothing or from the state of the last one, and make the state for the next."""

from math import inf

import numpy as np

from streaming_mpm.matching.compiled import hot_kernel
from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Request, Start, State
from streaming_mpm.matching.primal_dual.changes import Changes
from streaming_mpm.matching.primal_dual.iterate import PlainPrimalDual, PrimalDual
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs, plain_map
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
        levels = 0.0 if n_rows > n_cols else inf, 0.0 if n_rows < n_cols else inf
    mate, owner = np.full(n_rows, NONE), np.full(n_cols, NONE)
    caps = map(_caps, levels, (request.row_gains, request.col_gains))
    current = PrimalDual(mate, owner, np.zeros(n_rows), np.zeros(n_cols), *caps)
    for duals, gains in (current.u, request.row_gains), (current.v, request.col_gains):
        if gains is not None and (levels[0] < inf or levels[1] < inf):
            duals += gains
    most_are_matched = request.gain is not None and n_cols <= _FEW_SPARE * n_rows
    if most_are_matched and isinstance(request.graph, MatrixGraph) and n_cols:
        current.v[:] = current.v.min()  # At their caps, all rows would want the same columns.
    if levels[1] == inf and n_rows == n_cols > 0 and isinstance(request.graph, MatrixGraph):
        minima = request.graph.matrix.min(axis=0)
        np.copyto(current.v, minima, where=np.isfinite(minima))
    return current


def warm_start(request: Request, start: Start, changes: Changes | None) -> PlainPrimalDual | None:
    """Start with the old pairs and duals at their new positions.

    Returns None if fewer than a quarter of the possible pairs are left, which is too few to help.
    """
    state, (n_rows, n_cols) = start.state, request.graph.shape
    has_new_costs = changes is not None and len(changes.cols) > 0
    if start.row_map is start.col_map is None and "_owner" in state and not has_new_costs:
        mate, owner = state["mate"].copy(), state["_owner"].copy()
        u, v = state["u"].copy(), state["v"].copy()
    else:
        mate, owner = np.empty(n_rows, np.int64), np.empty(n_cols, np.int64)
        u, v = np.empty(n_rows), np.empty(n_cols)
        row_map, col_map = plain_map(start.row_map), plain_map(start.col_map)
        old = state["mate"], state["u"], state["v"]
        count = _carry_over(old, row_map, col_map, (mate, owner, u, v))
        if changes is not None and has_new_costs:
            rows = owner[changes.cols]
            count -= int(np.count_nonzero(rows != NONE))
            mate[rows[rows != NONE]] = owner[changes.cols] = NONE
            u[changes.rows], v[changes.cols] = -inf, np.nan
        is_moved = has_new_costs or start.row_map is not None or start.col_map is not None
        if is_moved and 4 * count < min(n_rows, n_cols):
            return None
        if has_new_costs or start.col_map is not None:
            _price_new_columns(request.graph, u, v)
    row_level, level = (request.gain, 0.0) if request.gain is not None else _levels(state, u, v)
    gains = request.col_gains
    if level < inf and (changes is None or request.gain is not None):
        np.minimum(v, level if gains is None else level + gains, out=v)
    return mate, owner, u, v, _caps(row_level, request.row_gains), _caps(level, gains)


@hot_kernel
def _carry_over(
    old: tuple[Ints, Floats, Floats],
    row_map: Ints,
    col_map: Ints,
    new: tuple[Ints, Ints, Floats, Floats],
) -> int:
    """Write the mates, owners and duals at their new positions, and count the pairs that are left.

    An empty map moves nothing. A new row's dual is −inf, and a new column's price NaN.
    """
    (old_mate, old_u, old_v), (mate, owner, u, v), count = old, new, 0
    for row in range(len(u)):
        mate[row], u[row] = NONE, -inf
    for col in range(len(v)):
        owner[col], v[col] = NONE, np.nan
    for was in range(len(old_v)):
        col = col_map[was] if len(col_map) else was
        if col != NONE:
            v[col] = old_v[was]
    for was in range(len(old_u)):
        row, col = row_map[was] if len(row_map) else was, old_mate[was]
        col = col_map[col] if len(col_map) and col != NONE else col
        if row != NONE:
            mate[row], u[row] = col, old_u[was]
            if col != NONE:
                owner[col], count = row, count + 1
    return count


def state_of(current: PlainPrimalDual, pairs: Pairs, scale: float, centre: bool) -> State:
    """Return the state that the next solve starts from. Its keys are part of the stored format.

    "levels" holds the levels of both sides' dual caps, and `scale`, the mean size of a chosen
    cost. With `centre`, the duals are first shifted back towards 0 in place, so that they cannot
    drift without limit over many stages.
    """
    (mate, owner, u, v, row_caps, col_caps), rows, cols = current, pairs.rows, pairs.cols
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
    return {
        "mate": mate,
        "u": u,
        "v": v,
        "levels": levels,
        "_owner": owner,
        "_rows": rows,
        "_cols": cols,
    }


def _caps(level: float, gains: Floats | None) -> Floats:
    """Return one side's dual caps, as `PrimalDual` holds them."""
    caps = np.empty(1 if gains is None else 1 + len(gains))
    caps[0] = level
    if gains is not None:
        caps[1:] = gains
    return caps


def _levels(state: State, u: Floats, v: Floats) -> tuple[float, float]:
    """Return the levels of the rows' and of the columns' dual caps, for the stage's new shape."""
    row_cap, col_cap, _ = state["levels"].tolist()
    if row_cap < inf and col_cap < inf:
        return row_cap, col_cap
    if len(u) > len(v):
        return (row_cap if row_cap < inf else state["u"].max()), inf
    if len(u) < len(v):
        return inf, (col_cap if col_cap < inf else v.max())
    return inf, inf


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
        prices = np.where(cols == NONE, inf, costs)[:, 0] - u[cols[:, 0]]
    highest = np.fmax.reduce(v)
    v[new] = np.where(np.isfinite(prices), np.minimum(prices, highest), highest)
