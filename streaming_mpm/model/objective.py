"""What a pair, a change and an unmatched vertex cost. Every solver, bound and score asks here.

Algorithms minimise a stream's loss. That is its total under `min`, and its total negated under
`max`. One stage's loss is the sum of three parts:

- each pair's cost in the problem's graph, which under `max` is its profit negated;
- the unmatched cost of each vertex that is in no pair;
- after a feed's first stage, the transition: under `min` each new pair pays the penalty, and under
  `max` each kept pair earns it.

`count_changes`, `transition` and `unmatched_total` state this for a matching that has been chosen.
`Charges` states it pair by pair, for the algorithms that choose one.
"""

from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.problem import Pairing, Problem


class Charges(NamedTuple):
    """What one pair adds to a stage's loss, besides its cost in the graph."""

    new: float
    """A pair that the previous matching lacks pays this much."""
    kept: float
    """A pair of the previous matching pays this much: nothing, or under `max` a negative amount."""
    rebate: float
    """An algorithm may charge every pair `new`, and then take this much off each kept pair."""
    cover: float
    """A pair saves this much in unmatched costs, if it is the only pair of both its ends."""
    gain: float | None
    """A new pair lowers the loss if it costs less than this. It is None unless the coverage is
    `optional`, since the number of pairs is otherwise fixed."""

    def rebates(self, pairs: Pairs) -> Floats:
        """Return what each of these pairs would save by being kept through one transition."""
        return np.full(pairs.size, self.rebate)


def stage_charges(problem: Problem, penalty: float = 0.0, first: bool = False) -> Charges:
    """Return a stage's charges. `first` says that no matching comes before the stage."""
    new = 0.0 if first or problem.maximise else penalty
    kept = 0.0 if first else new - penalty
    cover = 2 * problem.rules.unmatched_cost
    gain = cover - new if problem.coverage == "optional" else None
    return Charges(new, kept, penalty, cover, gain)


def unmatched(pairing: Pairing) -> tuple[Ints, ...]:
    """Return the positions of the vertices in no pair: workers and tasks, or nodes alone."""
    rows = np.ones(len(pairing.left), np.bool_)
    cols = np.ones(len(pairing.right), np.bool_) if pairing.two_sided else rows
    rows[pairing.pairs.rows] = False
    cols[pairing.pairs.cols] = False
    return tuple(map(np.flatnonzero, (rows, cols) if pairing.two_sided else (rows,)))


def unmatched_costs(problem: Problem) -> tuple[Floats, Floats]:
    """Return new arrays of what each row and each column costs if it is in no pair."""
    rows, cols = problem.graph.shape
    return np.full(rows, problem.rules.unmatched_cost), np.full(cols, problem.rules.unmatched_cost)


def unmatched_total(problem: Problem, pairs: Pairs) -> float:
    """Return what the vertices that are in none of `pairs` cost together."""
    if not problem.rules.unmatched_cost:
        return 0.0
    return problem.rules.unmatched_cost * sum(map(len, unmatched(problem.pairing(pairs))))


def count_changes(problem: Problem, pairs: Pairs, previous: Pairing | None) -> tuple[int, int]:
    """Return how many pairs are changes and how many are kept. A first stage has neither."""
    if previous is None:
        return 0, 0
    kept = int(np.count_nonzero(pairs.within(previous.on(problem), len(problem.right))))
    return pairs.size - kept, kept


def transition(penalty: float, changes: int, kept: int, maximise: bool) -> float:
    """Return what the changes cost or, under `max`, what the kept pairs earn."""
    return penalty * (kept if maximise else changes)


def signed(amount: float, maximise: bool) -> float:
    """Turn a total into a loss, or a loss into a total. Negating 0.0 gives 0.0, not -0.0."""
    return 0.0 - amount if maximise else amount
