"""Find the rows and columns that changed since the last solve, so that only those are read."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.interface import Request, Start, State
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Flags, Floats, Ints, filled, remapped


class PreviousMates(NamedTuple):
    """Each vertex's partner in the previous pairs, or NONE."""

    by_row: Ints
    by_col: Ints
    is_matching: bool
    """False if some vertex had several partners, of which only one is listed."""


class Changes(NamedTuple):
    """What a warm start must look at again."""

    rows: Ints
    """The rows whose duals may no longer be feasible."""
    cols: Ints
    """The columns that must be priced again."""
    known_cols: Ints
    """Each row's column at the start, or NONE."""
    known_costs: Floats
    """The cost of each of those pairs, or NaN if it must be looked up."""


def previous_mates_of(request: Request) -> PreviousMates:
    """Index the previous pairs by vertex. The last solve's answer is indexed already."""
    previous, start, (n_rows, n_cols) = request.previous, request.start, request.graph.shape
    if start is not None and start.row_map is start.col_map is None:
        state = start.state
        if previous.cols is state.get("_cols") and previous.rows is state["_rows"]:
            return PreviousMates(state["mate"], state["_owner"], True)
    by_row, by_col = np.full(n_rows, NONE), np.full(n_cols, NONE)
    by_row[previous.rows], by_col[previous.cols] = previous.cols, previous.rows
    ends = np.count_nonzero(by_row != NONE) + np.count_nonzero(by_col != NONE)
    return PreviousMates(by_row, by_col, bool(ends == 2 * previous.size))


def all_changed(mate: Ints) -> Changes:
    return Changes(np.arange(len(mate)), NO_PAIRS.cols, mate.copy(), filled(len(mate), np.nan))


def changes_since(
    request: Request, start: Start, previous_mates: Ints, epsilon: float
) -> Changes | None:
    """Return what changed, or None unless the stage is a delta on the stage of `start`.

    A row has changed if the delta touched it, or if its previous pair, which is discounted, is a
    different one now.
    """
    n_rows, state, version = request.graph.shape[0], start.state, request.version
    if version is None or "version" not in state or version.parent != state["version"][0]:
        return None
    if request.has_own_prices or state["terms"].tolist() != _parameters(request, epsilon):
        return None
    is_changed = previous_mates != remapped_mates(state["favoured"], start, n_rows)
    is_changed[version.rows] = True
    known = remapped_mates(state["mate"], start, n_rows)
    if len(version.cols):
        is_new = membership(version.cols, request.graph.shape[1])
        is_changed |= is_new[previous_mates] | is_new[known]
    rows = np.flatnonzero(is_changed)
    costs = remapped(state["costs"], start.row_map, n_rows, np.nan)
    costs[rows] = np.nan
    return Changes(rows, version.cols, known, costs)


def delta_state(request: Request, epsilon: float, previous_mates: Ints, costs: Floats) -> State:
    """Return the further state that `changes_since` needs. Its keys are part of the stored format.

    `costs` holds the cost of each row's pair.
    """
    if request.version is None or request.has_own_prices:
        return {}
    version, terms = np.array([request.version.id]), np.array(_parameters(request, epsilon))
    return {"version": version, "terms": terms, "favoured": previous_mates, "costs": costs}


def membership(positions: Ints, count: int) -> Flags:
    """Return a table that is True at `positions`. Looking up NONE in it gives False."""
    table = np.zeros(count + 1, np.bool_)
    table[positions] = True
    return table


def remapped_mates(mates: Ints, start: Start, n_rows: int) -> Ints:
    """Return each row's column at their new positions. If nothing moved, this is `mates` itself."""
    if start.col_map is not None:
        mates = np.concatenate((start.col_map, (NONE,)))[mates]
    return mates if start.row_map is None else remapped(mates, start.row_map, n_rows, NONE)


def _parameters(request: Request, epsilon: float) -> list[float]:
    """List the numbers that must be the same in two solves for unchanged rows to stay feasible."""
    return [request.penalty, epsilon, *([] if request.gain is None else [request.gain])]
