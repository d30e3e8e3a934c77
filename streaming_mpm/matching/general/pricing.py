"""Find the edges with a negative slack among all those of a graph."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.shortlist import Shortlist, offer
from streaming_mpm.matching.costs.source import (
    EDGES,
    POINTS,
    PlainSource,
    PointCosts,
    Rows,
    named_source,
    source_of,
    tree_of,
)
from streaming_mpm.matching.costs.tree import Tree, least_cost, point_cost
from streaming_mpm.matching.general.forest import EVEN, BlossomForest, as_int64
from streaming_mpm.matching.general.nesting import Nesting, nest, shared_dual
from streaming_mpm.matching.general.units import Scale, all_in_units, in_units, scale_of
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph

_NO_DUAL = -(2**62)
"""Lower than any dual."""
_PAST_EVERY_COST = 2**61
"""A rise in the duals that makes the slack of any edge negative."""
_LARGEST_GAIN = 2**59
"""No two duals make up for losing this much, but `_PAST_EVERY_COST` does, even twice over."""
_NO_WORDS = np.empty(0, np.uint64)


class PricingDuals(NamedTuple):
    duals: Ints
    nesting: Nesting
    scale: Scale


class Boxes(NamedTuple):
    """A summary of the vertices in each box of the k-d tree."""

    dual: Ints
    """The highest dual."""
    first: Ints
    last: Ints
    """The lowest and the highest place in the `Nesting`."""


class Pricer:
    """Finds violated edges, scanning only the vertices whose duals exceed half their rest bounds.

    An edge that is no candidate costs at least the rest bounds of both ends. So if its slack is
    negative, its end with the higher dual is one of those vertices. A vertex's gain counts as
    part of its dual here.
    """

    def __init__(
        self, graph: Graph, rest_bounds: Floats, exponent: int, gains: Floats | None = None
    ) -> None:
        self._gains = None
        if gains is not None:
            self._gains = all_in_units(gains, exponent).clip(-_LARGEST_GAIN, _LARGEST_GAIN)
        self._scale, self._safe = scale_of(exponent), all_in_units(rest_bounds, exponent) // 2
        if isinstance(graph, EdgeGraph):
            graph = replace(graph, two_sided=True)  # each edge is then seen from one end only
            self._safe[:] = _NO_DUAL
        elif isinstance(graph, MatrixGraph) and not graph.matrix.flags.c_contiguous:
            graph = replace(graph, matrix=np.ascontiguousarray(graph.matrix.T))
        self._source = source_of(graph)
        self._tree = tree_of(self._source)
        self._order = self._tree.order if self._source[0] == POINTS else np.arange(len(rest_bounds))

    def violated(
        self, duals: Ints, nesting: Nesting, most: int, among: Flags | bool = True
    ) -> Pairs:
        """Return, for each vertex `among` those given, its `most` edges of most negative slack.

        Takes one pass over a matrix or the edges, and about O(n log n) on points.
        """
        paid = np.ascontiguousarray(duals) if self._gains is None else duals + self._gains
        known = PricingDuals(paid, nesting, self._scale)
        rows = self._order[((paid > self._safe) & among)[self._order]]
        found = np.full((len(rows), most), NONE)
        best = Shortlist(np.empty(most), np.empty(most, np.int64), np.empty(most), _NO_WORDS)
        boxes = Boxes(*np.empty((3, len(self._tree.top)), np.int64))
        _price(self._source, known, boxes, best, rows, found)
        listed, ranks = np.nonzero(found != NONE)
        return Pairs(rows[listed], found[listed, ranks])

    def growth_edges(
        self, forest: BlossomForest, labels: Ints, most: int, among: Flags | bool = True
    ) -> Pairs:
        """Return edges by which stuck trees could grow: those that a far higher cap violates."""
        nodes, members = forest.nodes, nest(forest).members
        outermost = members[nodes["parent"][members] == NONE]
        even = outermost[labels[nodes["head"][outermost]] == EVEN]
        nodes["dual"][even] += _PAST_EVERY_COST
        nesting = nest(forest)
        nodes["dual"][even] -= _PAST_EVERY_COST
        duals = forest.vertices["dual"] + labels * _PAST_EVERY_COST
        return self.violated(duals, nesting, 1 + most // 8, among)


@kernel
def _price(
    plain: PlainSource, known: PricingDuals, boxes: Boxes, best: Shortlist, rows: Ints, found: Ints
) -> None:
    source = named_source(plain)
    if source.kind == POINTS:
        _summarise(source.places.tree, known, boxes)
    for k in range(len(rows)):
        row = rows[k]
        if source.kind == POINTS:
            size = _price_points(source.places, known, boxes, row, best)
        elif source.kind == EDGES:
            size = _price_edges(source.rows, known, row, best)
        else:
            size = _price_matrix(source.matrix, known, row, best)
        for rank in range(size):
            found[k, rank] = best.cols[rank]


@inlined
def _consider(
    known: PricingDuals, row: int, col: int, cost: float, best: Shortlist, size: int, limit: float
) -> tuple[int, float]:
    """List an edge if its slack is below `limit`. Return the new size and limit of the list."""
    slack = in_units(cost, known.scale) - known.duals[row] - known.duals[col]
    if slack < limit and cost < np.inf and col != row:
        start = known.nesting.start
        slack += 2 * shared_dual(known.nesting, start[row], start[col])
        if slack < limit:
            return offer(best, size, len(best.keys), limit, float(slack), col, cost)
    return size, limit


@hot
def _price_matrix(matrix: Floats, known: PricingDuals, row: int, best: Shortlist) -> int:
    """Scan a row from the column after its own, so that tied rows list different columns."""
    size, limit = as_int64(0), 0.0
    for place in range(row + 1, row + len(matrix)):
        col = place if place < len(matrix) else place - len(matrix)
        size, limit = _consider(known, row, col, matrix[row, col], best, size, limit)
    return size


@hot
def _price_edges(rows: Rows, known: PricingDuals, row: int, best: Shortlist) -> int:
    size, limit = as_int64(0), 0.0
    for k in range(rows.start[row], rows.stop[row]):
        size, limit = _consider(known, row, rows.cols[k], rows.costs[k], best, size, limit)
    return size


@hot
def _price_points(
    places: PointCosts, known: PricingDuals, boxes: Boxes, row: int, best: Shortlist
) -> int:
    """Search the k-d tree depth first, the more promising box first. The row's bits break ties."""
    tree, leaves = places.tree, len(boxes.dual) // 2
    stack, keys = tree.stack, tree.stack_keys
    stack[0], keys[0] = 1, -np.inf
    size, limit, depth, bits = as_int64(0), 0.0, 1, row
    while depth:
        depth -= 1
        box = stack[depth]
        if keys[depth] >= limit:
            continue
        if box >= leaves:
            for k in range(*_leaf(tree, box)):
                cost = point_cost(places.metric, places.row_points, row, tree.points, k)
                size, limit = _consider(known, row, tree.order[k], cost, best, size, limit)
            continue
        one, bits = 2 * box + (bits & 1), bits >> 1
        here = _least_slack(places, known, boxes, row, one)
        there = _least_slack(places, known, boxes, row, one ^ 1)
        better = one ^ (there < here)
        stack[depth], keys[depth] = better ^ 1, max(here, there)
        stack[depth + 1], keys[depth + 1] = better, min(here, there)
        depth += 2
    return size


@inlined
def _least_slack(places: PointCosts, known: PricingDuals, boxes: Boxes, row: int, box: int) -> Any:
    """Return a lower bound on the slacks from `row` into a box, or 0 if none can be negative."""
    cost = least_cost(places.metric, places.row_points, row, places.tree, box)
    slack = in_units(cost, known.scale) - known.duals[row] - boxes.dual[box]
    if slack >= 0 or cost == np.inf:
        return 0.0
    place = known.nesting.start[row]
    first, last = min(boxes.first[box], place), max(boxes.last[box], place)
    return float(slack + 2 * shared_dual(known.nesting, first, last)) if first < last else 0.0


@inlined
def _leaf(tree: Tree, box: int) -> tuple[int, int]:
    count, leaves = len(tree.order), len(tree.top) // 2
    return (box - leaves) * count // leaves, (box - leaves + 1) * count // leaves


@hot
def _summarise(tree: Tree, known: PricingDuals, boxes: Boxes) -> None:
    for box in range(len(boxes.dual) - 1, 0, -1):
        dual, first, last = _NO_DUAL, len(tree.order), NONE
        if 2 * box < len(boxes.dual):
            dual = max(boxes.dual[2 * box], boxes.dual[2 * box + 1])
            first = min(boxes.first[2 * box], boxes.first[2 * box + 1])
            last = max(boxes.last[2 * box], boxes.last[2 * box + 1])
        else:
            for k in range(*_leaf(tree, box)):
                place = known.nesting.start[tree.order[k]]
                dual = max(dual, known.duals[tree.order[k]])
                first, last = min(first, place), max(last, place)
        boxes.dual[box], boxes.first[box], boxes.last[box] = dual, first, last
