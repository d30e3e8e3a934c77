"""The one solver that policies see, whatever the kind of stage."""

from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite import solve as bipartite
from streaming_mpm.matching.general import solve as general
from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts, Optimum, Request, Start, State
from streaming_mpm.matching.slots import off_slots, on_slots, open_slots
from streaming_mpm.matching.strict import require_perfect
from streaming_mpm.model.arrays import NO_PAIRS, Floats, Pairs
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.objective import stage_charges
from streaming_mpm.model.orient import check_costs
from streaming_mpm.model.problem import Pairing, Problem, restore_sides, snapshot_sides

LARGEST_COST = 1e303


class Warm(NamedTuple):
    """A kernel's state, by id. It only ever saves time, and may decide between tied answers."""

    left: Ids
    right: Ids
    state: State

    def snapshot(self) -> dict[str, Any]:
        arrays = {name: array for name, array in self.state.items() if not name.startswith("_")}
        return {**snapshot_sides(self.left, self.right), "state": arrays}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Warm":
        arrays = {name: np.array(array) for name, array in state["state"].items()}
        return cls(*restore_sides(state), arrays)


class Solution(NamedTuple):
    pairs: Pairs
    costs: Floats
    row_duals: Floats
    col_duals: Floats
    """As in `Optimum`. Under dispatch rules they are good prices, but no longer a proof."""
    warm: Warm
    request: Request
    optimum: Optimum
    """What the kernel was asked and gave, for `verify`."""


def match(
    problem: Problem,
    previous: Pairing | None = None,
    penalty: float = 0.0,
    discounts: Discounts = NO_DISCOUNTS,
    warm: Warm | None = None,
    *,
    follow_deltas: bool = False,
) -> Solution:
    """The exact optimum of one stage, given the previous matching. Changes none of its arguments.

    Minimises the costs less `discounts`, plus `penalty` for each pair that `previous` lacks (under
    `max`: less `penalty` for each that it has), keeping to the problem's coverage and rules.
    Raises StageError if `strict` cannot be met. With `follow_deltas`, a stage that a delta made
    from the stage of `warm` is read only where it changed.
    """
    charges = stage_charges(problem, penalty, previous is None)
    kept = NO_PAIRS if previous is None else previous.on(problem)
    version = problem.graph.version if follow_deltas else None
    request = Request(problem.graph, discounts, kept, charges.rebate, charges.gain, None, version)
    left, right, slots = problem.left, problem.right, None
    if problem.rules.has_pins_or_capacities:
        slots = open_slots(problem)
        request, (left, right) = on_slots(request, problem, slots), slots.ids(problem)
    if warm is not None and (warm.left is not warm.right) == problem.two_sided:
        start = Start(warm.state, warm.left.old_to_new(left), warm.right.old_to_new(right))
        request = request._replace(start=start)
    try:
        optimum = solve_request(request)
    except StageError:
        check_costs(problem)  # names the cell
        raise
    if problem.coverage == "strict":
        require_perfect(problem, request.graph, optimum.pairs, slots)
    answer = optimum[:4] if slots is None else off_slots(optimum, problem, slots)
    _check_sum(answer[1], optimum.largest_cost if slots is None else None)
    return Solution(*answer, Warm(left, right, optimum.state), request, optimum)


def solve_request(request: Request) -> Optimum:
    """Run the kernel that suits the graph."""
    return bipartite.solve(request) if request.graph.two_sided else general.solve(request)


def verify(solution: Solution) -> None:
    """Check the kernel's proof of optimality with plain NumPy. Raises SolverError if it fails."""
    kind = "bipartite" if solution.request.graph.two_sided else "general"
    checker = import_module(f"streaming_mpm.matching.{kind}.certificate")
    checker.check(solution.request, solution.optimum.certificate())


def _check_sum(costs: Floats, largest: float | None) -> None:
    if largest is None:
        largest = float(np.abs(costs).max(initial=0))
    if largest > LARGEST_COST:
        raise StageError(
            "bad_number",
            f"the best matching needs a cost of size {largest:g}, past the {LARGEST_COST:g} that "
            "totals can hold; forbid a pair with null, not with a huge cost",
        )
