"""What a delta leaves as it was, and so need not be read again."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.interface import Request, Start, State
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints

Scalar = TypeVar("Scalar", bound=np.generic)


class Changes(NamedTuple):
    rows: Ints
    """Those whose duals may no longer be feasible."""
    cols: Ints
    """Those that must be priced again."""
    known_cols: Ints
    known_costs: Floats
    """For each row, a column (or NONE) whose cost need not be looked up. May be empty."""


def everything(height: int) -> Changes:
    return Changes(np.arange(height), NO_PAIRS.cols, NO_PAIRS.cols, np.empty(0))


def changes_since(request: Request, start: Start, bonus: float) -> Changes:
    """Beside the delta's own, a row has changed if its previous pair, which is discounted, has."""
    height, state, lineage = request.graph.shape[0], start.state, request.lineage
    if lineage is None or "version" not in state or lineage.parent != state["version"][0]:
        return everything(height)
    if len(request.discounts.rows) or not np.array_equal(state["terms"], _terms(request, bonus)):
        return everything(height)
    favoured = _favoured(request)
    is_changed = favoured != moved_mates(state["favoured"], start, height)
    is_changed[lineage.rows] = True
    known = moved_mates(state["mate"], start, height)
    if len(lineage.cols):
        is_changed |= np.isin(favoured, lineage.cols) | np.isin(known, lineage.cols)
    known[is_changed] = NONE
    costs = moved(state["costs"], start.row_moves, height, np.inf)
    return Changes(np.flatnonzero(is_changed), lineage.cols, known, costs)


def memo(request: Request, bonus: float, rows: Ints, costs: Floats) -> State:
    """What `changes_since` needs of this solve, whose matched `rows` cost `costs`."""
    if request.lineage is None or len(request.discounts.rows):
        return {}
    by_row = np.zeros(request.graph.shape[0])
    by_row[rows] = costs
    version, terms = np.array([request.lineage.version]), _terms(request, bonus)
    return {"version": version, "terms": terms, "favoured": _favoured(request), "costs": by_row}


def moved(values: NDArray[Scalar], moves: Ints | None, count: int, new: float) -> NDArray[Scalar]:
    """A copy of `values`, which are by old position, by new position."""
    if moves is None:
        return values.copy()
    result = np.full(count + 1, new, values.dtype)
    result[moves] = values
    return result[:-1]


def moved_mates(mates: Ints, start: Start, height: int) -> Ints:
    if start.col_moves is not None:
        mates = np.append(start.col_moves, NONE)[mates]
    return moved(mates, start.row_moves, height, NONE)


def _terms(request: Request, bonus: float) -> Floats:
    return np.append([request.penalty, bonus], [] if request.gain is None else request.gain)


def _favoured(request: Request) -> Ints:
    favoured = np.full(request.graph.shape[0], NONE)
    favoured[request.previous.rows] = request.previous.cols
    return favoured
