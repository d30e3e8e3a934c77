"""The 4-ary min-heap of both kinds of two-sided search.

An entry has a `key`, an `item` and one `extra` number. A caller that lowers keys passes `places`,
which gives the index of each item's entry, or NONE. Other callers pass None, which compiles to no
code, and skip outdated entries as they come up.
"""

from typing import Any

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.hints import choose
from streaming_mpm.model.arrays import NONE, Ints

ENTRY = np.dtype([("key", np.float64), ("item", np.int32), ("extra", np.int32)])
Heap = Any
"""An array of ENTRY, with the least key at index 1 and the children of i at 4i − 2 to 4i + 1.

The `item` at index 0 counts the entries. The keys after the last entry are inf for as far as a
parent can look, so that every parent can compare four children.
"""
PADDING = 6
"""How many elements a heap needs beyond its entries, for the count and the inf keys."""


def new_heap(capacity: int) -> Heap:
    heap = np.empty(capacity + PADDING, ENTRY)
    heap[:PADDING] = (np.inf, 0, 0)
    return heap


@inlined
def least_key(heap: Heap) -> float:
    """Return inf if the heap is empty."""
    return float(heap[1]["key"])


@hot
def try_push(heap: Heap, key: float, item: int, extra: int) -> bool:
    """Add an entry, unless the heap is full. Return whether it was added."""
    if heap[0]["item"] + PADDING >= len(heap):
        return False
    push(heap, None, key, item, extra)
    return True


@inlined
def push(heap: Heap, places: Ints | None, key: float, item: int, extra: int) -> None:
    """Add an entry, or lower the key of an item that `places` knows. The heap must have room."""
    at = NONE if places is None else places[np.uint64(item)]
    if at == NONE:
        at = heap[0]["item"] + 1
        heap[0]["item"], heap[np.uint64(at + PADDING - 1)]["key"] = at, np.inf
    while at > 1 and heap[np.uint64((at + 2) >> 2)]["key"] > key:
        _move(heap, places, (at + 2) >> 2, at)
        at = (at + 2) >> 2
    _put(heap, places, at, key, item, extra)


@inlined
def pop(heap: Heap, places: Ints | None) -> tuple[int, int]:
    """Remove the entry with the least key, and return its item and its extra number."""
    item, extra, count = int(heap[1]["item"]), int(heap[1]["extra"]), heap[0]["item"]
    last = heap[np.uint64(count)]
    key, last["key"], heap[0]["item"] = last["key"], np.inf, count - 1
    at = 1
    while 4 * at - 2 < count:
        left, right = _lesser(heap, 4 * at - 2, 4 * at - 1), _lesser(heap, 4 * at, 4 * at + 1)
        child = _lesser(heap, left, right)
        if heap[np.uint64(child)]["key"] >= key:
            break
        _move(heap, places, child, at)
        at = child
    if count > 1:
        _put(heap, places, at, key, last["item"], last["extra"])
    if places is not None:
        places[np.uint64(item)] = NONE
    return item, extra


@inlined
def _move(heap: Heap, places: Ints | None, source: int, target: int) -> None:
    if places is not None:
        places[np.uint64(heap[np.uint64(source)]["item"])] = target
    heap[np.uint64(target)] = heap[np.uint64(source)]


@inlined
def _put(heap: Heap, places: Ints | None, at: int, key: float, item: int, extra: int) -> None:
    entry = heap[np.uint64(at)]
    entry["key"], entry["item"], entry["extra"] = key, item, extra
    if places is not None:
        places[np.uint64(item)] = at


@inlined
def _lesser(heap: Heap, first: int, second: int) -> int:
    return choose(heap[np.uint64(second)]["key"] < heap[np.uint64(first)]["key"], second, first)
