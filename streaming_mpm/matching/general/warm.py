"""Keep the forest of one stage, and open the next with all of it that still holds."""

import numpy as np

from streaming_mpm.matching.general.candidates import Candidates
from streaming_mpm.matching.general.forest import Forest, new_forest
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.repair import expose, halve_cheapest, offenders, slacks
from streaming_mpm.matching.general.rounds import (
    Opening,
    Outcome,
    ceiling_of,
    optimise,
    pairs_of,
)
from streaming_mpm.matching.general.units import SHARP_BITS, finest_exponent, worth
from streaming_mpm.matching.interface import Start, State
from streaming_mpm.model.arrays import NONE, Flags, Ints, Pairs

_RING_FIELDS = ("parent", "after", "exit", "entry")
_DRIFT_BITS = 3
"""An earlier unit that is this close to today's is as good."""
_FEW_CHANGES = 8
_STALE_SHARE = 0.03
"""When more pairs than that many and this share have a new cost, few blossoms would survive, and
a cold start is quicker."""


def state_of(outcome: Outcome) -> State:
    return {
        **_flattened(outcome.forest),
        "unit_and_cap": np.array([outcome.exponent, outcome.cap]),
        "pair_costs": outcome.costs,
    }


def optimise_warm(
    start: Start, candidates: Candidates, typical: int, gain: float | None
) -> Outcome | None:
    """In the earlier unit, or None if that does not suit today's costs as `typical` does."""
    exponent, cap = map(int, start.state["unit_and_cap"])
    if exponent < max(typical - _DRIFT_BITS, finest_exponent(candidates.costs)):
        return None
    ceiling, opening = ceiling_of(gain, exponent), None
    if _is_fresh(start, candidates):
        forest, new = _carried(start, candidates.graph.shape[0])
        tight = np.concatenate([pairs_of(forest), _ring_edges(forest)], axis=1)
        candidates = candidates.plus(Pairs(*tight))
        opening = _reopen(forest, new, candidates, exponent, min(cap, ceiling))
    outcome = optimise(candidates, exponent, ceiling, opening)
    small = np.abs(outcome.costs).max(initial=0.0) < worth(SHARP_BITS, exponent)
    return None if outcome.short or (small and exponent > typical + _DRIFT_BITS) else outcome


def _is_fresh(start: Start, candidates: Candidates) -> bool:
    """Whether nearly all of the earlier pairs are still there, at the same cost."""
    mates, costs = start.state["mates"], start.state["pair_costs"]
    rows = np.flatnonzero(mates > np.arange(len(mates)))
    pairs = Pairs(rows, mates[rows])
    if start.row_moves is not None:
        pairs = Pairs(start.row_moves[pairs.rows], start.row_moves[pairs.cols]).upper()
    slots = candidates.find(pairs)
    same = np.count_nonzero(candidates.costs[slots[slots != NONE]] == costs[slots != NONE])
    return bool(len(costs) - same <= _FEW_CHANGES + _STALE_SHARE * len(costs))


def _carried(start: Start, count: int) -> tuple[Forest, Flags]:
    """The earlier forest by today's positions, and which vertices are new."""
    forest, new = _forest_of(start.state), np.zeros(count, np.bool_)
    if (moves := start.row_moves) is not None:
        expose(forest, nest(forest), moves == NONE)
        forest = _forest_of(_moved(_flattened(forest), moves, count))
        new[:] = True
        new[moves[moves != NONE]] = False
    return forest, new


def _reopen(forest: Forest, new: Flags, candidates: Candidates, exponent: int, cap: int) -> Opening:
    """Undo what today's costs have made unsound."""
    units = candidates.units(exponent)
    if new.any():
        halve_cheapest(forest.vertices, candidates.adjacency(units), new)
    nesting = nest(forest)
    slack = slacks(forest, nesting, candidates, units)
    marked = offenders(forest, candidates, slack) | (forest.vertices["dual"] > cap)
    rings = _ring_edges(forest)
    loose = np.append(slack != 0, True)  # the last is for a ring edge that is gone
    marked[rings.rows[loose[candidates.find(rings.upper())]]] = True
    expose(forest, nesting, marked)
    return Opening(forest, marked, cap)


def _flattened(forest: Forest) -> State:
    """The duals and mates, and a record for each node that is in a blossom."""
    nodes = forest.nodes
    children = np.flatnonzero(nodes["parent"] != NONE)
    return {
        "duals": forest.vertices["dual"].copy(),
        "mates": forest.vertices["mate"].copy(),
        "children": children,
        "parent_dual": nodes["dual"][nodes["parent"][children]],
        **{field: nodes[field][children] for field in _RING_FIELDS},
    }


def _ring_edges(forest: Forest) -> Pairs:
    inside = forest.nodes["parent"] != NONE
    return Pairs(forest.nodes["exit"][inside], forest.nodes["entry"][inside])


def _forest_of(state: State) -> Forest:
    forest = new_forest(len(state["duals"]))
    forest.vertices["dual"], forest.vertices["mate"] = state["duals"], state["mates"]
    for field in _RING_FIELDS:
        forest.nodes[field][state["children"]] = state[field]
    parents, first = np.unique(state["parent"], return_index=True)
    forest.nodes["child"][parents] = state["children"][first]
    forest.nodes["dual"][parents] = state["parent_dual"][first]
    return forest


def _moved(state: State, moves: Ints, count: int) -> State:
    """The state on `count` vertices, given that none that left was in a blossom."""
    blossoms = np.unique(state["parent"])
    number = np.full(2 * len(moves) + 2, NONE)
    number[: len(moves)], number[blossoms] = moves, count + np.arange(len(blossoms))
    stays = moves != NONE
    duals, mates = np.zeros(count, np.int64), np.full(count, NONE)
    duals[moves[stays]], mates[moves[stays]] = state["duals"][stays], number[state["mates"][stays]]
    rings = {field: number[state[field]] for field in ("children", *_RING_FIELDS)}
    return {**state, **rings, "duals": duals, "mates": mates}
