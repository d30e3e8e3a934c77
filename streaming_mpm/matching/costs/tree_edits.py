"""Fill in each side's cached k-d tree, from scratch or from the tree before a delta."""

import numpy as np

from streaming_mpm.matching.costs.cache import CachedTree, cache_of
from streaming_mpm.matching.costs.rows import kernel_array
from streaming_mpm.matching.costs.tree import Tree, build_tree, fitted_tree, nearest_places
from streaming_mpm.model.arrays import NONE, Floats
from streaming_mpm.model.graphs import Graph, PointGraph

_POINTS_PER_EDIT = 16
"""A tree is rebuilt once more than one point in this many has joined, left or moved. Edits are
cheaper than a rebuild, but they loosen the boxes, which slows every search."""


def column_tree(graph: PointGraph, points: Floats) -> Tree:
    """Return the tree over the columns' `points`, with prices and scratch of the caller's own."""
    tree = _filled(cache_of(graph).trees[1], points)
    scratch = np.empty_like(tree.stack), np.empty_like(tree.stack_keys), tree.reads.copy()
    return Tree(tree.order, tree.points, tree.low, tree.high, np.empty_like(tree.top), *scratch)


def fill_trees(graph: Graph) -> None:
    """Make both trees of a delta's points now, whether or not they will be searched.

    The next delta derives its trees from those that exist, and their order decides between tied
    answers. Left to first use, the answers would depend on whether the bound had read the stage.
    """
    if isinstance(graph, PointGraph):
        for cached, points in zip(cache_of(graph).trees, graph.embedded, strict=True):
            _filled(cached, kernel_array(points))


def _filled(cached: CachedTree, points: Floats) -> Tree:
    """Return the cached tree, which is made first if it is missing."""
    if cached.tree is None:
        order = cached.order
        tree = _from_parent(cached, points) if order is None else fitted_tree(points, order)
        cached.tree, cached.order, cached.parent = tree, tree.order, None
    return cached.tree


def _from_parent(cached: CachedTree, points: Floats) -> Tree:
    """Keep the parent's order, with each point that joined or moved beside the nearest old one.

    Sets `cached.edits`. Builds from scratch if there is no usable parent or too much has changed.
    """
    parent = cached.parent
    if parent is None or not parent.points.size or parent.points.shape[1] != points.shape[1]:
        return build_tree(points)
    old, placed = _filled(parent.cached, parent.points), parent.placed
    edits = parent.cached.edits + max(len(placed), len(parent.points) + len(placed) - len(points))
    if edits * _POINTS_PER_EDIT > len(points):
        return build_tree(points)
    cached.edits = edits
    if parent.old_to_new is None and not len(placed):
        return old
    order = old.order if parent.old_to_new is None else parent.old_to_new[old.order]
    is_placed = np.zeros(len(points) + 1, np.bool_)
    is_placed[placed] = is_placed[NONE] = True
    gone = np.flatnonzero(is_placed[order])
    places = nearest_places(old, points[placed])
    return fitted_tree(
        points, np.insert(np.delete(order, gone), places - gone.searchsorted(places), placed)
    )
