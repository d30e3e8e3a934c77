"""The compiled entry point: place the tasks, then move each excess along a shortest path."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.transport.flow import (
    Flow,
    Moves,
    Network,
    add_task,
    refresh,
    remove_task,
)
from streaming_mpm.model.arrays import NONE, Floats, Ints

_INF_BITS = 0x7FF << 52


class Paths(NamedTuple):
    """A tree of shortest paths among the nodes."""

    distance: Floats
    """The distance of each node that has been reached."""
    tentative: Floats
    """The distance so far of each other node, and inf for those."""
    prices: Floats
    """Each node's price, or −inf once it is reached, so that no arc can improve it."""
    order: Ints
    """The nodes reached so far, starting with the root."""
    via: Ints
    """The node before each node on its path."""
    task: Ints
    """The task that comes from that node, or NONE if a worker fills a place or gives one up."""


def new_paths(n_nodes: int) -> Paths:
    order, via, task = np.empty((3, n_nodes), np.int64)
    distance, tentative, prices = np.empty((3, n_nodes))
    return Paths(distance, tentative, prices, order, via, task)


@kernel
def balance(network: Network, flow: Flow, moves: Moves, paths: Paths, most: int) -> bool:
    """Make `flow` optimal, from its prices and with `filled` and `excess` at 0.

    Returns False if more than `most` tasks would have to move, or if a distance overflows. A search
    takes O(nodes) time for each node that it reaches, besides what it must `refresh`.
    """
    if _place_tasks(network, flow, moves) > most:
        return False
    for root in range(len(flow.prices)):
        while flow.excess[root] > 0:
            reached = _search(network, flow, moves, paths, root)
            if not reached:
                return False
            for at in range(1, reached):
                if _is_end(flow, paths.order[at]):
                    _augment(network.costs, flow, moves, paths, paths.order[at])
    return True


@inlined
def _place_tasks(network: Network, flow: Flow, moves: Moves) -> int:
    """Give each task to its cheapest node or, in a tie, to the one with the most room.

    Returns the total excess.
    """
    costs, capacities, gains = network
    prices, excess, sink = flow.prices, flow.excess, len(capacities)
    for task in range(len(costs)):
        best, least, most_room = sink, costs[task, sink] - prices[sink], 0
        for node in range(sink):
            key = costs[task, node] - prices[node]
            if key < least or (key == least and capacities[node] - excess[node] > most_room):
                best, least, most_room = node, key, capacities[node] - excess[node]
        add_task(costs, flow.owner, moves, task, best)
        excess[best] += 1
    excess[sink] = total = 0
    for node in range(sink):
        must_fill = prices[node] - prices[sink] < gains[node]
        flow.filled[node] = capacities[node] if must_fill else min(capacities[node], excess[node])
        excess[node] -= flow.filled[node]
        excess[sink] -= excess[node]
        total += max(excess[node], 0)
    return total + max(excess[sink], 0)


@inlined
def _is_end(flow: Flow, node: int) -> bool:
    """A path may always end at the sink, because the sink's own excess is moved last."""
    return bool(flow.excess[node] < 0 or node == len(flow.filled))


@inlined
def _search(network: Network, flow: Flow, moves: Moves, paths: Paths, root: int) -> int:
    """Run Dijkstra's search, and lower the prices so that its tree is tight.

    A worker's search stops at its first end, and the sink's at one for each unit of its excess.
    Returns the number of nodes reached, or 0 if there is no end.
    """
    distance, n_nodes = paths.distance, len(flow.prices)
    for node in range(n_nodes):
        paths.tentative[node], paths.prices[node] = np.inf, flow.prices[node]
    wanted = flow.excess[root] if root == n_nodes - 1 else 1
    node, reached, last_end, paths.tentative[root] = root, 0, 0, 0.0
    while node != NONE:
        distance[node], paths.order[reached], reached = paths.tentative[node], node, reached + 1
        paths.tentative[node], paths.prices[node] = np.inf, -np.inf
        if node != root and _is_end(flow, node):
            wanted, last_end = wanted + min(flow.excess[node], -1), reached
            if wanted <= 0:
                break
        _relax_all(network, flow, moves, paths, node)
        node = _nearest(network, flow, moves, paths, reached)
    for at in range(last_end):
        node = paths.order[at]
        flow.prices[node] -= distance[paths.order[last_end - 1]] - distance[node]
    return last_end


@inlined
def _relax_all(network: Network, flow: Flow, moves: Moves, paths: Paths, node: int) -> None:
    """Try every arc from a node that has just been reached: its moves in vector code."""
    tentative, prices, via, sink = paths.tentative, paths.prices, paths.via, len(flow.filled)
    now, price = paths.distance[node], flow.prices[node]
    if moves.first[node] != NONE:
        extra = moves.extra[moves.rows[node]]
        for other in range(len(extra)):
            found = now + max(extra[other] + price - prices[other], 0.0)
            known, before = tentative[other], via[other]
            tentative[other] = found if found < known else known
            via[other] = node if found < known else before
    for other in range(0 if node == sink else sink, sink + 1):
        _relax(network, flow, moves, paths, node, other)


@hot
def _relax(network: Network, flow: Flow, moves: Moves, paths: Paths, node: int, other: int) -> None:
    """Try the cheapest arc from a node that has been reached to another."""
    cost = _arc(network, flow, moves, node, other)[0]
    distance = paths.distance[node] + max(cost + flow.prices[node] - paths.prices[other], 0.0)
    if distance < paths.tentative[other]:
        paths.tentative[other], paths.via[other] = distance, node


@inlined
def _arc(network: Network, flow: Flow, moves: Moves, node: int, other: int) -> tuple[float, int]:
    """Return the cost of the cheapest arc between two nodes, and its task or NONE."""
    cost, task, sink = np.inf, NONE, len(flow.filled)
    if moves.first[node] != NONE:
        cost, task = moves.extra[moves.rows[node], other], moves.mover[moves.rows[node], other]
    if node != other == sink:
        if flow.filled[node] < network.capacities[node] and -network.gains[node] <= cost:
            return -network.gains[node], NONE
    elif other != node == sink and flow.filled[other] > 0 and network.gains[other] < cost:
        return network.gains[other], NONE
    return cost, task


@inlined
def _nearest(network: Network, flow: Flow, moves: Moves, paths: Paths, reached: int) -> int:
    """Return the nearest node that is not yet reached, or NONE. An end wins a tie.

    Distances are not negative, so their bits sort as they do, and the compiler can vectorise that.
    """
    tentative = paths.tentative
    while True:
        node, least = NONE, _INF_BITS
        for other in range(len(tentative)):
            least = min(least, int(np.float64(tentative[other]).view(np.int64)))
        if least == _INF_BITS:
            return NONE
        for other in range(len(tentative)):
            if np.float64(tentative[other]).view(np.int64) == least:
                node = other
                if _is_end(flow, other):
                    break
        paths.task[node] = _arc(network, flow, moves, paths.via[node], node)[1]
        if _is_open(flow, paths, node):
            return node
        refresh(network.costs, moves, paths.via[node], node)
        tentative[node] = np.inf
        for at in range(reached):
            _relax(network, flow, moves, paths, paths.order[at], node)


@inlined
def _is_open(flow: Flow, paths: Paths, node: int) -> bool:
    """Say whether the arc into a node can still carry a unit."""
    if paths.task[node] == NONE:
        return bool(node == len(flow.filled) or flow.filled[node] > 0)
    return bool(flow.owner[paths.task[node]] == paths.via[node])


@inlined
def _augment(costs: Floats, flow: Flow, moves: Moves, paths: Paths, end: int) -> None:
    """Move a unit from the root to `end`, unless an earlier path has used up one of the arcs.

    Places that the sink only takes back from `end` are all moved at once.
    """
    root, node = paths.order[0], end
    while node != root and _is_open(flow, paths, node):
        node = paths.via[node]
    if node != root or flow.excess[root] == 0:
        return
    is_direct = root == len(flow.filled) and paths.via[end] == root and paths.task[end] == NONE
    units = min(flow.excess[root], -flow.excess[end]) if is_direct else 1
    flow.excess[root], flow.excess[end] = flow.excess[root] - units, flow.excess[end] + units
    node = end
    while node != root:
        before, task = paths.via[node], paths.task[node]
        if task != NONE:
            remove_task(moves, task, before)
            add_task(costs, flow.owner, moves, task, node)
        elif node == len(flow.filled):
            flow.filled[before] += 1
        else:
            flow.filled[node] -= units
        node = before
