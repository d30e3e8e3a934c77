"""The integer program of a stream in which each stage has a budget of changes.

A stage may exceed the budget only by making the fewest changes that it allows, and how few those
are depends on the matching before it. So a 0/1 variable marks a stage as forced. A forced stage
makes no more changes than each of its *witnesses* would: legal matchings, which the caller adds for
as long as a solution breaks the rule.
"""

from collections.abc import Sequence

import numpy as np

from streaming_mpm.matching.budget.search import allowed_changes
from streaming_mpm.model.arrays import NONE, Ints, Pairs
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.multistage.program import Block, IntegerProgram

Sum = list[tuple[Ints, float]]
"""A linear expression: groups of variables, each with its coefficient."""


class BudgetProgram(IntegerProgram):
    def __init__(
        self,
        problems: Sequence[Problem],
        counts: Sequence[int],
        penalty: float,
        previous: Pairing | None,
        max_changes: int,
        witnesses: Sequence[Sequence[Pairs]],
    ) -> None:
        self._counts, self._max_changes, self._witnesses = counts, max_changes, witnesses
        self._forced: list[Ints] = []
        super().__init__(problems, counts, penalty, previous)
        for variable in self._forced:
            self.integral[variable] = 1

    def _add_transitions(self, penalty: float, previous: Pairing | None) -> None:
        super()._add_transitions(penalty, previous)
        for t, block in enumerate(self._blocks):
            if (in_force := block.problem.in_force(None if t else previous)) is not None:
                self._limit_from_known(block, in_force)
            elif t and self._max_changes < max(map(len, (block.costs, self._blocks[t - 1].costs))):
                self._limit_from_stage_before(t)

    def _limit_from_known(self, block: Block, in_force: Pairing) -> None:
        problem, places = block.problem, block.find(in_force)
        most = allowed_changes(problem, in_force, self._max_changes)
        kept: Sum = [(block.variables[places[places != NONE]], -1)]
        if problem.reassignments:
            self._at_most(kept, most - in_force.on(problem).size)
        else:
            self._at_most([(block.variables, 1), *kept], most)

    def _limit_from_stage_before(self, t: int) -> None:
        before, block = self._blocks[t - 1 : t + 1]
        problem, keepable = block.problem, before.problem.pairing(before.pairs)
        places, pairs = block.find(keepable), keepable.remapped(problem)
        stays = (pairs.rows | pairs.cols) >= 0
        kept = self._both(before.variables[places != NONE], block.variables[places[places != NONE]])
        given_up: Sum = [(before.variables[stays], 1), (kept, -1)]
        new: Sum = [(block.variables, 1), (kept, -1)]
        changes = given_up if problem.reassignments else new
        can_keep_all = bool((places[stays] != NONE).all()) and self._has_room(t, stays.all())
        if can_keep_all and (problem.reassignments or problem.coverage == "optional"):
            self._at_most(changes, self._max_changes)
            return
        forced, large = self._variables(np.zeros(1)), len(problem.right)
        self._forced.append(forced)
        self._at_most([*changes, (forced, -large)], self._max_changes)
        if can_keep_all:
            self._at_most([*given_up, (forced, large)], large)
        for witness in self._witnesses[t]:
            shared = before.find(problem.pairing(witness))
            terms: Sum = [(before.variables[shared[shared != NONE]], 1), (kept, -1)]
            if problem.reassignments:
                self._at_most([*terms, (forced, large)], large)
            else:
                self._at_most([*terms, (block.variables, 1), (forced, large)], large + witness.size)

    def _has_room(self, t: int, all_stay: np.bool_) -> bool:
        """Say whether allowed pairs of the matching before are sure to be in a legal matching."""
        before, problem = self._blocks[t - 1].problem, self._blocks[t].problem
        if problem.rules.pins.size or before.two_sided != problem.two_sided:
            return False
        rows = before.left.remap(np.arange(len(before.left)), problem.left)
        here = np.flatnonzero(rows != NONE)
        if (before.capacities()[here] > problem.capacities()[rows[here]]).any():
            return False
        n_rows, n_cols = problem.graph.shape
        complete = n_rows * n_cols if problem.two_sided else n_rows * (n_rows - 1) // 2
        if problem.coverage == "optional" or self._blocks[t].pairs.size == complete:
            return True
        return bool(all_stay) and self._counts[t - 1] == self._counts[t]

    def _both(self, firsts: Ints, seconds: Ints) -> Ints:
        """Add a variable for each two, which is at most either of them."""
        both = self._variables(np.zeros(len(firsts)))
        for variables in firsts, seconds:
            rows = self._rows(np.zeros(len(both)), np.full(len(both), np.inf))
            self._add(rows, variables, 1)
            self._add(rows, both, -1)
        return both

    def _at_most(self, terms: Sum, limit: float) -> None:
        row = self._rows(np.array([-np.inf]), np.array([float(limit)]))
        for variables, weight in terms:
            self._add(row.repeat(len(variables)), variables, weight)
