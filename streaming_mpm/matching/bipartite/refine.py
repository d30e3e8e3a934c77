"""Make an answer exact when its duals were too large for float64 to keep the small costs.

Whatever the duals, a matching's total is a constant plus the *terms* that it uses: the slack of
each pair, and for each vertex or place left empty, how far its dual is below its cap. With nearly
optimal duals, an optimum can use only tiny terms. So the terms are computed without rounding, and
the stage is solved again on the tiny ones, for as many rounds as it takes. Usually one is enough.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.near_tight import near_tight
from streaming_mpm.matching.bipartite.precision import least_price, smallest_tier
from streaming_mpm.matching.interface import Answer, Request
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs, find_sorted
from streaming_mpm.model.errors import SolverError
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph, MatrixGraph

TIE_EPSILON = 2.0**-44
"""The tie epsilon of a round, whose numbers are about 1 at most."""
_GRID = 2.0**-50
"""Multiples of this share of the largest number add up exactly, up to eight times that number."""
_LEAST_FLOAT = math.ulp(0.0)
_FINAL_GAP = 2.0**4
"""A round is the last if its gap is at most this many small costs. It then loses no more of them to
rounding than an ordinary solve does."""
_MOST_ROUNDS = 200
"""Each round gains over 10 bits, and floats span 2,100, so only a fault can reach this."""
_DENSE_SHARE = 1 / 8
"""A round takes a matrix if more than this share of all pairs is left, and otherwise edges."""


class _Terms(NamedTuple):
    """The terms of the edges, then those of the rows, then those of the columns.

    Term k is exactly `whole[k]` plus the `parts` whose `owners` are k. It is inf once ruled out.
    """

    edges: Edges
    whole: Floats
    parts: Floats
    owners: Ints


def refined(request: Request, answer: Answer, solve: Callable[[Request], Answer]) -> Pairs:
    """Return the optimal pairs, given an answer that is optimal but for rounding.

    `solve` solves one round from nothing, with TIE_EPSILON.
    """
    pairs, margin = answer[0], _first_margin(request, answer)
    while True:
        terms = _first_terms(request, near_tight(request, *answer[1:], margin))
        least = np.abs(terms.parts).min(where=terms.parts != 0, initial=np.inf)
        values = _less_duals(request, terms, *answer[1:])
        if (gap := _gap(request, terms, values, pairs)) <= margin:
            break
        margin = 2 * gap if gap < np.inf else margin / _GRID**0.25
    for _ in range(_MOST_ROUNDS):
        terms.whole[values > gap] = values[values > gap] = np.inf
        terms.parts[values[terms.owners] == np.inf] = 0.0
        unit = _power_of_two(gap)
        pairs, u, v = solve(_request_of(request, terms.edges, values / unit))
        scale = min(smallest_tier(request.graph.at(*pairs)) or least, least_price(request))
        if gap <= _FINAL_GAP * scale:
            return pairs
        values = _less_duals(request, terms, u * unit, v * unit)
        gap = _gap(request, terms, values, pairs)
    raise SolverError("refining an answer to costs of very different sizes did not end")


def _first_margin(request: Request, answer: Answer) -> float:
    """Guess the gap: each pair is off by about one step of the grid."""
    pairs, u, v = answer
    largest = max(np.abs(u).max(), np.abs(v).max(), request.penalty, abs(request.gain or 0.0))
    return float(2 * _GRID * _power_of_two(largest) * (pairs.size + 16))


def _first_terms(request: Request, edges: Edges) -> _Terms:
    """Return the terms at duals of 0."""
    count, (n_rows, n_cols) = len(edges.costs), request.graph.shape
    keys, discounts, previous = (
        edges.rows * n_cols + edges.cols,
        request.discounts,
        request.previous,
    )
    listed = [
        (np.arange(count), edges.costs),
        (find_sorted(keys, discounts.rows * n_cols + discounts.cols), -discounts.amounts),
        (
            find_sorted(keys, previous.rows * n_cols + previous.cols),
            np.full(previous.size, -float(request.penalty)),
        ),
    ]
    common = np.full(n_rows, float(request.gain)) if request.gain else None
    gains = (count, common), (count, request.row_gains), (count + n_rows, request.col_gains)
    listed += [(first + np.arange(len(own)), own) for first, own in gains if own is not None]
    owners, parts = map(np.concatenate, zip(*listed, strict=True))
    is_listed = owners != NONE
    return _Terms(edges, np.zeros(count + n_rows + n_cols), parts[is_listed], owners[is_listed])


def _less_duals(request: Request, terms: _Terms, u: Floats, v: Floats) -> Floats:
    """Take nearly these duals off the terms, in place, and return the terms rounded to floats.

    The duals and the leading bits of the parts are put on one grid, where their sums are exact. If
    the number of pairs is fixed, each side's caps are moved until its least term is 0.
    """
    (rows, cols, _), whole, parts, owners = terms
    duals = np.concatenate([u, v])
    step = _GRID * _power_of_two(max(np.abs(duals).max(), np.abs(parts).max(initial=0)))
    step = max(step, _LEAST_FLOAT)
    duals, leading = np.rint(duals / step) * step, np.rint(parts / step) * step
    parts -= leading
    change = np.bincount(owners, leading, len(whole)).astype(np.float64, copy=False)
    change[: len(rows)] -= duals[rows] + duals[len(u) :][cols]
    change[len(rows) :] -= duals
    whole += change
    if request.gain is None:
        for side in whole[len(rows) : -len(v)], whole[-len(v) :]:
            side -= side.min()
    values: Floats = whole + np.bincount(owners, parts, len(whole))
    return values


def _gap(request: Request, terms: _Terms, values: Floats, pairs: Pairs) -> float:
    """Return a bound on any term of an optimum, or inf if one of `pairs` is not among the edges.

    It is the sum of the terms that `pairs` uses, and of all those that are negative.
    """
    (n_rows, n_cols), (rows, cols, _) = request.graph.shape, terms.edges
    owner, room = np.full(n_cols, NONE), request.capacities
    owner[pairs.cols] = pairs.rows
    is_held = owner[cols] == rows
    if np.count_nonzero(is_held) < pairs.size:
        return np.inf
    has_room = np.bincount(pairs.rows, minlength=n_rows) < (1 if room is None else room)
    errors = np.abs(values, where=np.concatenate([is_held, has_room, owner == NONE]), out=-values)
    if room is not None:
        errors[len(rows) : len(rows) + n_rows] *= room
    rounding = len(terms.parts) * _GRID * np.abs(terms.parts).max(initial=0)
    return float(2 * np.maximum(errors, 0).sum() + rounding)


def _request_of(request: Request, edges: Edges, values: Floats) -> Request:
    """State the terms, which are at most 1 or ruled out, as a request with the same optima."""
    shape, count = request.graph.shape, len(edges.costs)
    kept = edges._replace(costs=values[:count]).take(values[:count] < np.inf)
    graph: Graph = EdgeGraph.from_sorted(kept, shape, True)
    if len(kept.costs) > _DENSE_SHARE * shape[0] * shape[1]:
        graph = MatrixGraph(graph.dense())
    gains = np.minimum(values[count:], 2.0)
    return Request(
        graph,
        previous=request.previous,
        gain=None if request.gain is None else 0.0,
        row_gains=gains[: shape[0]],
        col_gains=gains[shape[0] :],
        capacities=request.capacities,
    )


def _power_of_two(size: float) -> float:
    """Return the least power of two above `size`, or 1 for 0."""
    return math.ldexp(1.0, math.frexp(size)[1])
