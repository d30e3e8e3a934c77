"""A stream as an integer program.

Each allowed pair of each stage has a 0/1 variable. A pair that the stage before allows too also
has a change variable, at least the rise of the first from that stage to this one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import coo_array

from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs
from streaming_mpm.model.graphs import Edges
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.multistage.allowed import find_pairs, list_allowed


class _Block(NamedTuple):
    """The pair variables of one stage."""

    problem: Problem
    edges: Edges
    variables: Ints

    def find(self, wanted: Pairing) -> Ints:
        return find_pairs(wanted, self.problem, self.edges)


class IntegerProgram:
    """Minimise `costs @ x`, which is the stream's loss, over `floor <= x <= 1` and `constraint`.

    `counts` gives the number of pairs of each stage whose coverage is not `optional`.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        counts: Sequence[int],
        penalty: float,
        previous: Pairing | None,
    ) -> None:
        self._costs: list[Floats] = []
        self._terms: list[tuple[Ints, Ints, Floats]] = []
        self._ranges: list[tuple[Floats, Floats]] = []
        self._width = self._height = 0
        self._blocks = [self._stage(*stage) for stage in zip(problems, counts, strict=True)]
        fees = self._fees(penalty, previous)
        self.costs = np.concatenate(self._costs)
        self.floor = np.zeros(self._width)
        self.integral = np.zeros(self._width, np.int64)
        for block, fee in zip(self._blocks, fees, strict=True):
            problem = block.problem
            pins = block.find(problem.pairing(problem.rules.pins))
            self.costs[block.variables] += fee
            self.floor[block.variables[pins]] = 1
            self.integral[block.variables] = 1
        rows, variables, weights = map(np.concatenate, zip(*self._terms, strict=True))
        matrix = coo_array((weights, (rows, variables)), (self._height, self._width))
        low, high = map(np.concatenate, zip(*self._ranges, strict=True))
        self.constraint = LinearConstraint(matrix.tocsc(), low, high)

    def matchings(self, values: Floats) -> list[Pairs]:
        return [
            Pairs(edges.rows, edges.cols).take(values[variables] > 0.5)
            for _, edges, variables in self._blocks
        ]

    def _stage(self, problem: Problem, count: int) -> _Block:
        edges = list_allowed(problem.graph)
        chosen = self._variables(edges.costs)
        n_rows, n_cols = problem.graph.shape
        offset = n_rows if problem.two_sided else 0
        room = np.ones(offset + n_cols)
        if problem.rules.capacities is not None:
            room[:n_rows] = problem.rules.capacities
        ends, twice = np.concatenate([edges.rows, edges.cols + offset]), np.tile(chosen, 2)
        everyone = problem.coverage != "optional" and 2 * count == room.sum()
        self._add(self._rows(room * everyone, room)[ends], twice, 1)
        if problem.coverage != "optional" and not everyone:
            exactly = np.array([float(count)])
            self._add(self._rows(exactly, exactly).repeat(len(chosen)), chosen, 1)
        if problem.rules.unmatched_cost:
            left_out = self._variables(np.full(len(room), problem.rules.unmatched_cost))
            covers = self._rows(np.ones(len(room)), np.full(len(room), np.inf))
            self._add(covers[ends], twice, 1)
            self._add(covers, left_out, 1)
        return _Block(problem, edges, chosen)

    def _fees(self, penalty: float, previous: Pairing | None) -> list[Floats]:
        """What the penalty adds to each stage's pair variables, beside their change variables."""
        fees = []
        for t, block in enumerate(self._blocks):
            fee = np.zeros(len(block.variables))
            if penalty and (t or previous is not None):
                if t:
                    keepable = self._link(self._blocks[t - 1], block, penalty)
                elif previous is not None:
                    keepable = block.find(previous)
                new, kept = (0.0, -penalty) if block.problem.maximise else (penalty, 0.0)
                fee[:] = new
                fee[keepable[keepable != NONE]] = kept
            fees.append(fee)
        return fees

    def _link(self, before: _Block, block: _Block, penalty: float) -> Ints:
        """Add the change variables, and return where their pairs are in `block`."""
        pairs = Pairs(before.edges.rows, before.edges.cols)
        slots = block.find(before.problem.pairing(pairs))
        old = before.variables[slots != NONE]
        found: Ints = slots[slots != NONE]
        rows = self._rows(np.zeros(len(old)), np.full(len(old), np.inf))
        self._add(rows, self._variables(np.full(len(old), penalty)), 1)
        self._add(rows, old, 1)
        self._add(rows, block.variables[found], -1)
        return found

    def _variables(self, costs: Floats) -> Ints:
        self._costs.append(costs)
        self._width += len(costs)
        return np.arange(self._width - len(costs), self._width)

    def _rows(self, low: Floats, high: Floats) -> Ints:
        self._ranges.append((low, high))
        self._height += len(low)
        return np.arange(self._height - len(low), self._height)

    def _add(self, rows: Ints, variables: Ints, weight: float) -> None:
        self._terms.append((rows, variables, np.full(len(rows), float(weight))))
