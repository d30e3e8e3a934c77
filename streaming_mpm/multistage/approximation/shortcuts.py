"""Steps 3 and 4 of Metric2 and Metric3, for every k: complete the shared pairs by shortcuts.

In each stage, the pairs held there and the stage's own cheapest perfect matching form paths and
cycles. A path's two ends are in no held pair, and the shortcut pairs them. All stages have the
same vertices here, numbered as the sweep numbers them. Many k are done at once, as rows of arrays
with a column for each vertex, in O(n²) time for all k.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints, Pairs
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.problem import Pairing
from streaming_mpm.multistage.approximation.overlay import costs_in
from streaming_mpm.multistage.approximation.result import ROUNDING
from streaming_mpm.multistage.approximation.shared_pairs import SharedPairs

_CELLS_AT_ONCE = 2**16
"""Values of k are scored in blocks of this size, which trades memory against calls to NumPy."""


class Scores(NamedTuple):
    """The scores of the paper's solutions. Index k holds those of S^k."""

    cost: Floats
    changes: Ints
    entering: Ints
    """These are the changes from the previous matching, which `changes` leaves out."""
    weight: Floats
    """This is the weight of the k shared pairs in the paper's graph G."""


class _Mates(NamedTuple):
    """For some vertices: the mate (or NONE), and what that pair costs in one stage (or 0)."""

    mate: Ints
    cost: Floats


class Shortcuts:
    """The paper's solutions S^k, given each stage's cheapest perfect matching."""

    def __init__(self, shared: SharedPairs, perfect: Sequence[Pairs]) -> None:
        self._shared = shared
        self._offset, self._vertices = shared.anchor.col_offset, shared.vertices
        self._perfect = [self._by_vertex(t, pairs) for t, pairs in enumerate(perfect)]
        # The tables below have one entry for each of the sweep's, and a last one for NONE.
        mates = shared.sweep.mates
        pairs = self._pairs(shared.sweep.vertices, mates)
        self._weight = np.append(shared.graph.at(*pairs), 0)
        self._held = [
            _Mates(np.append(np.where(held, mates, NONE), NONE), np.append(costs, 0))
            for held, costs in zip(shared.held(pairs), shared.costs(pairs), strict=True)
        ]

    def scores(self, previous: Pairing | None) -> Scores | None:
        """Score every S^k. Return None if a shortcut is forbidden or costs more than its path."""
        old = NO_PAIRS if previous is None else previous.on(self._shared.anchor)
        arriving = 0 if previous is None else self._vertices // 2
        blocks = []
        for entries in self._entries():
            stages, sound = self._complete(entries)
            if not sound:
                return None
            cost = sum(stage.cost.sum(axis=1) for stage in stages) / 2
            changes = sum((a.mate != b.mate).sum(axis=1) for a, b in pairwise(stages)) // 2
            kept = (stages[0].mate[:, old.cols + self._offset] == old.rows).sum(axis=1)
            blocks.append((cost, changes, arriving - kept, self._weight[entries].sum(axis=1) / 2))
        return Scores(*map(np.concatenate, zip(*blocks, strict=True)))

    def solution(self, k: int) -> list[Pairs]:
        """Build the paper's solution S^k."""
        shared, vertices = self._shared, np.arange(self._vertices)
        done = shared.sweep.bounds[k]
        entries = np.full(self._vertices, NONE)
        np.maximum.at(entries, shared.sweep.vertices[:done], np.arange(done))
        stages, _ = self._complete(entries[None, :])
        return [
            shared.anchor.pairing(self._pairs(vertices, mate[0]).take(vertices < mate[0]))
            .on(problem)
            .sorted()
            for (mate, _), problem in zip(stages, shared.problems, strict=True)
        ]

    def _entries(self) -> Iterator[Ints]:
        """Yield blocks with a row for each k, which holds each vertex's latest sweep entry."""
        sweep, sizes = self._shared.sweep, self._shared.most + 1
        latest = np.full(self._vertices, NONE)
        stride = 1 + _CELLS_AT_ONCE // (1 + self._vertices)
        for first in range(0, sizes, stride):
            block = np.empty((min(stride, sizes - first), self._vertices), np.int64)
            for k, row in enumerate(block, first):
                start, stop = sweep.bounds[max(k - 1, 0)], sweep.bounds[k]
                latest[sweep.vertices[start:stop]] = np.arange(start, stop)
                row[:] = latest
            yield block

    def _complete(self, entries: Ints) -> tuple[list[_Mates], bool]:
        """Return each stage's perfect matchings, and whether every shortcut is valid."""
        shared, stages, sound = self._shared, [], True
        for problem, held, perfect in zip(shared.problems, self._held, self._perfect, strict=True):
            stage = _Mates(held.mate[entries], held.cost[entries])
            rows, starts = np.nonzero(stage.mate == NONE)
            ends, lengths = _follow_paths(stage, perfect, rows, starts)
            costs = costs_in(problem, shared.anchor, *self._pairs(starts, ends))
            stage.mate[rows, starts], stage.cost[rows, starts] = ends, costs
            stages.append(stage)
            # Distances obey the triangle inequality, whatever rounding makes of close points.
            metric = isinstance(problem.graph, PointGraph)
            sound &= bool((costs < np.inf if metric else costs <= lengths * (1 + ROUNDING)).all())
        return stages, sound

    def _by_vertex(self, t: int, pairs: Pairs) -> _Mates:
        problem, anchor = self._shared.problems[t], self._shared.anchor
        rows, cols = problem.pairing(pairs).remapped(anchor)
        mates = _Mates(np.empty(self._vertices, np.int64), np.empty(self._vertices))
        mates.mate[rows], mates.mate[cols + self._offset] = cols + self._offset, rows
        mates.cost[rows] = mates.cost[cols + self._offset] = problem.graph.at(*pairs)
        return mates

    def _pairs(self, vertices: Ints, mates: Ints) -> Pairs:
        low, high = Pairs(vertices, mates).upper()
        return Pairs(low, high - self._offset)


def _follow_paths(held: _Mates, perfect: _Mates, rows: Ints, starts: Ints) -> tuple[Ints, Floats]:
    """Return the other end and the length of the alternating path from each start."""
    ends, lengths = perfect.mate[starts], perfect.cost[starts]
    walking = np.arange(len(starts))
    while len(walking := walking[held.mate[rows[walking], ends[walking]] != NONE]):
        here = rows[walking], ends[walking]
        across = held.mate[here]
        lengths[walking] += held.cost[here] + perfect.cost[across]
        ends[walking] = perfect.mate[across]
    return ends, lengths
