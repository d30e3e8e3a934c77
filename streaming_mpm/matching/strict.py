"""Refuse a stage that has no perfect matching, naming vertices that cannot all be matched."""

from typing import NoReturn

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.slots import Slots
from streaming_mpm.model.arrays import NONE, Ints, Pairs
from streaming_mpm.model.errors import StageError, show_some
from streaming_mpm.model.graphs import Graph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Problem

_ADVICE = "allow more pairs, or use coverage 'full'"
_MOST_ROUNDS = 32
_PER_ROUND = 16
"""The search for a Hall violator runs for at most `_MOST_ROUNDS` rounds, in each of which a row
adds at most this many columns. Larger values explain more refusals, and make them slower."""


def require_perfect(problem: Problem, graph: Graph, pairs: Pairs, slots: Slots | None) -> None:
    """Raise StageError unless `pairs`, a largest matching of `graph`, covers every vertex.

    The graph's vertices are `slots` if those are given, and otherwise the problem's own.
    """
    n_rows, n_cols = graph.shape
    rows, cols = (np.arange(n_rows), np.arange(n_cols)) if slots is None else slots[:2]
    room = np.ones(n_rows, np.int64) if slots is None or slots.sizes is None else slots.sizes
    if 2 * pairs.size == room.sum() + n_cols * graph.two_sided:
        return
    if not graph.two_sided:
        left_out = _names(problem.left, np.delete(rows, np.concatenate(pairs)))
        _refuse(f"at most {2 * pairs.size} of {n_rows} nodes can be matched", left_out)
    sides = [("workers", problem.left, rows), ("tasks", problem.right, cols)]
    if pairs.size == room.sum():
        graph, pairs, sides = transposed(graph), Pairs(pairs.cols, pairs.rows), sides[::-1]
        room = np.ones(n_cols, np.int64)
    (name, ids, positions), (other, other_ids, other_positions) = sides
    has_room = np.flatnonzero(np.bincount(pairs.rows, minlength=len(room)) < room)
    violator, neighbours = _hall_violator(graph, pairs, has_room[:1])
    if neighbours is None:
        left_out = _names(ids, positions[has_room])
        _refuse(f"at most {pairs.size} of {room.sum()} {name} can be matched", left_out)
    allowed = f"only the {other} {_names(other_ids, other_positions[neighbours])}"
    choice = allowed if len(neighbours) else "no allowed pair"
    _refuse(f"the {name} {_names(ids, positions[violator])} have {choice}")


def _hall_violator(graph: Graph, pairs: Pairs, violator: Ints) -> tuple[Ints, Ints | None]:
    """Return some rows that have too few neighbours between them, and those neighbours.

    The search follows alternating paths from the row in `violator`, which has room to spare. The
    neighbours are None if it gives up because there are too many.
    """
    n_cols = graph.shape[1]
    prices = np.zeros(n_cols)
    for _ in range(_MOST_ROUNDS):
        found = cheapest(graph.take(violator, np.arange(n_cols)), prices, _PER_ROUND).cols
        found = np.unique(found[found != NONE])
        if not len(found):
            return violator, np.flatnonzero(prices)
        prices[found] = -np.inf
        violator = np.union1d(violator, pairs.rows[np.isin(pairs.cols, found)])
        if len(violator) > _MOST_ROUNDS * _PER_ROUND:
            break
    return violator, None


def _names(ids: Ids, positions: Ints) -> str:
    return show_some(ids.at(np.unique(positions)))


def _refuse(why: str, left_out: str = "") -> NoReturn:
    example = f" (a largest matching leaves out {left_out})" if left_out else ""
    raise StageError("no_perfect_matching", f"no perfect matching: {why}{example}; {_ADVICE}")
