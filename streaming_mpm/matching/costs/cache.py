"""The search structures kept for each graph: the transpose of its edges, or its k-d trees.

A graph knows nothing of its cache. Each cache is made on first use and freed with its graph, and
`hand_over` is the only way in which anything passes from a graph to the result of a delta. Only
`transpose` fills in transposes, and only `tree_edits` fills in trees. Importing this module does
not load the compiler.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from streaming_mpm.model.arrays import Floats, Ints
from streaming_mpm.model.edge_buffer import EdgeBuffer
from streaming_mpm.model.graphs import EdgeGraph, Graph, GraphDiff, PointGraph

if TYPE_CHECKING:
    from streaming_mpm.matching.costs.tree import Tree


class CachedTranspose(NamedTuple):
    """The transpose of a list of edges, with the buffer in which it can be edited."""

    graph: EdgeGraph
    buffer: EdgeBuffer
    is_negated: bool
    """Whether its costs have the opposite sign to those of the graph that owns the cache."""
    pending: GraphDiff | None = None
    """If this is set, `graph` is still the parent's transpose, and these edits are due."""


@dataclass
class CachedTree:
    """The k-d tree over one side's points."""

    order: Ints | None = None
    """The points, leaf by leaf. The order decides between tied answers, and after a delta it
    depends on earlier stages, so snapshots store it."""
    edits: int = 0
    """How many points have joined, left or moved since the tree was last built from scratch."""
    tree: "Tree | None" = None
    parent: "ParentTree | None" = None
    """What to derive the tree from. It is dropped once that is done, to free the earlier stage."""


class ParentTree(NamedTuple):
    """One side's tree before a delta, and what the delta did to that side."""

    cached: CachedTree
    points: Floats
    old_to_new: Ints | None
    placed: Ints
    """The new positions of the points that joined or moved."""


@dataclass
class GraphCache:
    """All that is kept for one graph. It must not refer to the graph, or neither is freed."""

    trees: tuple[CachedTree, CachedTree]
    """The trees over the rows' and the columns' points. A general graph has the same one twice."""
    transpose: CachedTranspose | None = None
    is_from_delta: bool = False
    """A full stage may be shared between feeds, but the result of a delta belongs to one."""


_caches: WeakKeyDictionary[Graph, GraphCache] = WeakKeyDictionary()


def cache_of(graph: Graph) -> GraphCache:
    """Return the graph's cache, which it shares with the graph that it is the negation of."""
    owner = graph.negation_of or graph
    if owner not in _caches:
        rows = CachedTree()
        _caches.setdefault(owner, GraphCache((rows, CachedTree() if graph.two_sided else rows)))
    return _caches[owner]


def hand_over(parent: Graph, child: Graph, diff: GraphDiff) -> None:
    """Let `child`, which a delta made from `parent`, start from the parent's search structures.

    Trees are only read. A transpose is removed from the parent's cache, because the child will edit
    it in place; the parent builds another if it needs one. A full stage hands nothing over.
    """
    old, new = cache_of(parent), cache_of(child)
    new.is_from_delta = True
    if not old.is_from_delta:
        return
    if old.transpose is not None and old.transpose.pending is None:
        new.transpose, old.transpose = old.transpose._replace(pending=diff), None
    if isinstance(parent, PointGraph):
        for side, tree in enumerate(old.trees):
            if tree.order is not None:
                points, old_to_new = parent.embedded[side], diff.old_to_new[side]
                new.trees[side].parent = ParentTree(tree, points, old_to_new, diff.touched[side])


def snapshot_trees(graph: Graph) -> list[list[Any]] | None:
    """Return each side's order and count of edits, or None if the graph alone determines them."""
    if not isinstance(graph, PointGraph) or not cache_of(graph).is_from_delta:
        return None
    trees = cache_of(graph).trees
    return [[None if t.order is None else t.order.astype(np.int32), t.edits] for t in trees]


def restore_trees(graph: Graph, stored: list[list[Any]]) -> None:
    """Give a graph that was read from a snapshot what `snapshot_trees` returned for it."""
    cache = cache_of(graph)
    cache.is_from_delta = True
    for tree, (order, edits) in zip(cache.trees, stored, strict=True):
        tree.order, tree.edits = None if order is None else order.astype(np.int64), edits
