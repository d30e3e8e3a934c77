"""The steps of `pricing` on a run of deltas, reading only the pairs near what changed.

Prices stay from stage to stage, and each row follows just one column, its *anchor*. Knowing what
the anchor costs, and a floor under all the row's other columns, a step needs no other pair.
"""

from copy import copy
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from streaming_mpm.matching.lp.offers import Offers
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Problem, restore_sides, snapshot_sides
from streaming_mpm.multistage.bounds.pricing import Slacks
from streaming_mpm.multistage.bounds.terms import Terms

_OF_A_NEW_ROW = {"cols": NONE, "costs": np.inf, "floors": 0.0, "slacks": np.inf, "beyond": np.inf}
"""None of its pairs can be kept, so their slacks are as large as can be."""


@dataclass
class Anchors:
    """All arrays but `prices` are by row."""

    left: Ids
    right: Ids
    prices: Floats
    cols: Ints
    """The anchor, or NONE."""
    costs: Floats
    """The anchor's; inf beside NONE."""
    floors: Floats
    """No other column has a lower cost − price. Finite, unless costs overflow."""
    slacks: Floats
    """The anchor's."""
    beyond: Floats
    """No other column has less slack."""
    version: int | None = None
    """Of the graph that all this is true of."""
    stirred: int = 0
    """How often a delta has changed a row's best offer since all prices were last balanced."""

    @classmethod
    def from_slacks(cls, slacks: Slacks) -> "Anchors":
        """Anchor each row at its least slack. Prices, costs and floors are still to be set."""
        n_rows, rows, amounts = len(slacks.left), slacks.rows, slacks.amounts
        least, beyond, cols = slacks.beyond.copy(), slacks.beyond.copy(), np.full(n_rows, NONE)
        np.minimum.at(least, rows, amounts)
        lowest = amounts == least[rows]
        cols[rows[lowest]] = slacks.cols[lowest]
        np.minimum.at(beyond, rows, np.where(slacks.cols == cols[rows], np.inf, amounts))
        unset = np.zeros(len(slacks.right)), cols, np.full(n_rows, np.inf), np.zeros(n_rows)
        return cls(slacks.left, slacks.right, *unset, least, beyond)

    def as_slacks(self) -> Slacks:
        rows = np.flatnonzero(self.cols != NONE)
        return Slacks(self.left, self.right, rows, self.cols[rows], self.slacks[rows], self.beyond)

    def carry_to(self, problem: Problem) -> tuple[Ints, Ints]:
        """Renumber. Gives the rows whose anchors have left, and the anchors whose rows have."""
        adrift, deserted = NO_PAIRS
        if (old_to_new := self.left.old_to_new(problem.left)) is not None:
            deserted = self.right.remap(
                self.cols[(old_to_new == NONE) & (self.cols != NONE)], problem.right
            )
            for name, new in _OF_A_NEW_ROW.items():
                setattr(self, name, _moved(getattr(self, name), old_to_new, len(problem.left), new))
        if (old_to_new := self.right.old_to_new(problem.right)) is not None:
            self.prices = _moved(self.prices, old_to_new, len(problem.right), 0.0)
            before, self.cols = self.cols, np.append(old_to_new, NONE)[self.cols]
            adrift = np.flatnonzero((self.cols == NONE) & (before != NONE))
            self.costs[adrift] = np.inf
        self.left, self.right = problem.left, problem.right
        return adrift, deserted[deserted != NONE]

    def cast(self, rows: Ints, offers: Offers) -> None:
        """Anchor at its best offer each of `rows` that has nothing to lose by that."""
        adrift = (self.slacks[rows] >= self.beyond[rows]) | (self.cols[rows] == NONE)
        which = offers.rows
        best = np.flatnonzero(offers.values == np.where(adrift, offers.least(), np.nan)[which])
        moved = rows[which[best]]
        self.cols[moved], self.slacks[moved] = offers.cols[best], self.beyond[moved]

    def note(self, rows: Ints, offers: Offers, costs: Floats, penalty: float) -> None:
        """Take the floors of `rows` from their offers, and the `costs` of their anchors.

        A floor more than `penalty` above the row's best would add nothing to any slack.
        """
        others = np.where(offers.cols == self.cols[rows][offers.rows], np.inf, offers.values)
        floors = offers._replace(values=others).least()
        floors = np.minimum(floors, costs - self.prices[self.cols[rows]] + penalty)
        self.costs[rows], self.floors[rows] = costs, floors
        if len(bare := rows[floors == np.inf]):
            self.floors[bare] = self.floors.max(where=self.floors < np.inf, initial=0.0)

    def best(self, rows: Ints | slice = slice(None)) -> Floats:
        """No column of these rows has a lower cost − price."""
        return np.minimum(self.costs[rows] - self.prices[self.cols[rows]], self.floors[rows])

    def outbid(self) -> Ints:
        """The rows that the last step found better off at another column than their anchor."""
        return np.flatnonzero((self.slacks > self.beyond) & (self.cols != NONE))

    def step(self, terms: Terms, penalty: float) -> Floats:
        """Bring the slacks to this stage, and give the price that each row is charged."""
        stay = self.costs - self.prices[self.cols] + np.minimum(self.slacks, penalty)
        move = self.floors + np.minimum(self.beyond, penalty)
        least, base = np.minimum(stay, move), terms.fee - penalty
        least = np.minimum(least, terms.rows.highest(least + base) - base)
        self.slacks = np.minimum(stay - least, penalty)
        self.beyond = np.minimum(move - least, penalty)
        return least + base

    def copy(self) -> "Anchors":
        return replace(self, **{f.name: copy(getattr(self, f.name)) for f in fields(self)[2:]})

    def snapshot(self) -> dict[str, Any]:
        return {**vars(self.copy()), **snapshot_sides(self.left, self.right)}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Anchors":
        return cls(*restore_sides(state), *(state[f.name] for f in fields(cls)[2:])).copy()


def _moved(values: Any, old_to_new: Ints, count: int, new: float) -> Any:
    result = np.full(count + 1, new, values.dtype)
    result[old_to_new] = values
    return result[:-1]
