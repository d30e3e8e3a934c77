"""A forest at rest as plain arrays, and back again by the next stage's positions."""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.general.forest import Forest, new_forest
from streaming_mpm.matching.general.nesting import Nesting, nest
from streaming_mpm.matching.general.repair import expose
from streaming_mpm.matching.interface import Start, State
from streaming_mpm.model.arrays import NONE, Flags, Ints, Pairs, remapped

_RING_FIELDS = ("parent", "after", "exit", "entry")


class Carried(NamedTuple):
    forest: Forest
    nesting: Nesting
    new: Flags
    exposed: Flags
    """The vertices of the blossoms that were undone, since one of theirs left."""


def flattened(forest: Forest) -> dict[str, Any]:
    """The duals and mates, and a record for each node that is in a blossom."""
    nodes, children = forest.nodes, np.sort(_children(forest, nest(forest)))
    return {
        "duals": forest.vertices["dual"].copy(),
        "mates": forest.vertices["mate"].copy(),
        "children": children,
        "parent_dual": nodes["dual"][nodes["parent"][children]],
        **{field: nodes[field][children] for field in _RING_FIELDS},
    }


def forest_of(state: State, spare: Forest | None = None) -> Forest:
    """`spare` is the forest that was flattened. Once nested, it behaves just as a new one would."""
    forest = spare or new_forest(len(state["duals"]))
    if spare is None:
        forest.vertices["dual"], forest.vertices["mate"] = state["duals"], state["mates"]
        for field in _RING_FIELDS:
            forest.nodes[field][state["children"]] = state[field]
        forest.nodes["dual"][state["parent"]] = state["parent_dual"]
        forest.status["numbers"] = state["parent"].max(initial=len(state["duals"]) - 1) + 1
    forest.nodes["child"][state["parent"]] = state["children"]
    return forest


def carried(start: Start, count: int) -> Carried:
    """The earlier forest on today's `count` vertices.

    The state's `_forest` is a list that may hold the forest itself, for its first taker to change.
    """
    spares: Any = start.state.get("_forest")
    forest = forest_of(start.state, spares.pop() if spares else None)
    nesting, old_to_new = nest(forest), start.row_map
    if old_to_new is None:
        return Carried(forest, nesting, *np.zeros((2, count), np.bool_))
    exposed = remapped(expose(forest, nesting, old_to_new == NONE), old_to_new, count, False)
    forest = forest_of(_moved(flattened(forest), old_to_new, count))
    new = remapped(np.zeros(len(old_to_new), np.bool_), old_to_new, count, True)
    return Carried(forest, nest(forest), new, exposed)


def ring_edges(forest: Forest, nesting: Nesting) -> Pairs:
    children = _children(forest, nesting)
    return Pairs(forest.nodes["exit"][children], forest.nodes["entry"][children])


def _children(forest: Forest, nesting: Nesting) -> Ints:
    return nesting.members.compress(forest.nodes["parent"][nesting.members] != NONE)


def _moved(state: State, old_to_new: Ints, count: int) -> State:
    """The state on `count` vertices, given that none that left was in a blossom."""
    blossoms = np.unique(state["parent"])
    number = np.full(2 * len(old_to_new) + 2, NONE)
    number[: len(old_to_new)], number[blossoms] = old_to_new, count + np.arange(len(blossoms))
    duals = remapped(state["duals"], old_to_new, count, 0)
    mates = remapped(number[state["mates"]], old_to_new, count, NONE)
    rings = {field: number[state[field]] for field in ("children", *_RING_FIELDS)}
    return {**state, **rings, "duals": duals, "mates": mates}
