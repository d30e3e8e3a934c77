"""What a transition hands from one step of `lagrangian` to the next, forwards or backwards.

Matchings of the stages so far lose at least the sum of the steps' values, plus the slacks of the
last matching. Keeping a pair earns the rebate but costs its slack, so the next stage can gain at
most the difference from that pair, which is its *credit*.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.lp.credits import CreditedPairs, write_credit
from streaming_mpm.matching.lp.sides import ROUNDING
from streaming_mpm.model.arrays import NO_PAIRS, Flags, Floats, Ints, Pairs, plain_map, remapped
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.objective import Onward
from streaming_mpm.model.problem import Problem, restore_sides, snapshot_sides
from streaming_mpm.model.records import record
from streaming_mpm.multistage.bounds.terms import StageTerms, listings


class Stakes(NamedTuple):
    """A pair pays the amount of its row, if its column is one of `cols`."""

    amounts: Floats
    cols: Flags

    def of(self, rows: Ints, cols: Ints) -> Floats:
        return self.amounts[rows] * self.cols[cols]


class Credit(NamedTuple):
    """A pair's credit is at most `rest` of its row, plus its amount in `pairs` if it has one."""

    pairs: CreditedPairs
    rest: Floats
    fixed: float = 0.0
    """The transition costs this much before any credit."""
    stakes: Stakes | None = None
    """What the pairs pay before their credit, if it comes from the next stage."""

    def plus(self, later: "Credit") -> "Credit":
        """Add the credit from the next stage to this one from the stage before."""
        pairs: Any = tuple(map(np.append, self.pairs, later.pairs))
        return Credit(pairs, self.rest + later.rest, self.fixed, later.stakes)


class Places(NamedTuple):
    """What `reassignments` needs to know of each row besides its pairs."""

    counts: Ints
    """How many pairs it could hold."""
    idle_slack: Floats
    """A lower bound on the slack of leaving one of those places empty."""


@record
class Slacks:
    """What one step hands to the next. A general stage holds each pair both ways."""

    left: Ids
    right: Ids
    rows: Ints
    cols: Ints
    amounts: Floats
    rest_slack: Floats
    """For each row, a lower bound on the slacks of the pairs that are not listed."""
    places: Places | None = None

    def snapshot(self) -> dict[str, Any]:
        pairs = {"rows": self.rows, "cols": self.cols, "amounts": self.amounts}
        state = {**snapshot_sides(self.left, self.right), **pairs, "beyond": self.rest_slack}
        return state if self.places is None else state | {"places": list(self.places)}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Slacks":
        rows, cols, amounts, rest = (
            np.array(state[k]) for k in ("rows", "cols", "amounts", "beyond")
        )
        places = Places._make(map(np.array, state["places"])) if "places" in state else None
        return cls(*restore_sides(state), rows, cols, amounts, rest, places)


def credit_from(slacks: Slacks | None, terms: StageTerms) -> Credit:
    """Return a stage's credit from its `current`, or else from the slacks of the stage before."""
    problem, rebate = terms.problem, terms.rebates
    if problem.rules.current is not None:
        slacks = _certain(problem, listings(problem, problem.rules.current))
    if slacks is None or (slacks.left is not slacks.right) != problem.two_sided:
        return no_credit(problem)
    if not problem.reassignments:
        return Credit(*_credit(slacks, terms, rebate))
    if slacks.places is None:
        return no_credit(problem)
    least, counts = _least_to_move(slacks, slacks.places, problem)
    rebate = np.minimum(least, rebate)
    return Credit(*_credit(slacks, terms, rebate), (1 - ROUNDING) * float((counts * rebate).sum()))


def credit_from_next(slacks: Slacks | None, terms: StageTerms, ahead: Onward) -> Credit:
    """Return a stage's credit from the slacks of the next one."""
    if slacks is None or not ahead.row_stays.any():
        return no_credit(terms.problem)
    pairs, rest = _credit(slacks, terms, ahead.rebate)
    if not ahead.is_staked:
        return Credit(pairs, rest)
    return Credit(pairs, np.zeros(len(rest)), 0.0, Stakes(ahead.rebate - rest, ahead.col_stays))


def no_credit(problem: Problem) -> Credit:
    none = np.empty(0)
    return Credit((*NO_PAIRS, none, none), np.zeros(len(problem.left)))


def _certain(problem: Problem, pairs: Pairs) -> Slacks:
    """Return the slacks of a stage before this one, in which only these pairs were possible."""
    never = np.full(len(problem.left), np.inf)
    places = Places(np.bincount(pairs.rows, minlength=len(never)), never)
    return Slacks(problem.left, problem.right, *pairs, np.zeros(pairs.size), never, places)


def _credit(slacks: Slacks, terms: StageTerms, rebate: Floats) -> tuple[CreditedPairs, Floats]:
    """Return a credit's pairs and rest. `rebate` is for the rows of `terms`."""
    problem, size = terms.problem, len(slacks.rows)
    row_map, col_map = slacks.left.old_to_new(problem.left), slacks.right.old_to_new(problem.right)
    maps = plain_map(row_map), plain_map(col_map)
    pairs = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size), np.empty(size)
    old, rest = (slacks.rows, slacks.cols, slacks.amounts, slacks.rest_slack), np.empty(len(rebate))
    if (end := write_credit(terms.source, old, *maps, rebate, pairs, rest)) < size:
        pairs = pairs[0][:end], pairs[1][:end], pairs[2][:end], pairs[3][:end]
    return pairs, rest


def _least_to_move(slacks: Slacks, places: Places, problem: Problem) -> tuple[Floats, Ints]:
    """Return the least slack at which each row could have come free, and its number of places.

    A place is free to move if it was empty, or if its column has left. Under `reassignments` it
    therefore pays that slack or the penalty, whichever is less, unless it keeps its pair. So the
    transition is a fixed charge of that amount, and a rebate of as much.
    """
    least = places.idle_slack.copy()
    has_left = slacks.right.remap(np.arange(len(slacks.right)), problem.right) < 0
    if has_left.any():
        ended = has_left[slacks.cols]
        np.minimum.at(least, slacks.rows[ended], np.maximum(slacks.amounts[ended], 0.0))
        np.minimum(least, slacks.rest_slack, out=least)
    if (old_to_new := slacks.left.old_to_new(problem.left)) is None:
        return least, places.counts
    count = len(problem.left)
    return remapped(least, old_to_new, count, 0.0), remapped(places.counts, old_to_new, count, 0)
