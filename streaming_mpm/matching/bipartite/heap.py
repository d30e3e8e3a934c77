"""A 4-ary min-heap of small integers, whose keys can be lowered."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import inlined, step
from streaming_mpm.model.arrays import NONE, Floats, Ints

_ARITY = 4


class Heap(NamedTuple):
    keys: Floats
    """inf past the last item, so that every parent can look at four children."""
    items: Ints
    place: Ints
    """Where each item is in `items`, or NONE."""
    size: Ints
    """One number."""


@step
def new_heap(count: int) -> Heap:
    heap = Heap(
        np.empty(count + _ARITY),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty(1, np.int64),
    )
    for k in range(count + _ARITY):
        heap.keys[k] = np.inf
    for item in range(count):
        heap.place[item] = NONE
    heap.size[0] = 0
    return heap


@inlined
def push(heap: Heap, item: int, key: float) -> None:
    """Add an item, or lower its key."""
    keys, items, place, size = heap
    at = place[np.uint64(item)]
    if at == NONE:
        at = size[0]
        size[0] = at + 1
    here = np.uint64(at)
    while here:
        parent = (here - np.uint64(1)) >> np.uint64(2)
        if keys[parent] <= key:
            break
        keys[here], items[here] = keys[parent], items[parent]
        place[np.uint64(items[here])] = here
        here = parent
    keys[here], items[here], place[np.uint64(item)] = key, item, here


@inlined
def pop(heap: Heap) -> int:
    """Remove an item with the least key, `keys[0]`."""
    keys, items, place, size = heap
    top, last = int(items[0]), np.uint64(size[0] - 1)
    key, item = keys[last], items[last]
    keys[last], size[0] = np.inf, last
    one = first = np.uint64(1)
    here = np.uint64(0)
    while first < last:
        low = first + np.uint64(keys[first + one] < keys[first])
        third = first + one + one
        high = third + np.uint64(keys[third + one] < keys[third])
        child = low + (high - low) * np.uint64(keys[high] < keys[low])
        if keys[child] >= key:
            break
        keys[here], items[here] = keys[child], items[child]
        place[np.uint64(items[here])] = here
        here, first = child, (child << np.uint64(2)) + one
    if last:
        keys[here], items[here], place[np.uint64(item)] = key, item, here
    place[np.uint64(top)] = NONE
    return top
