"""The one solver that policies see, whatever the kind of stage."""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts, Optimum, Request, Start, State
from streaming_mpm.model.arrays import NO_PAIRS, Floats, Pairs
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Pairing, Problem, restore_sides, snapshot_sides


class Warm(NamedTuple):
    """A kernel's state, by id. It only ever saves time, and may decide between tied answers."""

    left: Ids
    right: Ids
    state: State

    def snapshot(self) -> dict[str, Any]:
        return {**snapshot_sides(self.left, self.right), "state": dict(self.state)}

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
) -> Solution:
    """The exact optimum of one stage, given the previous matching. Changes none of its arguments.

    Minimises the costs less `discounts`, plus `penalty` for each pair that `previous` lacks (under
    `max`: less `penalty` for each that it has), keeping to the problem's coverage and rules.
    Raises StageError if `strict` cannot be met.
    """
    fee = 0.0 if previous is None or problem.maximise else penalty
    gain = 2 * problem.rules.unmatched_cost - fee if problem.coverage == "optional" else None
    kept = NO_PAIRS if previous is None else previous.on(problem)
    request = Request(problem.graph, discounts, kept, penalty, gain, _start(warm, problem))
    optimum = solve_request(request)
    return Solution(
        *optimum[:4], Warm(problem.left, problem.right, optimum.state), request, optimum
    )


def solve_request(request: Request) -> Optimum:
    """Run the kernel that suits the graph."""
    if request.graph.two_sided:
        from streaming_mpm.matching.bipartite.solve import solve
    else:
        from streaming_mpm.matching.general.solve import solve
    return solve(request)


def _start(warm: Warm | None, problem: Problem) -> Start | None:
    if warm is None or (warm.left is not warm.right) != problem.two_sided:
        return None
    return Start(warm.state, warm.left.moves_to(problem.left), warm.right.moves_to(problem.right))
