"""Which vertex to scan next: a queue of those to scan now, and a heap of those due later.

Every coming event is *watched* by a vertex that is queued, or is due no later than the event. A
vertex may be due too early, which only costs a scan. So nothing is removed when duals slow down,
and a vertex is queued whenever its dual speeds up.

This is not `primal_dual.heap`, whose float keys cannot hold 64-bit times exactly. Also, the order
in which a heap gives out equal times decides between tied answers.
"""

from typing import Any

from streaming_mpm.matching.compiled import hot
from streaming_mpm.matching.general.forest import Records, as_int64
from streaming_mpm.model.arrays import NONE, Ints


@hot
def enqueue(vertices: Records, queue: Ints, status: Any, first: int, count: int) -> None:
    """Queue `count` vertices of the linked list that starts at `first`."""
    vertex = first
    for _ in range(count):
        if not vertices[vertex].queued:
            vertices[vertex].queued = 1
            place = status.queue_start + status.queue_size
            queue[place if place < len(queue) else place - len(queue)] = vertex
            status.queue_size += 1
        vertex = vertices[vertex].following


@hot
def dequeue(vertices: Records, queue: Ints, status: Any) -> Any:
    """Remove and return the vertex that has been queued longest."""
    vertex = queue[status.queue_start]
    vertices[vertex].queued = 0
    status.queue_start = status.queue_start + 1 if status.queue_start + 1 < len(queue) else 0
    status.queue_size -= 1
    return vertex


@hot
def schedule(vertices: Records, heap: Records, status: Any, vertex: int, time: int) -> None:
    """Make `vertex` due at `time`, unless it is due sooner. O(log n)."""
    slot = vertices[vertex].slot
    if slot == NONE:
        slot = status.heap_size
        status.heap_size += 1
    elif heap[slot].time <= time:
        return
    while slot > 0:
        above = (slot - 1) >> 1
        if heap[above].time <= time:
            break
        _put(vertices, heap, slot, heap[above].vertex, heap[above].time)
        slot = above
    _put(vertices, heap, slot, vertex, time)


@hot
def take_due(vertices: Records, heap: Records, status: Any) -> Any:
    """Remove the vertex that is due first. O(log n)."""
    first = heap[0].vertex
    status.heap_size -= 1
    size = status.heap_size
    vertex, time = heap[size].vertex, heap[size].time
    slot, below = as_int64(0), as_int64(1)
    while below < size:
        below += heap[below + 1].time < heap[below].time
        if heap[below].time >= time:
            break
        _put(vertices, heap, slot, heap[below].vertex, heap[below].time)
        slot, below = below, 2 * below + 1
    _put(vertices, heap, slot, vertex, time)
    vertices[first].slot = NONE
    return first


@hot
def _put(vertices: Records, heap: Records, slot: int, vertex: int, time: int) -> None:
    heap[slot].vertex, heap[slot].time = vertex, time
    vertices[vertex].slot = slot
