"""A k-d tree over the columns' points that knows the highest price under each node.

A node can hold nothing cheaper than its distance less that price, so a search for a row's
cheapest columns skips most of the tree, and is still exact over all pairs.
"""

import math
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.shortlist import HASH_16, Shortlist, new_shortlist, offer
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.graphs import DISTANCES, EARTH_RADIUS_METRES, PointGraph

_MANHATTAN, _HAVERSINE = DISTANCES.index("manhattan"), DISTANCES.index("haversine")
_LONGEST_SHORT_CHORD = 1 / 16
"""Up to this chord of the unit sphere, about 400 km, the series of `near_length` is right to the
last bit."""
_LEAF_POINTS = 16
"""The most points in a leaf. Larger leaves mean fewer boxes to test, but more points to read."""
_DEEPEST = 64
"""The size of a search's stack, which holds at most one node for each level, and one more."""
_HASH_32 = 2654435761
"""2^32 over the golden ratio, for multiplicative hashing. It stands in for a random generator."""


class Metric(NamedTuple):
    """How a PointGraph turns two points into a cost."""

    distance: int
    """An index into DISTANCES."""
    max_distance: float
    sign: float


class Tree(NamedTuple):
    """A complete binary tree. The root is node 1, and node k has the children 2k and 2k + 1."""

    order: Ints
    """The columns, leaf by leaf; see `_span`."""
    points: Floats
    """Their points, in that order."""
    low: Floats
    high: Floats
    """The corners of each node's box."""
    top: Floats
    """An upper bound on the prices under each node. It stays valid while prices only fall."""
    stack: Ints
    stack_keys: Floats
    """Scratch for one search."""
    reads: Ints
    """One number: how many points searches have read, which tells how well the tree prunes."""


def metric_of(graph: PointGraph) -> Metric:
    return Metric(DISTANCES.index(graph.distance), float(graph.max_distance), float(graph.sign))


def build_tree(points: Floats) -> Tree:
    """Build a tree in O(n log n). Call `set_prices` before searching."""
    tree = unfitted_tree(np.arange(len(points)), points.copy())
    _fit_nodes(tree, True)
    return tree


def fitted_tree(points: Floats, order: Ints) -> Tree:
    """Build a tree in O(n), with the points in the given order."""
    tree = unfitted_tree(order, points.take(order, axis=0))
    _fit_nodes(tree, False)
    return tree


def unfitted_tree(order: Ints, points: Floats) -> Tree:
    """Allocate a tree whose boxes are still to be computed."""
    nodes = 2 << (max(len(order) - 1, 0) // _LEAF_POINTS).bit_length()
    low, high = np.zeros((2, nodes, points.shape[1]))
    scratch = np.empty(_DEEPEST, np.int64), np.empty(_DEEPEST), np.zeros(1, np.int64)
    return Tree(order, points, low, high, np.empty(nodes), *scratch)


@inlined
def _span(tree: Tree, node: int, level_start: int) -> tuple[int, int]:
    """Return the slice of `order` under `node`, whose level begins with the node `level_start`."""
    count, place = len(tree.order), node - level_start
    return place * count // level_start, (place + 1) * count // level_start


@kernel
def _fit_nodes(tree: Tree, may_reorder: bool) -> None:
    """Halve each node along its widest axis, if allowed; then join the boxes from the leaves up."""
    leaves, level_start = len(tree.top) // 2, 1
    for node in range(1 if may_reorder else leaves, 2 * leaves):
        while node >= 2 * level_start:
            level_start *= 2
        begin, end = _span(tree, node, level_start)
        widest = 0
        for axis in range(tree.points.shape[1]):
            low, high = np.inf, -np.inf
            for k in range(begin, end):
                low, high = min(low, tree.points[k, axis]), max(high, tree.points[k, axis])
            tree.low[node, axis], tree.high[node, axis] = low, high
            if high - low > tree.high[node, widest] - tree.low[node, widest]:
                widest = axis
        if node < leaves:
            _select(tree, widest, begin, _span(tree, 2 * node, 2 * level_start)[1], end - 1)
    for node in range(leaves - 1, 0, -1):
        for axis in range(tree.points.shape[1]):
            tree.low[node, axis] = min(tree.low[2 * node, axis], tree.low[2 * node + 1, axis])
            tree.high[node, axis] = max(tree.high[2 * node, axis], tree.high[2 * node + 1, axis])


@hot
def _select(tree: Tree, axis: int, first: int, middle: int, last: int) -> None:
    """Quickselect: reorder first..last so that no point before `middle` lies beyond one after."""
    points, order = tree.points, tree.order
    while first < last:
        pivot = points[first + (last + middle) * _HASH_32 % (last - first + 1), axis]
        i, j = first, last
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for k in range(points.shape[1]):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                i, j = i + 1, j - 1
        if j < middle:
            first = i
        if middle < i:
            last = j


@hot
def set_prices(tree: Tree, prices: Floats) -> None:
    """Set `tree.top` from the columns' prices, in O(n)."""
    leaves = len(tree.top) // 2
    for node in range(2 * leaves - 1, 0, -1):
        if node < leaves:
            tree.top[node] = max(tree.top[2 * node], tree.top[2 * node + 1])
            continue
        begin, end = _span(tree, node, leaves)
        tree.top[node] = -np.inf
        for k in range(begin, end):
            tree.top[node] = max(tree.top[node], prices[tree.order[k]])


@inlined
def _length(metric: Metric, total: float) -> float:
    """Return the distance, given the sum over the axes of what `axis_term` gives."""
    if is_far(metric, total):
        return 2 * EARTH_RADIUS_METRES * math.asin(min(math.sqrt(total) / 2, 1.0))
    return near_length(metric, total)


@inlined
def is_far(metric: Metric, total: float) -> bool:
    return (metric.distance == _HAVERSINE) & (total > _LONGEST_SHORT_CHORD * _LONGEST_SHORT_CHORD)


@inlined
def near_length(metric: Metric, total: float) -> float:
    """Return the distance of points that are not `is_far`. Arcs use the arcsine's series."""
    if metric.distance == _MANHATTAN:
        return total
    if metric.distance != _HAVERSINE:
        return math.sqrt(total)
    chord, z = math.sqrt(total), total / 4
    more = z * (1 / 6 + z * (3 / 40 + z * (5 / 112 + z * (35 / 1152))))
    return EARTH_RADIUS_METRES * (chord + chord * more)


@inlined
def axis_term(metric: Metric, gap: float) -> float:
    return abs(gap) if metric.distance == _MANHATTAN else gap * gap


@inlined
def point_cost(metric: Metric, here: Floats, i: int, there: Floats, j: int) -> float:
    """Return the cost of pairing the points `here[i]` and `there[j]`."""
    total = 0.0
    for axis in range(here.shape[1]):
        total += axis_term(metric, here[i, axis] - there[j, axis])
    length = _length(metric, total)
    return metric.sign * length if length <= metric.max_distance else np.inf


@inlined
def least_cost(metric: Metric, here: Floats, i: int, tree: Tree, node: int) -> float:
    """Return a lower bound on the cost of pairing `here[i]` with any point under `node`."""
    near = far = 0.0
    for axis in range(here.shape[1]):
        before, after = tree.low[node, axis] - here[i, axis], here[i, axis] - tree.high[node, axis]
        near += axis_term(metric, max(before, after, 0.0))
        far += axis_term(metric, min(before, after))
    length = _length(metric, near)
    if length > metric.max_distance:
        return np.inf
    return length if metric.sign > 0 else -min(_length(metric, far), metric.max_distance)


@hot
def shortlist_points(
    metric: Metric,
    here: Floats,
    row: int,
    skipped: int,
    tree: Tree,
    prices: Floats,
    best: Shortlist,
    room: int,
    limit: float,
) -> tuple[int, float]:
    """Fill `best` with the row's cheapest columns below `limit`, never `skipped`.

    Returns how many, and a lower bound on the keys of the others. Each row starts at its own place
    in a leaf and breaks ties by a hash, so that rows facing many equal points list different ones.
    """
    stack, stack_keys, leaves = tree.stack, tree.stack_keys, len(tree.top) // 2
    stack[0], stack_keys[0] = 1, -np.inf
    size, depth = 0, 1
    while depth:
        depth -= 1
        node = stack[depth]
        if not stack_keys[depth] < limit:
            continue
        if node < leaves:
            left = least_cost(metric, here, row, tree, 2 * node) - tree.top[2 * node]
            right = least_cost(metric, here, row, tree, 2 * node + 1) - tree.top[2 * node + 1]
            coin = (row * HASH_16 + node) * node * _HASH_32 >> 24 & 1
            nearer = 2 * node + (coin if right == left else right < left)
            stack[depth], stack_keys[depth] = nearer ^ 1, max(left, right)
            stack[depth + 1], stack_keys[depth + 1] = nearer, min(left, right)
            depth += 2
            continue
        begin, end = _span(tree, node, leaves)
        tree.reads[0] += end - begin
        offset = (row & 15) * (end - begin) >> 4
        for step in range(begin + offset, end + offset):
            k = step if step < end else step - (end - begin)
            col, cost = tree.order[k], point_cost(metric, here, row, tree.points, k)
            if cost - prices[col] < limit and col != skipped:
                size, limit = offer(best, size, room, limit, cost - prices[col], col, cost)
    return size, limit


def nearest_places(tree: Tree, points: Floats) -> Ints:
    """Return the index in `tree.order` of each point's nearest neighbour. It must not be empty."""
    places = np.empty(len(points), np.int64)
    by_place = tree._replace(order=np.arange(len(tree.order)), top=np.zeros(len(tree.top)))
    _find_nearest(
        Metric(_MANHATTAN, np.inf, 1.0), points, by_place, np.zeros(len(tree.order)), places
    )
    return places


@kernel
def _find_nearest(metric: Metric, points: Floats, tree: Tree, zeros: Floats, places: Ints) -> None:
    best = new_shortlist(1)
    for k in range(len(points)):
        shortlist_points(metric, points, k, NONE, tree, zeros, best, 1, np.inf)
        places[k] = best.cols[0]
