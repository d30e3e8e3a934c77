"""A stream as an integer program.

Each allowed pair of each stage has a 0/1 variable. A pair that the stage before allows too also
has a change variable, at least the rise of the first from that stage to this one. Under
`reassignments` it is at least the fall instead.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint
from scipy.sparse import coo_array

from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs
from streaming_mpm.model.objective import Charges, stage_charges, typical_penalty, unmatched_costs
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.multistage.allowed import list_allowed
from streaming_mpm.multistage.stream_pairs import find_sorted


class Block(NamedTuple):
    """The pair variables of one stage."""

    problem: Problem
    pairs: Pairs
    variables: Ints
    costs: Floats
    """These are the variables' coefficients in the objective. Transitions are added in place."""

    def find(self, wanted: Pairing) -> Ints:
        """Return where each wanted pair, of any stage, is in `pairs`, or NONE."""
        rows, cols = wanted.remapped(self.problem)
        n_cols = len(self.problem.right)
        keys = np.where((rows | cols) >= 0, rows * n_cols + cols, NONE)
        return find_sorted(self.pairs.rows * n_cols + self.pairs.cols, keys)


class IntegerProgram:
    """Minimise `costs @ x`, which is the stream's loss, over `lower <= x <= 1` and `constraint`.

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
        self._n_variables = self._n_rows = 0
        self._blocks = [self._stage(*stage) for stage in zip(problems, counts, strict=True)]
        self._add_transitions(penalty, previous)
        self.costs = np.concatenate(self._costs)
        self.lower = np.zeros(self._n_variables)
        self.integral = np.zeros(self._n_variables, np.int64)
        for block in self._blocks:
            pins = block.find(block.problem.pairing(block.problem.rules.pins))
            self.lower[block.variables[pins]] = 1
            self.integral[block.variables] = 1
        rows, variables, weights = map(np.concatenate, zip(*self._terms, strict=True))
        matrix = coo_array((weights, (rows, variables)), (self._n_rows, self._n_variables))
        low, high = map(np.concatenate, zip(*self._ranges, strict=True))
        self.constraint = LinearConstraint(matrix.tocsc(), low, high)

    def matchings(self, values: Floats) -> list[Pairs]:
        return [block.pairs.take(values[block.variables] > 0.5) for block in self._blocks]

    def _stage(self, problem: Problem, count: int) -> Block:
        """Add one stage's pair variables, and the constraints that make them a matching."""
        edges = list_allowed(problem.graph)
        costs = edges.costs.copy()
        chosen, room = self._variables(costs), problem.capacities().astype(np.float64)
        ends, twice = np.append(edges.rows, edges.cols + problem.col_offset), np.tile(chosen, 2)
        everyone = problem.coverage != "optional" and 2 * count == room.sum()
        self._add(self._rows(room * everyone, room)[ends], twice, 1)
        if problem.coverage != "optional" and not everyone:
            exactly = np.array([float(count)])
            self._add(self._rows(exactly, exactly).repeat(len(chosen)), chosen, 1)
        row_costs, col_costs = unmatched_costs(problem)
        if row_costs.any() or col_costs.any():
            left_out = self._variables(np.append(row_costs[: problem.col_offset], col_costs))
            covers = self._rows(np.ones(len(room)), np.full(len(room), np.inf))
            self._add(covers[ends], twice, 1)
            self._add(covers, left_out, 1)
        return Block(problem, Pairs(edges.rows, edges.cols), chosen, costs)

    def _add_transitions(self, penalty: float, previous: Pairing | None) -> None:
        """Charge each stage's changes from the pairs in force, or else from the stage before."""
        for t, block in enumerate(self._blocks):
            keepable, held = block.problem.in_force(None if t else previous), None
            if keepable is None and t:
                before = self._blocks[t - 1]
                keepable, held = before.problem.pairing(before.pairs), before.variables
            if keepable is not None and typical_penalty(block.problem, penalty):
                add = self._add_falls if block.problem.reassignments else self._add_rises
                add(block, stage_charges(block.problem, penalty), keepable, held)

    def _add_rises(
        self, block: Block, charges: Charges, keepable: Pairing, held: Ints | None
    ) -> None:
        """Charge a pair as kept if it can be, and otherwise as new.

        `held` has the variables of the `keepable` pairs, or is None if they are known to be held. A
        change variable takes the rebate back from a keepable pair that was not held.
        """
        places = block.find(keepable)
        found = places[places != NONE]
        fees = charges.of(charges.new, block.pairs)
        fees[found] = charges.of(charges.kept, block.pairs.take(found))
        block.costs[:] += fees
        if held is not None:
            rows = self._rows(np.zeros(len(found)), np.full(len(found), np.inf))
            self._add(rows, self._variables(charges.rebates(block.pairs.take(found))), 1)
            self._add(rows, held[places != NONE], 1)
            self._add(rows, block.variables[found], -1)

    def _add_falls(
        self, block: Block, charges: Charges, keepable: Pairing, held: Ints | None
    ) -> None:
        """Charge each held pair that is given up although both its ends are still there."""
        pairs = keepable.remapped(block.problem)
        stays = (pairs.rows | pairs.cols) >= 0
        places = block.find(keepable)[stays]
        rows = self._rows(np.full(len(places), float(held is None)), np.full(len(places), np.inf))
        self._add(rows, self._variables(charges.of(charges.stake, pairs.take(stays))), 1)
        self._add(rows[places != NONE], block.variables[places[places != NONE]], 1)
        if held is not None:
            self._add(rows, held[stays], -1)

    def _variables(self, costs: Floats) -> Ints:
        """Add a variable for each cost, and return their indices."""
        self._costs.append(costs)
        self._n_variables += len(costs)
        return np.arange(self._n_variables - len(costs), self._n_variables)

    def _rows(self, low: Floats, high: Floats) -> Ints:
        """Add constraints with these limits, and return their indices."""
        self._ranges.append((low, high))
        self._n_rows += len(low)
        return np.arange(self._n_rows - len(low), self._n_rows)

    def _add(self, rows: Ints, variables: Ints, weight: float) -> None:
        """Give each variable the coefficient `weight` in the corresponding constraint."""
        self._terms.append((rows, variables, np.full(len(rows), float(weight))))
