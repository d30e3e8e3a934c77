"""A flushed forest as plain arrays, and back again by the next stage's positions.

The keys of these arrays are part of the stored format of a feed, and must not change.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.general.forest import BlossomForest, new_forest
from streaming_mpm.matching.general.nesting import Nesting, nest
from streaming_mpm.matching.general.repair import dissolve
from streaming_mpm.matching.interface import Start, State
from streaming_mpm.model.arrays import NONE, Flags, Ints, Pairs, remapped

_LINKS = {"parent": "parent", "after": "after", "exit": "exit", "entry": "entry"}
"""The stored key of each NODE field that links a child into its blossom."""


class RemappedForest(NamedTuple):
    forest: BlossomForest
    nesting: Nesting
    new: Flags
    released: Flags
    """The vertices of the blossoms that were dissolved because one of their vertices left."""


def flattened(forest: BlossomForest) -> dict[str, Any]:
    """Return the duals and mates, and a record for each node that is in a blossom."""
    nodes, children = forest.nodes, np.sort(_children(forest, nest(forest)))
    return {
        "duals": forest.vertices["dual"].copy(),
        "mates": forest.vertices["mate"].copy(),
        "children": children,
        "parent_dual": nodes["dual"][nodes["parent"][children]],
        **{key: nodes[field][children] for key, field in _LINKS.items()},
    }


def forest_of(state: State, spare: BlossomForest | None = None) -> BlossomForest:
    """Return the forest that was flattened to `state`.

    `spare` may be that same forest, to save building one. Once nested, the two behave alike.
    """
    forest = spare or new_forest(len(state["duals"]))
    if spare is None:
        forest.vertices["dual"], forest.vertices["mate"] = state["duals"], state["mates"]
        for key, field in _LINKS.items():
            forest.nodes[field][state["children"]] = state[key]
        forest.nodes["dual"][state["parent"]] = state["parent_dual"]
        forest.status["numbers"] = state["parent"].max(initial=len(state["duals"]) - 1) + 1
    forest.nodes["child"][state["parent"]] = state["children"]
    return forest


def remapped_forest(start: Start, count: int) -> RemappedForest:
    """Return the earlier forest on this stage's `count` vertices.

    The state's `_forest` is a list that may hold the forest itself. The first caller takes it out
    and changes it, and later callers rebuild it from the arrays.
    """
    spares: Any = start.state.get("_forest")
    forest = forest_of(start.state, spares.pop() if spares else None)
    nesting, old_to_new = nest(forest), start.row_map
    if old_to_new is None:
        return RemappedForest(forest, nesting, *np.zeros((2, count), np.bool_))
    released = remapped(dissolve(forest, nesting, old_to_new == NONE), old_to_new, count, False)
    forest = forest_of(_remapped(flattened(forest), old_to_new, count))
    new = remapped(np.zeros(len(old_to_new), np.bool_), old_to_new, count, True)
    return RemappedForest(forest, nest(forest), new, released)


def cycle_edges(forest: BlossomForest, nesting: Nesting) -> Pairs:
    children = _children(forest, nesting)
    return Pairs(forest.nodes["exit"][children], forest.nodes["entry"][children])


def _children(forest: BlossomForest, nesting: Nesting) -> Ints:
    return nesting.members.compress(forest.nodes["parent"][nesting.members] != NONE)


def _remapped(state: State, old_to_new: Ints, count: int) -> State:
    """Return the state on `count` vertices, given that none that left was in a blossom."""
    blossoms = np.unique(state["parent"])
    number = np.full(2 * len(old_to_new) + 2, NONE)
    number[: len(old_to_new)], number[blossoms] = old_to_new, count + np.arange(len(blossoms))
    duals = remapped(state["duals"], old_to_new, count, 0)
    mates = remapped(number[state["mates"]], old_to_new, count, NONE)
    links = {key: number[state[key]] for key in ("children", *_LINKS)}
    return {**state, **links, "duals": duals, "mates": mates}
