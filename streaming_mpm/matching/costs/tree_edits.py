"""Each side's k-d tree, built once for a graph and carried along a run of deltas."""

import numpy as np

from streaming_mpm.matching.costs.rows import plain
from streaming_mpm.matching.costs.tree import Tree, build_tree, fitted_tree, nearest_places
from streaming_mpm.model.arrays import NONE, Floats
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.notes import Layout

_WORN_OUT = 16
"""Boxes loosen as points come and go, so a tree is built anew after one point in this many."""


def tree_of(layout: Layout, points: Floats) -> Tree:
    """With scratch and prices of the caller's own."""
    tree = _shared_tree(layout, points)
    scratch = np.empty_like(tree.stack), np.empty_like(tree.stack_keys)
    return Tree(tree.order, tree.points, tree.low, tree.high, np.empty_like(tree.top), *scratch)


def update_row_tree(graph: PointGraph) -> None:
    """Bring the rows' cached tree up to date, if there is one, for the next delta to start from."""
    if graph.layouts[0].origin is not None:
        _shared_tree(graph.layouts[0], plain(graph.embedded[0]))


def _shared_tree(layout: Layout, points: Floats) -> Tree:
    tree: Tree | None = layout.tree
    if tree is None:
        tree = (
            _carried(layout, points) if layout.order is None else fitted_tree(points, layout.order)
        )
        layout.tree, layout.order, layout.origin = tree, tree.order, None
    return tree


def _carried(layout: Layout, points: Floats) -> Tree:
    """A point that is new or has moved goes beside the nearest of the old ones."""
    origin = layout.origin
    if origin is None or not origin.points.size or origin.points.shape[1] != points.shape[1]:
        return build_tree(points)
    old, placed = _shared_tree(origin.layout, origin.points), origin.placed
    edits = origin.layout.edits + max(len(placed), len(origin.points) + len(placed) - len(points))
    if edits * _WORN_OUT > len(points):
        return build_tree(points)
    layout.edits = edits
    if origin.old_to_new is None and not len(placed):
        return old
    order = old.order if origin.old_to_new is None else origin.old_to_new[old.order]
    is_placed = np.zeros(len(points) + 1, np.bool_)
    is_placed[placed] = is_placed[NONE] = True
    gone = np.flatnonzero(is_placed[order])
    places = nearest_places(old, points[placed])
    return fitted_tree(
        points, np.insert(np.delete(order, gone), places - gone.searchsorted(places), placed)
    )
