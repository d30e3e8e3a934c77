"""Keep the forest of one stage, and open the next with all of it that still holds."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.general.candidates import Candidates
from streaming_mpm.matching.general.forest import Forest, new_forest
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.repair import expose, halve_cheapest, offenders, slacks
from streaming_mpm.matching.general.rounds import Opening
from streaming_mpm.matching.interface import Start, State
from streaming_mpm.model.arrays import NONE, Flags, Ints, Pairs

_RING_FIELDS = ("parent", "after", "exit", "entry")


class Carried(NamedTuple):
    """An earlier forest, by the positions of this stage."""

    forest: Forest
    new: Flags
    cap: int
    exponent: int

    def tight_edges(self) -> Pairs:
        """Its pairs, and the edges of its rings."""
        mates = self.forest.vertices["mate"]
        matched, (exits, entries) = np.flatnonzero(mates != NONE), _ring_edges(self.forest)
        return Pairs(np.append(matched, exits), np.append(mates[matched], entries)).upper()


def state_of(forest: Forest, cap: int, exponent: int) -> State:
    """The duals and mates, and a record for each node that is in a blossom."""
    nodes = forest.nodes
    children = np.flatnonzero(nodes["parent"] != NONE)
    return {
        "unit_and_cap": np.array([exponent, cap]),
        "duals": forest.vertices["dual"].copy(),
        "mates": forest.vertices["mate"].copy(),
        "children": children,
        "parent_dual": nodes["dual"][nodes["parent"][children]],
        **{field: nodes[field][children] for field in _RING_FIELDS},
    }


def carry(start: Start, count: int) -> Carried:
    exponent, cap = map(int, start.state["unit_and_cap"])
    forest, new = _forest_of(start.state), np.zeros(count, np.bool_)
    if (moves := start.row_moves) is not None:
        expose(forest, nest(forest), moves == NONE)
        forest = _forest_of(_moved(state_of(forest, cap, exponent), moves, count))
        new[:] = True
        new[moves[moves != NONE]] = False
    return Carried(forest, new, cap, exponent)


def reopen(carried: Carried, candidates: Candidates, ceiling: int) -> Opening | None:
    """Undo what today's costs have made unsound; None if a cold start would be quicker."""
    forest, cap = carried.forest, min(carried.cap, ceiling)
    units = candidates.units(carried.exponent)
    if carried.new.any():
        halve_cheapest(forest.vertices, candidates.adjacency(units), carried.new)
    nesting = nest(forest)
    slack = slacks(forest, nesting, candidates, units)
    marked = offenders(forest, candidates, slack) | (forest.vertices["dual"] > cap)
    rings = _ring_edges(forest)
    slots = candidates.find(rings.upper())
    marked[rings.rows[np.append(slack, 1)[slots] != 0]] = True
    expose(forest, nesting, marked)
    return Opening(forest, marked, cap)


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
