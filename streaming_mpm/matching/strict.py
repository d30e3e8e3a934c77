"""Refuse a stage that has no perfect matching, naming vertices that cannot all be matched."""

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.slots import Slots
from streaming_mpm.model.arrays import NONE, Ints, Pairs
from streaming_mpm.model.errors import StageError, show_some
from streaming_mpm.model.graphs import Graph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Problem

_MEND = "allow more pairs, or use coverage 'full'"
_MOST_ROUNDS = 32
_PER_ROUND = 16


def require_perfect(problem: Problem, graph: Graph, pairs: Pairs, slots: Slots | None) -> None:
    """`pairs` is a largest matching of `graph`, whose vertices are `slots` or the problem's own."""
    n_rows, n_cols = graph.shape
    rows, cols = (np.arange(n_rows), np.arange(n_cols)) if slots is None else slots[:2]
    if not graph.two_sided:
        if 2 * pairs.size < n_rows:
            left_out = _names(problem.left, np.delete(rows, np.concatenate(pairs)))
            _refuse(f"at most {2 * pairs.size} of {n_rows} nodes can be matched", left_out)
        return
    sides = [("workers", problem.left, rows), ("tasks", problem.right, cols)]
    if pairs.size == n_rows == n_cols:
        return
    if pairs.size == n_rows:
        graph, pairs, sides = transposed(graph), Pairs(pairs.cols, pairs.rows), sides[::-1]
    (name, ids, positions), (other, other_ids, other_positions) = sides
    crowd, reach = _crowd(graph, pairs)
    if reach is None:
        left_out = _names(ids, np.delete(positions, pairs.rows))
        _refuse(f"at most {pairs.size} of {len(positions)} {name} can be matched", left_out)
    else:
        choice = (
            f"only the {other} {_names(other_ids, other_positions[reach])}" if len(reach) else ""
        )
        _refuse(f"the {name} {_names(ids, positions[crowd])} have {choice or 'no allowed pair'}")


def _crowd(graph: Graph, pairs: Pairs) -> tuple[Ints, Ints | None]:
    """Rows with one column too few between them, and those columns; None if they are very many."""
    n_rows, n_cols = graph.shape
    owner = np.full(n_cols, NONE)
    owner[pairs.cols] = pairs.rows
    crowd, prices = np.delete(np.arange(n_rows), pairs.rows)[:1], np.zeros(n_cols)
    for _ in range(_MOST_ROUNDS):
        found = cheapest(graph.take(crowd, np.arange(n_cols)), prices, _PER_ROUND).cols
        found = np.unique(found[found != NONE])
        if not len(found):
            return np.sort(crowd), np.flatnonzero(prices)
        prices[found] = -np.inf
        crowd = np.concatenate([crowd, owner[found]])
        if len(crowd) > _MOST_ROUNDS * _PER_ROUND:
            break
    return crowd, None


def _names(ids: Ids, positions: Ints) -> str:
    return show_some(ids.at(np.unique(positions)))


def _refuse(why: str, left_out: str = "") -> None:
    example = f" (a largest matching leaves out {left_out})" if left_out else ""
    raise StageError("no_perfect_matching", f"no perfect matching: {why}{example}; {_MEND}")
