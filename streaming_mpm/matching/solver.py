"""Solve one stage exactly, whatever its kind and form."""

from dataclasses import replace
from typing import Any

import numpy as np

from streaming_mpm.matching.bipartite import solve as bipartite
from streaming_mpm.matching.general import solve as general
from streaming_mpm.matching.general.gains import with_narrow_gains
from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts, Optimum, Request, Start, State
from streaming_mpm.matching.slots import off_slots, on_slots, open_slots
from streaming_mpm.matching.strict import require_perfect
from streaming_mpm.model.arrays import NO_PAIRS, Floats, Pairs, Tally
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.objective import pair_gains, stage_charges
from streaming_mpm.model.orient import check_costs
from streaming_mpm.model.problem import NO_RULES, Pairing, Problem, restore_sides, snapshot_sides
from streaming_mpm.model.records import record
from streaming_mpm.model.versions import Version

LARGEST_COST = 1e303
"""A chosen pair may cost at most this, so that 100,000 such pairs add up to a finite float."""


@record
class Warm:
    """A kernel's state with the ids that it refers to, from which a later stage can start.

    It saves time and may decide between tied answers. It never changes the optimal cost.
    """

    left: Ids
    right: Ids
    state: State

    def start_for(self, left: Ids, right: Ids) -> Start | None:
        """Return a start for the stage with these ids, or None if it is of the other kind."""
        old_left, old_right, state = self.left, self.right, self.state
        if old_left is left and old_right is right:
            return Start(state, None, None)
        if (old_left is old_right) != (left is right):
            return None
        return Start(state, old_left.old_to_new(left), old_right.old_to_new(right))

    def snapshot(self) -> dict[str, Any]:
        arrays = {name: array for name, array in self.state.items() if not name.startswith("_")}
        return {**snapshot_sides(self.left, self.right), "state": arrays}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Warm":
        arrays = {name: np.array(array) for name, array in state["state"].items()}
        return cls(*restore_sides(state), arrays)


@record
class Solution:
    """The result of `match`: the pairs by position, their costs, and the duals."""

    pairs: Pairs
    costs: Floats
    row_duals: Floats
    col_duals: Floats
    """See `Optimum`. With pins or capacities the duals are useful prices, but not a proof."""
    warm: Warm
    request: Request
    optimum: Optimum
    """`verify` checks this answer of the kernel against `request`."""
    tally: Tally | None = None


def match(
    problem: Problem,
    previous: Pairing | None = None,
    penalty: float = 0.0,
    discounts: Discounts = NO_DISCOUNTS,
    warm: Warm | None = None,
    *,
    follow_deltas: bool = False,
    multiplier: float = 0.0,
) -> Solution:
    """Find an optimal matching of one stage, given the previous matching.

    The arguments keep their values, so a refusal loses nothing. The call may fill the caches that
    are kept for the graph, which affect only speed.

    Parameters
    ----------
    problem : Problem
        The stage under some settings, from `Stage.problem`. Its coverage and rules are kept to.
    previous : Pairing, optional
        The matching before this stage, as in ``problem.pairing(solution.pairs)``. Among optimal
        matchings, one that keeps the most of it is chosen. A stage's `current` takes its place.
    penalty : float, default 0
        What each change costs or, under `max`, what each kept pair earns. A stage's `penalties`
        override it.
    discounts : Discounts, optional
        Amounts to take off the costs of some pairs while choosing.
    warm : Warm, optional
        The `warm` of an earlier solution of a similar stage, to start from.
    follow_deltas : bool, default False
        If a delta made this stage from the stage of `warm`, read only what it changed.
    multiplier : float, default 0
        Each change costs this much more while choosing, under `max` too.

    Returns
    -------
    Solution
        The pairs by position, their costs with no discount or penalty, and the duals. Under `max`
        the costs are the profits negated.

    Raises
    ------
    StageError
        If a cost is not a valid number, the best matching needs a cost too large for a total, the
        coverage `strict` cannot be met, or capacities make the stage too large.

    Examples
    --------
    >>> from streaming_mpm import Settings, Stage
    >>> settings = Settings(penalty=0)
    >>> first = Stage.from_matrix([[1, 4], [3, 2]]).problem(settings)
    >>> solution = match(first)
    >>> solution.pairs.cols.tolist(), solution.costs.tolist()
    ([0, 1], [1.0, 2.0])

    Swapping would save 2 in the next stage, which does not pay for two changes at 5 each.

    >>> second = Stage.from_matrix([[2, 1], [1, 2]]).problem(settings)
    >>> match(second, first.pairing(solution.pairs), penalty=5).pairs.cols.tolist()
    [0, 1]
    """
    left, right, graph, slots = problem.left, problem.right, problem.graph, None
    if problem.rules is not NO_RULES and problem.rules.has_pins_or_capacities:
        slots = open_slots(problem)
        left, right = slots.ids(problem)
    start = None if warm is None else warm.start_for(left, right)
    version = graph.version if follow_deltas else None
    request = _request(problem, previous, penalty, discounts, start, version)
    if multiplier:
        request = replace(request, penalty=request.penalty + multiplier)
        if request.gain is not None and not problem.reassignments:
            request = replace(request, gain=request.gain - multiplier)
    if not graph.two_sided:
        request = with_narrow_gains(request)
    if slots is not None:
        request = replace(on_slots(request, problem, slots), start=start)
    try:
        optimum = solve_request(request)
    except StageError:
        check_costs(problem)  # This raises a better error, which names the cell.
        raise
    if problem.coverage == "strict":
        require_perfect(problem, request.graph, optimum.pairs, slots)
    answer = optimum if slots is None else off_slots(optimum, problem, slots)
    check_sum(answer.costs, answer.largest_cost)
    u, v, warm = answer.row_duals, answer.col_duals, Warm(left, right, optimum.state)
    return Solution(answer.pairs, answer.costs, u, v, warm, request, optimum, answer.tally)


def _request(
    problem: Problem,
    previous: Pairing | None,
    penalty: float,
    discounts: Discounts,
    start: Start | None,
    version: Version | None,
) -> Request:
    """State a stage's objective in the kernels' terms, leaving out its pins and capacities."""
    previous = problem.in_force(previous)
    kept = NO_PAIRS if previous is None else previous.on(problem)
    if problem.rules is NO_RULES and problem.coverage != "optional":  # No vertex has a gain.
        return Request(problem.graph, discounts, kept, penalty, None, start, version)
    charges = stage_charges(problem, penalty, previous is None)
    if problem.rules.penalties is not None and kept.size:
        rebates = charges.rebates(kept)
        penalty = float(rebates[rebates.argmin()])
        if np.count_nonzero(above := rebates - penalty):
            own = Discounts(*kept, above)
            both = map(np.concatenate, zip(discounts, own, strict=True))
            discounts = Discounts._make(both) if len(discounts.rows) else own
    gain, by_row, by_col = pair_gains(problem, charges)
    return Request(problem.graph, discounts, kept, penalty, gain, start, version, by_row, by_col)


def solve_request(request: Request) -> Optimum:
    """Run the kernel that suits the graph."""
    return bipartite.solve(request) if request.graph.two_sided else general.solve(request)


def verify(solution: Solution) -> None:
    """Check a solution's proof of optimality, with none of the kernels' code.

    The kernel's duals are checked against every allowed pair, to the tolerance that its
    `certificate` module states. With pins or capacities, the proof is for the pairs that are not
    pinned.

    Parameters
    ----------
    solution : Solution
        A result of `match`. The stage's costs must not have been changed since.

    Raises
    ------
    SolverError
        If the proof fails. The message names the condition that is broken.

    Examples
    --------
    >>> from streaming_mpm import Settings, Stage
    >>> verify(match(Stage.from_matrix([[1, 4], [3, 2]]).problem(Settings(penalty=0))))
    """
    # The checkers need parts of SciPy that are slow to import and that solving does not use.
    from streaming_mpm.matching.bipartite import certificate as two_sided
    from streaming_mpm.matching.general import certificate as one_sided

    request, found = solution.request, solution.optimum
    if found.certificate is not None:
        one_sided.check(request, found.certificate())
    else:
        proof = two_sided.BipartiteCertificate(found.pairs, found.row_duals, found.col_duals)
        two_sided.check(request, proof)


def check_sum(costs: Floats, largest: float | None = None) -> None:
    """Refuse chosen costs that could overflow a total."""
    if largest is None:
        largest = float(np.abs(costs).max(initial=0))
    if largest > LARGEST_COST:
        raise StageError(
            "bad_number",
            f"the best matching needs a cost of size {largest:g}, past the {LARGEST_COST:g} that "
            "totals can hold; forbid a pair with null, not with a huge cost",
        )
