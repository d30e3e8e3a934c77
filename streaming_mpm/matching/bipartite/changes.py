"""What a delta leaves as it was, and so need not be read again."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.interface import Request, Start, State
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Flags, Floats, Ints, remapped


class Favoured(NamedTuple):
    """Each vertex's partner in the previous pairs, or NONE; one of them if it had several."""

    by_row: Ints
    by_col: Ints
    is_matching: bool


class Changes(NamedTuple):
    rows: Ints
    """Those whose duals may no longer be feasible."""
    cols: Ints
    """Those that must be priced again."""
    known_cols: Ints
    known_costs: Floats
    """For each row, a column (or NONE) and its cost; NaN if that must be looked up."""


def favoured_in(request: Request) -> Favoured:
    """Free if the previous pairs are those that the request starts from."""
    previous, start, (n_rows, n_cols) = request.previous, request.start, request.graph.shape
    if start is not None and start.row_map is start.col_map is None:
        state = start.state
        if previous.cols is state.get("_cols") and previous.rows is state["_rows"]:
            return Favoured(state["mate"], state["_owner"], True)
    by_row, by_col = np.full(n_rows, NONE), np.full(n_cols, NONE)
    by_row[previous.rows], by_col[previous.cols] = previous.cols, previous.rows
    ends = np.count_nonzero(by_row != NONE) + np.count_nonzero(by_col != NONE)
    return Favoured(by_row, by_col, bool(ends == 2 * previous.size))


def all_changed(mate: Ints) -> Changes:
    return Changes(np.arange(len(mate)), NO_PAIRS.cols, mate.copy(), np.full(len(mate), np.nan))


def changes_since(request: Request, start: Start, favoured: Ints, bonus: float) -> Changes | None:
    """None unless the stage is a delta on that of `start`.

    Beside the delta's own, a row has changed if its previous pair, which is discounted, has.
    """
    n_rows, state, version = request.graph.shape[0], start.state, request.version
    if version is None or "version" not in state or version.parent != state["version"][0]:
        return None
    if len(request.discounts.rows) or state["terms"].tolist() != _terms(request, bonus):
        return None
    is_changed = favoured != remapped_mates(state["favoured"], start, n_rows)
    is_changed[version.rows] = True
    known = remapped_mates(state["mate"], start, n_rows)
    if len(version.cols):
        is_new = among(version.cols, request.graph.shape[1])
        is_changed |= is_new[favoured] | is_new[known]
    rows, costs = (
        np.flatnonzero(is_changed),
        remapped(state["costs"], start.row_map, n_rows, np.nan),
    )
    costs[rows] = np.nan
    return Changes(rows, version.cols, known, costs)


def memo(request: Request, bonus: float, favoured: Ints, costs: Floats) -> State:
    """What `changes_since` needs of this solve, whose rows' pairs cost `costs`."""
    if request.version is None or len(request.discounts.rows):
        return {}
    version, terms = np.array([request.version.id]), np.array(_terms(request, bonus))
    return {"version": version, "terms": terms, "favoured": favoured, "costs": costs}


def among(positions: Ints, count: int) -> Flags:
    """A table that says which positions are listed. NONE is not."""
    table = np.zeros(count + 1, np.bool_)
    table[positions] = True
    return table


def remapped_mates(mates: Ints, start: Start, n_rows: int) -> Ints:
    """Not a copy if nothing moved."""
    if start.col_map is not None:
        mates = np.append(start.col_map, NONE)[mates]
    return mates if start.row_map is None else remapped(mates, start.row_map, n_rows, NONE)


def _terms(request: Request, bonus: float) -> list[float]:
    gains = [] if request.gain is None else np.ravel(request.gain).tolist()
    return [request.penalty, bonus, *gains]
