"""General graphs beside LEMON, rustworkx and networkx.

We are timed from the caller's arrays to the `Matching`: building the `Stage`, its checks and
`Engine.push`. LEMON's `MaxWeightedPerfectMatching` is built with -O3, and only its `run()` is
timed, on the same costs less the penalty on our previous pairs. Points are uniform at unit density,
and move by a normal step of σ = 0.3 on each axis; the penalty is 1. A first stage is the median of
three inputs, and a later stage that of five stages. rustworkx (on costs rounded to integers) and
networkx are too slow for more than one stage each, networkx at a smaller size. General points have
no peer: they are timed alone, and their last stage is certified.
"""

import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import networkx as nx
import numpy as np
import rustworkx
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from benchmarks import lemon
from benchmarks.report import Table, duration, timed
from streaming_mpm import Engine, Settings, Stage
from streaming_mpm.matching.solver import match, verify
from streaming_mpm.model.arrays import NO_PAIRS, Floats, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph
from streaming_mpm.model.problem import Pairing

PENALTY = 1.0
SETTINGS = Settings(PENALTY)
Message = dict[str, Any]
Stream = Callable[[int, int], Iterator[Message]]
"""A function that makes a stream from a size and a seed."""


def walk(size: int, seed: int) -> Iterator[Floats]:
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, math.sqrt(size), (size, 2))
    while True:
        yield points
        points = points + rng.normal(0, 0.3, points.shape)


def matrix(costs: Floats) -> Message:
    upper = np.triu(costs, 1)
    return {"nodes": range(len(costs)), "costs": upper + upper.T}


def euclidean(size: int, seed: int) -> Iterator[Message]:
    return (matrix(cdist(points, points)) for points in walk(size, seed))


def neighbours(size: int, seed: int) -> Iterator[Message]:
    for points in walk(size, seed):
        lengths, near = KDTree(points).query(points, 11)
        pairs = Pairs(np.repeat(np.arange(size), 10), near[:, 1:].ravel()).upper()
        _, once = np.unique(pairs.rows * size + pairs.cols, return_index=True)
        rows, cols = pairs.take(once)
        edges = {"rows": rows, "columns": cols, "costs": lengths[:, 1:].ravel()[once]}
        yield {"nodes": range(size), "edges": edges}


def clustered(size: int, seed: int) -> Iterator[Message]:
    """About 25 points round each centre, in clusters far apart."""
    rng = np.random.default_rng(seed)
    points = rng.choice(rng.uniform(0, 1000, (size // 25, 2)), size) + rng.normal(0, 1, (size, 2))
    yield matrix(cdist(points, points))


def uniform(size: int, seed: int) -> Iterator[Message]:
    yield matrix(np.random.default_rng(seed).random((size, size)))


def few_values(size: int, seed: int) -> Iterator[Message]:
    yield matrix(np.random.default_rng(seed).integers(1, 6, (size, size)).astype(float))


def grid(size: int, seed: int) -> Iterator[Message]:
    """Manhattan distances on a small grid, where many points coincide."""
    points = np.random.default_rng(seed).integers(0, math.isqrt(size) // 2, (size, 2))
    yield matrix(cdist(points, points, "cityblock"))


def discounted(message: Message, previous: Pairs) -> Graph:
    graph = Stage.from_dict(message).problem(SETTINGS).graph
    rows, cols, costs = graph.edges()
    costs = costs - PENALTY * Pairs(rows, cols).within(previous, graph.shape[0])
    return EdgeGraph.from_sorted(Edges(rows, cols, costs), graph.shape, False)


def check_same_cost(graph: Graph, ours: Pairs, theirs: Pairs, tolerance: float = 1e-9) -> None:
    totals = graph.at(*ours).sum(), graph.at(*theirs).sum()
    if ours.size != theirs.size or not math.isclose(*totals, rel_tol=tolerance):
        raise AssertionError(f"the optima differ: {totals}")


def time_both(messages: Iterator[Message], stages: int) -> list[tuple[float, float]]:
    """Return our seconds and LEMON's for each stage, and check that the optima check_same_cost."""
    engine, previous, times = Engine(penalty=PENALTY, mode="greedy"), NO_PAIRS, []
    for message in islice(messages, stages):
        ours, [answer] = timed(lambda m: engine.push(Stage.from_dict(m)), message)
        graph = discounted(message, previous)
        theirs, pairs = lemon.cheapest_perfect_matching(graph)
        previous = answer.pairing.pairs
        check_same_cost(graph, previous, pairs)
        times.append((ours, theirs))
    return times


def beside_lemon(size: int, inputs: int) -> None:
    table = Table("General graphs beside LEMON", ["Work", "Ours", "LEMON", "Speed-up"])
    work: list[tuple[str, Stream, int, bool]] = [
        ("Euclidean matrix", euclidean, size, False),
        ("Euclidean matrix", euclidean, size, True),
        ("10 nearest neighbours", neighbours, 10 * size, False),
        ("10 nearest neighbours", neighbours, 10 * size, True),
        ("Clustered points", clustered, size, False),
        ("Uniform random costs", uniform, size, False),
        ("Ties: costs 1 to 5", few_values, size, False),
        ("Ties: points on a small grid", grid, size, False),
    ]
    for name, stream, count, later in work:
        if later:
            times = time_both(stream(count, 0), 6)[1:]
        else:
            times = [time_both(stream(count, seed), 1)[0] for seed in range(inputs)]
        ours, theirs = map(statistics.median, zip(*times, strict=True))
        table.row(
            f"{name}, n = {count:,}, {'later stages' if later else 'first stage'}",
            duration(ours),
            duration(theirs),
            f"{theirs / ours:.1f}×",
        )


def by_rustworkx(graph: Graph) -> tuple[float, Any]:
    rows, cols, costs = graph.edges()
    weights = np.rint((costs.max() + 1 - costs) * 1e7).astype(np.int64)
    peer: Any = rustworkx.PyGraph()
    peer.extend_from_weighted_edge_list(
        list(zip(rows.tolist(), cols.tolist(), weights.tolist(), strict=True))
    )
    return timed(rustworkx.max_weight_matching, peer, max_cardinality=True, weight_fn=int)


def by_networkx(graph: Graph) -> tuple[float, Any]:
    peer: Any = nx.Graph()
    peer.add_weighted_edges_from(zip(*(part.tolist() for part in graph.edges()), strict=True))
    return timed(nx.min_weight_matching, peer)


def beside_python_peers(size: int) -> None:
    table = Table("A Euclidean matrix, first stage", ["Peer", "n", "Ours", "Peer", "Speed-up"])
    for name, peer, count in (
        ("rustworkx", by_rustworkx, size),
        ("networkx", by_networkx, size // 5),
    ):
        message, engine = next(euclidean(count, 0)), Engine(penalty=PENALTY, mode="greedy")
        ours, [answer] = timed(lambda e, m: e.push(Stage.from_dict(m)), engine, message)
        graph = discounted(message, NO_PAIRS)
        theirs, pairs = peer(graph)
        check_same_cost(graph, answer.pairing.pairs, Pairs(*np.array(list(pairs)).T), 1e-6)
        table.row(name, f"{count:,}", duration(ours), duration(theirs), f"{theirs / ours:,.0f}×")


def points_alone(sizes: tuple[int, ...]) -> None:
    table = Table(
        "General points, with no matrix", ["Distance", "n", "First stage", "Later stages", "Check"]
    )
    for size in sizes:
        for distance in ("euclidean", "manhattan", "haversine"):
            degrees = 1 / 111_195 if distance == "haversine" else 1
            previous, warm, times = None, None, []
            for points in islice(walk(size, 0), 4):
                stage = partial(Stage.from_points, points=points * degrees, distance=distance)
                building, problem = timed(lambda make: make().problem(SETTINGS), stage)
                solving, best = timed(match, problem, previous, PENALTY, warm=warm)
                previous, warm = Pairing(problem.left, problem.right, best.pairs), best.warm
                times.append(building + solving)
            later, check = statistics.median(times[1:]), timed(verify, best)[0]
            table.row(distance, f"{size:,}", *map(duration, (times[0], later, check)))


def run(quick: bool) -> None:
    size = 100 if quick else 1000
    if lemon.available():
        beside_lemon(size, 1 if quick else 3)
    else:
        print(lemon.MISSING)
    beside_python_peers(size)
    points_alone((300,) if quick else (10_000, 100_000))
