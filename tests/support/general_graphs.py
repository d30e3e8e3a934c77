"""Seeded requests for the general kernel: each stream changes its costs and its members."""

from collections.abc import Iterator
from fractions import Fraction

import networkx as nx
import numpy as np

from streaming_mpm.matching.general.solve import solve
from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts, Optimum, Request, Start
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Pairs
from streaming_mpm.model.graphs import DISTANCES, EdgeGraph, Edges, MatrixGraph, PointGraph

COSTS = {
    "ties": lambda rng, shape: rng.integers(0, 3, shape).astype(float),
    "integers": lambda rng, shape: rng.integers(-20, 100, shape).astype(float),
    "floats": lambda rng, shape: rng.normal(1, 1, shape),
    "tenths": lambda rng, shape: rng.integers(1, 12, shape) / 10,
    "mixed": lambda rng, shape: (
        rng.integers(1, 30, shape)
        * rng.choice([1e-300, 1e-9, 1.0, 1e15, 1e300], shape, p=rng.dirichlet([0.4] * 5))
    ),
}


def symmetric(matrix):
    upper = np.triu(matrix, 1)
    return np.where(np.eye(len(matrix), dtype=bool), np.inf, upper + upper.T)


def as_edges(graph):
    return EdgeGraph.from_sorted(graph.edges(), graph.shape, graph.two_sided)


def graphs(rng, size, kind):
    """Endless graphs on `size` vertices, each a change of the last."""
    share = rng.choice([0.02, 0.2, 1])
    if kind == "points":
        distance, reach = rng.choice(DISTANCES), rng.choice([np.inf, np.inf, 1.5, 4])
        reach *= 1e5 if distance == "haversine" else 1
        sign, digits = rng.choice([1.0, 1.0, 1.0, -1.0]), rng.choice([0, 9, 9])
        centres = rng.uniform(0, rng.choice([1, 60]), (1 + size // 5, 2))
        points = rng.choice(centres, size) + rng.normal(0, rng.choice([0.1, 2]), (size, 2))
        while True:
            placed = points.round(digits)
            yield PointGraph(placed, placed, str(distance), reach, False, sign)
            points = points + rng.normal(0, 0.3, (size, 2)) * (rng.random((size, 1)) < share)
    density, as_list = rng.choice([2.5 / (size + 1), 0.3, 0.7, 1]), rng.random() < 0.5
    shape = size, size
    matrix, changed = np.zeros(shape), np.ones(shape, bool)
    while True:
        fresh = np.where(rng.random(shape) < density, COSTS[kind](rng, shape), np.inf)
        matrix = np.where(changed, fresh, matrix)
        graph = MatrixGraph(symmetric(matrix), False)
        yield as_edges(graph) if as_list else graph
        changed = rng.random(shape) < share


def solved_stream(
    seed, size, stages=4, kind=None, source=graphs
) -> Iterator[tuple[Request, Optimum]]:
    """Requests on at most `size` vertices, each warm from the answer to the last."""
    rng = np.random.default_rng(seed)
    kind = kind or rng.choice([*COSTS, "points", "points"])
    churn, penalty = rng.choice([0, 0, 0.05, 0.3]), rng.choice([0, 0, 0.5, 3])
    gain = [None, None, None, 0.0, 2.0, 50.0, -1.0, 1e300][rng.integers(8)]
    members, previous, start, answer = None, NO_PAIRS, None, None
    for _, whole in zip(range(stages), source(rng, size, kind), strict=False):
        before, members = members, rng.permutation(size) if churn else np.arange(size)
        members = members[rng.random(size) >= churn]
        if answer is not None:
            position = np.full(size, NONE)
            position[members] = np.arange(len(members))
            moves = position[before]
            previous = Pairs(moves[answer.pairs.rows], moves[answer.pairs.cols]).upper()
            previous = previous.take(previous.rows != NONE)
            start = Start(answer.state, *[moves if churn else None] * 2)
        discounts = NO_DISCOUNTS
        if len(members) and rng.random() < 0.2:
            ends = rng.integers(0, len(members), (2, size))
            discounts = Discounts(*ends, rng.integers(0, 8, size) / 4)
        request = Request(whole.take(members, members), discounts, previous, penalty, gain, start)
        answer = solve(request)
        yield request, answer


def edge_graph(edges, count=None):
    """From (u, v, cost) triples."""
    rows, cols, costs = (np.array(column) for column in zip(*edges, strict=True))
    count = count or 1 + max(rows.max(), cols.max())
    return EdgeGraph.from_distinct(Edges(rows, cols, costs.astype(float)), (count, count), False)


def listed(pairs):
    return list(zip(pairs.rows.tolist(), pairs.cols.tolist(), strict=True))


def exact_costs(request):
    """Each allowed pair's discounted cost, as a fraction."""
    edges = request.graph.edges()
    costs = dict(zip(listed(edges), map(Fraction, edges.costs.tolist()), strict=True))
    discounts = zip(listed(request.discounts), request.discounts.amounts.tolist(), strict=True)
    for pair, amount in [
        *discounts,
        *((pair, request.penalty) for pair in listed(request.previous)),
    ]:
        if (pair := tuple(sorted(pair))) in costs:
            costs[pair] -= Fraction(amount)
    return costs


def all_matchings(costs):
    """Every matching of a small graph, as its pairs and their total."""
    found = [(0, (), Fraction(0))]
    for (u, v), cost in costs.items():
        ends = 1 << u | 1 << v
        found += [
            (at | ends, (*so, (u, v)), sum_ + cost) for at, so, sum_ in found if not at & ends
        ]
    return [(pairs, total) for _, pairs, total in found]


def by_networkx(costs, gain=None):
    """The size and the total of an optimum, in exact integers."""
    scale = max((cost.denominator for cost in [*costs.values(), Fraction(gain or 0)]), default=1)
    top = max(costs.values(), default=0) + 1 if gain is None else Fraction(gain)
    graph = nx.Graph()
    graph.add_weighted_edges_from((u, v, int((top - c) * scale)) for (u, v), c in costs.items())
    pairs = nx.max_weight_matching(graph, maxcardinality=gain is None)
    return len(pairs), sum(costs[tuple(sorted(pair))] for pair in pairs)
