"""The one place that says what a sequence of matchings is worth."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.problem import Pairing, Problem

_CANCELLING = 2**12


class Score(NamedTuple):
    """One stage, in the user's terms: under `max`, `cost` is a profit and `transition` a reward."""

    cost: float
    changes: int
    kept: int
    transition: float

    @property
    def value(self) -> float:
        return self.cost + self.transition


def score_stage(
    problem: Problem,
    pairs: Pairs,
    previous: Pairing | None,
    penalty: float,
    costs: Floats | None = None,
) -> Score:
    """`previous` is None at a feed's first stage. `costs` saves looking the pairs' costs up."""
    cost = _sum(problem.graph.at(*pairs) if costs is None else costs)
    if problem.rules.unmatched_cost:
        left_out = unmatched(Pairing(problem.left, problem.right, pairs))
        cost += problem.rules.unmatched_cost * sum(map(len, left_out))
    kept = changes = 0
    if previous is not None:
        kept = int(np.count_nonzero(pairs.within(previous.on(problem), len(problem.right))))
        changes = pairs.size - kept
    if problem.maximise:
        return Score(0.0 - cost, changes, kept, penalty * kept)
    return Score(cost, changes, kept, penalty * changes)


def sequence_loss(
    problems: Sequence[Problem],
    matchings: Sequence[Pairs],
    penalty: float,
    previous: Pairing | None = None,
) -> float:
    """The total of a sequence, negated under `max` so that less is always better."""
    losses = []
    for problem, pairs in zip(problems, matchings, strict=True):
        value = score_stage(problem, pairs, previous, penalty).value
        losses.append(-value if problem.maximise else value)
        previous = Pairing(problem.left, problem.right, pairs)
    return math.fsum(losses)


def unmatched(pairing: Pairing) -> tuple[Ints, ...]:
    """The positions of the vertices in no pair: workers and tasks, or nodes alone."""
    rows = np.ones(len(pairing.left), np.bool_)
    cols = np.ones(len(pairing.right), np.bool_) if pairing.two_sided else rows
    rows[pairing.pairs.rows] = False
    cols[pairing.pairs.cols] = False
    return tuple(map(np.flatnonzero, (rows, cols) if pairing.two_sided else (rows,)))


def _sum(costs: Floats) -> float:
    """NumPy's pairwise sum is accurate unless terms cancel, and much faster on long arrays."""
    if len(costs) > 256:
        total, least = float(costs.sum()), float(costs.min())
        sizes = total - 2 * len(costs) * min(least, 0.0)  # or less
        if _CANCELLING * abs(total) >= sizes:
            return total
    return math.fsum(costs.tolist())
