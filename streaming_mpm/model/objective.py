"""What a pair, a change and an unmatched vertex cost. Every solver, bound and score asks here.

Algorithms minimise a stream's loss. That is its total under `min`, and its total negated under
`max`. One stage's loss is the sum of three parts:

- each pair's cost in the problem's graph, which under `max` is its profit negated;
- the unmatched cost of each vertex that is in no pair;
- the transition from the matching in force (`Problem.in_force`), if there is one. Under `max` each
  kept pair earns its penalty. Under `min` each new pair pays it or, with `reassignments`, each pair
  that is given up although both its ends are still there.

A pair's penalty is its worker's, or the mean of its two nodes', in the stage that is entered.

`transition` and `unmatched_total` state this for a matching that has been chosen. For the
algorithms that choose one, `Charges` states it pair by pair and `pair_gains` vertex by vertex.
`Onward` states the next transition in terms of the stage before it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, Flags, Floats, Ints, Pairs, filled
from streaming_mpm.model.problem import Pairing, Problem

ByRow = float | Floats
"""An amount for each worker or node of a stage, or one for them all."""


class Charges(NamedTuple):
    """What a transition adds to a stage's loss, for each pair of a row."""

    new: ByRow
    """A pair that the previous matching lacks pays this much."""
    rebate: ByRow
    """A pair of the previous matching pays this much less than a new one. This is the penalty."""
    stake: ByRow
    """Each previous pair whose ends are both in the stage pays this much, whatever is chosen. Under
    `reassignments` it is the penalty, which the rebate returns if the pair is kept."""
    kept: ByRow
    """A pair of the previous matching pays this much besides its stake."""
    two_sided: bool

    def of(self, amounts: ByRow, pairs: Pairs) -> Floats:
        """Return one of these charges for each of `pairs`."""
        return of_pairs(amounts, pairs, self.two_sided)

    def rebates(self, pairs: Pairs) -> Floats:
        """Return what each of these pairs would save by being kept through one transition."""
        return self.of(self.rebate, pairs)


def stage_charges(problem: Problem, penalty: float = 0.0, first: bool = False) -> Charges:
    """Return a stage's charges. `first` says that no stage comes before it."""
    rebate = _penalties(problem, penalty)
    if first and problem.rules.current is None:
        return Charges(0.0, rebate, 0.0, 0.0, problem.two_sided)
    if problem.maximise or problem.reassignments:
        stake = rebate if problem.reassignments else 0.0
        return Charges(0.0, rebate, stake, 0.0 - rebate, problem.two_sided)
    return Charges(rebate, rebate, 0.0, 0.0, problem.two_sided)


def _penalties(problem: Problem, penalty: float) -> ByRow:
    own = problem.rules.penalties
    if own is None:
        return penalty
    is_default = np.isnan(own)
    return np.where(is_default, penalty, own) if np.count_nonzero(is_default) else own


class Onward(NamedTuple):
    """What the next transition makes of a stage's pairs, by their positions in that stage."""

    rebate: Floats
    """The next stage's penalty for each row. It is 0 if none of the row's pairs can be kept."""
    row_stays: Flags
    col_stays: Flags
    """Whether each vertex is in the next stage, and that stage starts from this one's matching."""
    is_staked: bool
    """Whether a pair whose ends both stay pays the rebate as a stake, as `Charges` explains."""
    two_sided: bool

    def stays(self, pairs: Pairs) -> Flags:
        """Say which of these pairs could be kept, if the next stage allowed them."""
        return self.row_stays[pairs.rows] & self.col_stays[pairs.cols]

    def rebates(self, pairs: Pairs) -> Floats:
        """Return what each of these pairs would save by being kept in the next stage."""
        return of_pairs(self.rebate, pairs, self.two_sided) * self.stays(pairs)

    def stakes(self, pairs: Pairs) -> Floats:
        """Return what each of these pairs pays in the next stage, whatever is chosen there."""
        return self.rebates(pairs) if self.is_staked else np.zeros(pairs.size)


def onward(problem: Problem, following: Problem | None, penalty: float) -> Onward:
    """Return the transition from `problem` to the stage that follows it, if there is one."""
    (n_rows, n_cols), two_sided = problem.graph.shape, problem.two_sided
    if following is None or following.rules.current is not None or following.two_sided != two_sided:
        nobody = np.zeros(n_rows, np.bool_), np.zeros(n_cols, np.bool_)
        return Onward(np.zeros(n_rows), *nobody, False, two_sided)
    rows = problem.left.remap(np.arange(n_rows), following.left)
    cols = problem.right.remap(np.arange(n_cols), following.right)
    rebate = np.append(row_penalties(following, penalty), 0.0)[rows]
    return Onward(rebate, rows >= 0, cols >= 0, following.reassignments, two_sided)


def of_pairs(amounts: ByRow, pairs: Pairs, two_sided: bool) -> Floats:
    """Return each pair's share of the amounts: its worker's, or the mean of its two nodes'."""
    if not isinstance(amounts, np.ndarray):
        return np.full(pairs.size, amounts)
    own = amounts[pairs.rows]
    return own if two_sided else (own + amounts[pairs.cols]) / 2


def row_penalties(problem: Problem, penalty: float) -> Floats:
    """Return each row's penalty."""
    return np.full(len(problem.left), _penalties(problem, penalty))


def typical_penalty(problem: Problem, penalty: float) -> float:
    """Return the median of the rows' positive penalties, as a scale, or 0 if changes are free."""
    if problem.rules.penalties is None:
        return penalty
    penalties = row_penalties(problem, penalty)
    return float(np.median(penalties[penalties > 0])) if penalties.any() else 0.0


def with_surcharges(problem: Problem, surcharges: Floats) -> Problem:
    """Return the stage with these `Rules.surcharges`, by which a chooser can count in stakes."""
    if not surcharges.any():
        return problem
    return replace(problem, rules=problem.rules._replace(surcharges=surcharges))


def refunds(
    problem: Problem, pairs: Pairs, stakes: Floats, col_stays: Flags
) -> tuple[Ints, Ints, Floats]:
    """Return those of `pairs` that end with this stage, and the surcharge that each is spared."""
    stays = col_stays[pairs.cols] & (problem.two_sided or col_stays[pairs.rows])
    ending = pairs.take(~stays)
    return *ending, of_pairs(stakes, ending, problem.two_sided)


def with_penalties(problem: Problem, penalties: ByRow) -> Problem:
    """Return the stage with other `penalties`, if it has any of its own."""
    if problem.rules.penalties is None:
        return problem
    return replace(problem, rules=problem.rules._replace(penalties=np.asarray(penalties)))


def pair_gains(
    problem: Problem, charges: Charges
) -> tuple[float | None, Floats | None, Floats | None]:
    """Return what a new pair saves in unmatched costs, less its charge, as the sum of three parts.

    The first is common to all pairs, and is None unless the coverage is `optional`, since their
    number is otherwise fixed. The others belong to its row and its column; None stands for zeros.
    """
    default, is_optional = problem.rules.unmatched_cost, problem.coverage == "optional"
    surcharges = problem.rules.surcharges
    new = charges.new if surcharges is None else charges.new + surcharges
    if problem.rules.unmatched_costs is None and not isinstance(new, np.ndarray):
        return 2 * default - new if is_optional else None, None, None
    own = problem.rules.unmatched_costs
    rows, cols = (
        unmatched_costs(problem)
        if own is None
        else (own[: len(problem.left)], own[problem.col_offset :])
    )
    if not problem.two_sided:
        shared, gains = _centred(rows - new / 2)
        return 2 * shared if is_optional else None, gains, gains
    if _are_far_apart(np.concatenate([rows, cols, np.ravel(new), [default]])):
        common, rows = (0.0, rows - new) if isinstance(new, np.ndarray) else (new, rows)
        return 0.0 - common if is_optional else None, _unless_zero(rows), _unless_zero(cols)
    if not is_optional:
        return None, _centred(rows - new)[1], _centred(cols)[1]
    shared, gains = _centred(rows - new)
    return shared + default, gains, _unless_zero(cols - default)


def _are_far_apart(amounts: Floats) -> bool:
    """Say whether sums of these amounts could cost one of them over 20 of its bits."""
    sizes = np.abs(amounts)
    return bool(np.count_nonzero(sizes[sizes < sizes[sizes.argmax()] / 2**20]))


def _centred(gains: Floats) -> tuple[float, Floats | None]:
    """Split off what all the gains share, so that a large common amount rounds no costs."""
    if not len(gains):
        return 0.0, None
    shared = min(max(float(gains[gains.argmin()]), 0.0), float(gains[gains.argmax()]))
    return shared, _unless_zero(gains - shared)


def _unless_zero(gains: Floats) -> Floats | None:
    return gains if np.count_nonzero(gains) else None


def unmatched(pairing: Pairing) -> tuple[Ints, ...]:
    """Return the positions of the vertices in no pair: workers and tasks, or nodes alone."""
    left, right, (rows, cols) = pairing
    if left is right:
        return (left.others(np.concatenate((rows, cols))),)
    return left.others(rows), NO_PAIRS.cols if len(cols) == len(right.values) else right.others(
        cols
    )


def unmatched_costs(problem: Problem) -> tuple[Floats, Floats]:
    """Return new arrays of what each row and each column costs if it is in no pair."""
    (rows, cols), own = problem.graph.shape, problem.rules.unmatched_costs
    if own is not None:
        return own[:rows].copy(), own[problem.col_offset :].copy()
    return filled(rows, problem.rules.unmatched_cost), filled(cols, problem.rules.unmatched_cost)


def unmatched_total(problem: Problem, pairs: Pairs) -> float:
    """Return what the vertices that are in none of `pairs` cost together."""
    if problem.rules.unmatched_costs is not None:
        if (
            2 * pairs.size == len(problem.rules.unmatched_costs)
            and problem.rules.capacities is None
        ):
            return 0.0
        unpaid = problem.rules.unmatched_costs.copy()
        unpaid[pairs.rows] = unpaid[pairs.cols + problem.col_offset] = 0.0
        return float(unpaid.sum())
    if not problem.rules.unmatched_cost:
        return 0.0
    return problem.rules.unmatched_cost * sum(map(len, unmatched(problem.pairing(pairs))))


def transition(
    problem: Problem,
    pairs: Pairs,
    previous: Pairing | None,
    penalty: float,
    kept: int | None = None,
) -> tuple[int, int, float]:
    """Return the number of changes, the number of kept pairs, and what the transition costs.

    Under `max` the last is what it earns. With no matching in force, all three are 0. A caller that
    knows `kept` can save the time of finding it.
    """
    previous, counted = problem.in_force(previous), pairs
    if previous is None:
        return 0, 0, 0.0
    if kept is None or problem.reassignments or problem.rules.penalties is not None:
        before = previous.on(problem)
        counted, other = (before, pairs) if problem.reassignments else (pairs, before)
        if pairs.rows is before.rows and problem.rules.capacities is None:
            is_kept = pairs.cols == before.cols
        else:
            is_kept = counted.within(other, len(problem.right))
        kept = int(np.count_nonzero(is_kept))
    changes = len(counted.rows) - kept
    if problem.rules.penalties is None:
        return changes, kept, penalty * (kept if problem.maximise else changes)
    paid = of_pairs(_penalties(problem, penalty), counted, problem.two_sided)
    return changes, kept, math.fsum(paid[is_kept if problem.maximise else ~is_kept].tolist())


def signed(amount: float, maximise: bool) -> float:
    """Turn a total into a loss, or a loss into a total. Negating 0.0 gives 0.0, not -0.0."""
    return 0.0 - amount if maximise else amount
