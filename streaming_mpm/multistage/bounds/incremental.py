"""The steps of `lagrangian` on a run of deltas, reading only the pairs near what changed.

Prices stay from stage to stage, and each row *tracks* just one column. Given that column's cost,
and a lower bound for all the row's other columns, a step needs no other pair.
"""

from copy import copy
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from streaming_mpm.matching.lp.reduced_costs import ReducedCosts
from streaming_mpm.matching.lp.sides import ROUNDING
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints, remapped
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Problem, restore_sides, snapshot_sides
from streaming_mpm.multistage.bounds.credit import Places, Slacks
from streaming_mpm.multistage.bounds.terms import StageTerms


@dataclass
class IncrementalBound:
    """The prices of the columns, and what a step needs of each row."""

    left: Ids
    right: Ids
    prices: Floats
    cols: Ints
    """The column that each row tracks, or NONE."""
    costs: Floats
    """The cost of each row's tracked pair, or inf if it has none."""
    rest_bounds: Floats
    """A lower bound on cost − price over each row's other columns. Finite, unless costs overflow.
    """
    slacks: Floats
    """The slack of each row's tracked pair."""
    rest_slack: Floats
    """A lower bound on the slacks of each row's other pairs."""
    version: int | None = None
    """The version of the graph that these arrays describe."""
    changed_rows: int = 0
    """How often a delta has changed a row's `best` since all prices were last balanced."""
    free_slack: Floats | None = None
    """Under `reassignments`, a lower bound on the slack at which each row is free to move."""

    @classmethod
    def from_slacks(cls, slacks: Slacks) -> "IncrementalBound":
        """Track each row's least slack. Prices, costs and rest bounds are still to be set."""
        n_rows, rows, amounts = len(slacks.left), slacks.rows, slacks.amounts
        least, rest_slack = slacks.rest_slack.copy(), slacks.rest_slack.copy()
        cols = np.full(n_rows, NONE)
        np.minimum.at(least, rows, amounts)
        lowest = amounts == least[rows]
        cols[rows[lowest]] = slacks.cols[lowest]
        np.minimum.at(rest_slack, rows, np.where(slacks.cols == cols[rows], np.inf, amounts))
        unset = np.zeros(len(slacks.right)), cols, np.full(n_rows, np.inf), np.zeros(n_rows)
        state = cls(slacks.left, slacks.right, *unset, least, rest_slack)
        if slacks.places is not None:
            state.free_slack = np.where(slacks.places.counts == 1, slacks.places.idle_slack, 0.0)
        return state

    def as_slacks(self) -> Slacks:
        rows = np.flatnonzero(self.cols != NONE)
        tracked = rows, self.cols[rows], self.slacks[rows]
        places = None
        if self.free_slack is not None:
            places = Places(np.ones(len(self.left), np.int64), self.free_slack)
        return Slacks(self.left, self.right, *tracked, self.rest_slack, places)

    def remap(self, problem: Problem) -> tuple[Ints, Ints]:
        """Renumber to the stage. Return the rows whose columns left, and the columns whose rows
        did.
        """
        orphans, freed = NO_PAIRS
        if (old_to_new := self.left.old_to_new(problem.left)) is not None:
            gone = (old_to_new == NONE) & (self.cols != NONE)
            freed = self.right.remap(self.cols[gone], problem.right)
            self._remap_rows(old_to_new, len(problem.left))
        if (old_to_new := self.right.old_to_new(problem.right)) is not None:
            self.prices = remapped(self.prices, old_to_new, len(problem.right), 0.0)
            before, self.cols = self.cols, np.append(old_to_new, NONE)[self.cols]
            orphans = np.flatnonzero((self.cols == NONE) & (before != NONE))
            self.costs[orphans] = np.inf
            if self.free_slack is not None and NONE in old_to_new:
                self.free_slack = np.minimum(self.free_slack, self.rest_slack)
                np.minimum.at(self.free_slack, orphans, self.slacks[orphans])
        self.left, self.right = problem.left, problem.right
        return orphans, freed[freed != NONE]

    def _remap_rows(self, old_to_new: Ints, count: int) -> None:
        """A new row has no pair that could be kept, so its slacks are infinite."""
        self.cols = remapped(self.cols, old_to_new, count, NONE)
        self.costs = remapped(self.costs, old_to_new, count, np.inf)
        self.rest_bounds = remapped(self.rest_bounds, old_to_new, count, 0.0)
        self.slacks = remapped(self.slacks, old_to_new, count, np.inf)
        self.rest_slack = remapped(self.rest_slack, old_to_new, count, np.inf)
        if self.free_slack is not None:
            self.free_slack = remapped(self.free_slack, old_to_new, count, 0.0)

    def retrack(self, rows: Ints, reduced: ReducedCosts) -> None:
        """Move to its cheapest column each of `rows` that gives up no credit by moving."""
        movable = (self.slacks[rows] >= self.rest_slack[rows]) | (self.cols[rows] == NONE)
        which = reduced.rows
        best = np.flatnonzero(reduced.values == np.where(movable, reduced.least(), np.nan)[which])
        moved = rows[which[best]]
        self.cols[moved], self.slacks[moved] = reduced.cols[best], self.rest_slack[moved]

    def record(self, rows: Ints, reduced: ReducedCosts, costs: Floats, rebate: float) -> None:
        """Set the rest bounds of `rows` from `reduced`, and the `costs` of their tracked pairs.

        A bound more than `rebate` above the tracked pair would add nothing to any slack.
        """
        others = np.where(reduced.cols == self.cols[rows][reduced.rows], np.inf, reduced.values)
        rest_bounds = reduced._replace(values=others).least()
        rest_bounds = np.minimum(rest_bounds, costs - self.prices[self.cols[rows]] + rebate)
        self.costs[rows], self.rest_bounds[rows] = costs, rest_bounds
        if len(bare := rows[rest_bounds == np.inf]):
            finite = self.rest_bounds < np.inf
            self.rest_bounds[bare] = self.rest_bounds.max(where=finite, initial=0.0)

    def best(self, rows: Ints | slice = slice(None)) -> Floats:
        """Return a lower bound on cost − price over all columns, for each of these rows."""
        return np.minimum(self.costs[rows] - self.prices[self.cols[rows]], self.rest_bounds[rows])

    def outbid(self) -> Ints:
        """Return the rows that the last step found better off at a column they do not track."""
        return np.flatnonzero((self.slacks > self.rest_slack) & (self.cols != NONE))

    def step(self, terms: StageTerms) -> float:
        """Bring the slacks to this stage, and return its share of the bound."""
        limit = rebate = terms.charges.rebate
        kept, fixed = terms.charges.kept, 0.0
        if terms.problem.reassignments:  # The module `credit` explains this.
            rebate = np.minimum(0.0 if self.free_slack is None else self.free_slack, limit)
            kept, fixed = -rebate, (1 - ROUNDING) * terms.weight * float(np.sum(rebate))
        stay = self.costs - self.prices[self.cols] + np.minimum(self.slacks, rebate)
        move = self.rest_bounds + np.minimum(self.rest_slack, rebate)
        least = np.minimum(stay, move)
        least = np.minimum(least, terms.rows.common_cap(least + kept) - kept)
        self.slacks = np.minimum(stay - least, limit)
        self.rest_slack = np.minimum(move - least, limit)
        charged = least + kept
        self.free_slack = terms.rows.idle_slacks(charged) if terms.problem.reassignments else None
        return terms.dual_value(charged, self.prices) + fixed

    def copy(self) -> "IncrementalBound":
        return replace(self, **{f.name: copy(getattr(self, f.name)) for f in fields(self)[2:]})

    def snapshot(self) -> dict[str, Any]:
        return {
            **snapshot_sides(self.left, self.right),
            "prices": self.prices.copy(),
            "cols": self.cols.copy(),
            "costs": self.costs.copy(),
            "floors": self.rest_bounds.copy(),
            "slacks": self.slacks.copy(),
            "beyond": self.rest_slack.copy(),
            "version": self.version,
            "stirred": self.changed_rows,
        } | ({} if self.free_slack is None else {"free": self.free_slack.copy()})

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "IncrementalBound":
        keys = "prices", "cols", "costs", "floors", "slacks", "beyond", "version", "stirred"
        bound = cls(*restore_sides(state), *(copy(state[key]) for key in keys))
        return replace(bound, free_slack=copy(state.get("free")))
