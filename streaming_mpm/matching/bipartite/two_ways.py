"""Long searches on a square list of edges, from a free row and from the free columns at once.

In a well-connected sparse graph, the last searches from one end reach most of its n rows; two that
meet halfway reach about √n each. Needs both ceilings to be inf.
"""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.favours import Favours, link_favours
from streaming_mpm.matching.bipartite.heap import Heap, new_heap, pop, push
from streaming_mpm.matching.bipartite.paths import clear, flip
from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.compiled import hot, inlined, kernel, step
from streaming_mpm.matching.costs.source import Rows
from streaming_mpm.matching.interface import Discounts
from streaming_mpm.model.arrays import NONE, Floats, Ints

_HORIZON = 5.0
"""A search first looks only this many times as far as the last ones went, which keeps most edges
out of its heaps."""
_EVERY = -2
"""As a goal: any free column."""


class Half(NamedTuple):
    """One of the two searches. The backward one sees the graph and the `side` mirrored."""

    rows: Rows
    favours: Favours
    side: Side
    distance: Floats
    """Of each column; inf outside a search."""
    via: Ints
    heap: Heap
    reached: Ints
    """The columns whose distance is final."""
    off: Floats
    """Scratch: the discounts of the row in hand, by column; otherwise 0."""


class Meeting(NamedTuple):
    """The shortest path so far: each half's last column, or NONE if the other goes all the way."""

    length: float
    here: int
    there: int


@kernel
def settle_two_ways(
    rows: Rows, turned: Rows, discounts: Discounts, swapped: Discounts, side: Side, mirror: Side
) -> None:
    """Match the free rows, stopping at the first that cannot be."""
    ahead, behind = _new_half(rows, discounts, side), _new_half(turned, swapped, mirror)
    free, count = np.empty(len(side.v), np.int64), 0
    for col in range(len(side.v)):
        if side.owner[col] == NONE:
            free[count] = col
            count += 1
    usual = 0.0
    for root in range(len(side.u)):
        if side.mate[root] != NONE:
            continue
        length = np.inf
        for horizon in (_HORIZON * usual, _HORIZON**2 * usual, np.inf):
            if length == np.inf:
                length = _search(ahead, behind, root, free, count, horizon)
        if length == np.inf:
            return
        usual += (length - usual) / _HORIZON
        count -= 1
        for k in range(count):
            if side.owner[free[k]] != NONE:
                free[k] = free[count]
                break


@step
def _new_half(rows: Rows, discounts: Discounts, side: Side) -> Half:
    size = len(side.v)
    distance, off = np.empty(size), np.empty(size)
    for col in range(size):
        distance[col], off[col] = np.inf, 0.0
    via, reached = np.empty(size, np.int64), np.empty(size, np.int64)
    favours = link_favours(discounts, size)
    return Half(rows, favours, side, distance, via, new_heap(size), reached, off)


@inlined
def _search(ahead: Half, behind: Half, root: int, free: Ints, count: int, horizon: float) -> float:
    """The halves take turns, the backward one spending its first `count` on the free columns.

    Returns the length of the path, or inf, having changed nothing, if none is below `horizon`.
    """
    best = _scan(ahead, behind.distance, root, 0.0, _EVERY, Meeting(horizon, NONE, NONE))
    turns = forward = backward = 0
    while True:
        near = float(ahead.heap.keys[0])
        far = float(behind.heap.keys[0]) if turns > count else 0.0
        if not near + far < best.length:
            break
        if forward <= turns:
            best = _advance(ahead, behind.distance, forward, _EVERY, best)
            forward += 1
            continue
        if turns > count:
            best = _turned(_advance(behind, ahead.distance, backward, root, _turned(best)))
            backward += 1
        elif turns == count:
            for k in range(count):
                best = _turned(_scan(behind, ahead.distance, free[k], 0.0, root, _turned(best)))
        turns += 1
    is_found = best.length < horizon
    near = min(near, best.length) if is_found else 0.0
    far = best.length - near if is_found and turns > count else 0.0
    ahead.side.u[root] += near
    for k in range(count if far > 0 else 0):
        ahead.side.v[free[k]] += far
    _shift_duals(ahead, forward, near)
    _shift_duals(behind, backward, far)
    flip(ahead.side, ahead.via, best.here)
    flip(behind.side, behind.via, best.there)
    return best.length if is_found else np.inf


@inlined
def _turned(meeting: Meeting) -> Meeting:
    return Meeting(meeting.length, meeting.there, meeting.here)


@inlined
def _advance(half: Half, beyond: Floats, count: int, goal: int, best: Meeting) -> Meeting:
    now, col = half.heap.keys[0], pop(half.heap)
    half.reached[count] = col
    row = half.side.owner[col]
    return best if row == NONE else _scan(half, beyond, row, now, goal, best)


@hot
def _scan(half: Half, beyond: Floats, row: int, now: float, goal: int, best: Meeting) -> Meeting:
    """Try the edges of a row at distance `now`. `beyond` is the other half's `distance`.

    A meeting replaces only a strictly longer one, so the two halves of a path never cross.
    """
    rows, side, favours = half.rows, half.side, half.favours
    entry = favours.first[row]
    while entry != NONE:
        half.off[favours.cols[entry]] += favours.amounts[entry]
        entry = favours.following[entry]
    base = now - side.u[row]
    for k in range(np.uint64(rows.start[row]), np.uint64(rows.stop[row])):
        col = rows.cols[k]
        at = np.uint64(col)
        distance = max(base + (rows.costs[k] - half.off[at]) - side.v[at], now)
        if distance < best.length and distance < half.distance[at]:
            half.distance[at], half.via[at] = distance, row
            push(half.heap, col, distance)
            owner = side.owner[at]
            if owner == NONE and goal in (_EVERY, col):
                best = Meeting(distance, col, NONE)
            elif owner != NONE and distance + beyond[owner] < best.length:
                best = Meeting(distance + beyond[owner], col, owner)
    entry = favours.first[row]
    while entry != NONE:
        half.off[favours.cols[entry]] = 0.0
        entry = favours.following[entry]
    return best


@hot
def _shift_duals(half: Half, count: int, radius: float) -> None:
    """Make the paths within `radius` tight, and forget the search.

    The two radii add up to the shortest path, so no edge between the halves loses all its slack.
    """
    side = half.side
    for k in range(count):
        col = half.reached[k]
        shift = max(radius - half.distance[col], 0.0)
        side.v[col] -= shift
        if side.owner[col] != NONE:
            side.u[side.owner[col]] += shift
        half.distance[col] = np.inf
    clear(half.heap, half.distance)
