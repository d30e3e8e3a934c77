"""The kernel against enumeration, networkx and its certificate, over warm streams."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from streaming_mpm.matching.general import rounds
from streaming_mpm.matching.general.certificate import check
from streaming_mpm.matching.general.solve import solve
from streaming_mpm.matching.interface import Request, Start
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.graphs import DISTANCES, EdgeGraph, Edges, MatrixGraph, PointGraph
from tests.support.general_graphs import (
    COSTS,
    all_matchings,
    as_edges,
    by_networkx,
    edge_graph,
    exact_costs,
    listed,
    solved_stream,
    symmetric,
)

KINDS = [*COSTS, "points"]


def certified(request):
    optimum = solve(request)
    check(request, optimum.certificate())
    return optimum


def assert_optimal(request, pairs, costs, size, total):
    """`size` and `total` are those of a true optimum."""
    ours, gain = sum(costs[pair] for pair in listed(pairs)), Fraction(request.gain or 0)
    assert request.gain is not None or pairs.size == size
    scale = sum(abs(costs[pair]) for pair in listed(pairs)) + abs(total) + pairs.size
    scale = scale if request.penalty or request.discounts.amounts.any() else scale - pairs.size
    assert abs(ours - total - gain * (pairs.size - size)) <= scale / 10**12


@pytest.mark.parametrize("kind", KINDS)
def test_small_streams_equal_enumeration(kind):
    for seed in range(60):
        for request, optimum in solved_stream(seed, 2 + seed % 7, kind=kind):
            check(request, optimum.certificate())
            costs, gain = exact_costs(request), request.gain
            pairs, total = min(
                all_matchings(costs),
                key=lambda m, g=gain: (
                    (-len(m[0]), m[1]) if g is None else m[1] - Fraction(g) * len(m[0])
                ),
            )
            assert_optimal(request, optimum.pairs, costs, len(pairs), total)


@pytest.mark.parametrize("kind", KINDS)
def test_priced_streams_equal_networkx(kind):
    for seed in range(6):
        for request, optimum in solved_stream(seed, 37 + seed, 3, kind):
            costs = exact_costs(request)
            assert_optimal(request, optimum.pairs, costs, *by_networkx(costs, request.gain))


@pytest.mark.parametrize("size", [14, 45, 150])
def test_streams_are_certified_with_nested_blossoms(size):
    deepest = 0
    for seed in range(3000 // size):
        for request, optimum in solved_stream(seed, size):
            proof = optimum.certificate()
            check(request, proof)
            places = np.arange(size)[:, None]
            deepest = max(deepest, ((proof.starts <= places) & (places < proof.stops)).sum(1).max())
    assert deepest >= 3


def test_a_tie_keeps_the_most_previous_pairs():
    for seed in range(120):
        for request, optimum in solved_stream(seed, 4 + seed % 5, kind="ties"):
            gain, previous = (
                Fraction(99 if request.gain is None else request.gain),
                request.previous,
            )
            ranks = {
                pairs: (total - gain * len(pairs), -len(set(pairs) & set(listed(previous))))
                for pairs, total in all_matchings(exact_costs(request))
            }
            assert ranks[tuple(listed(optimum.pairs))] == min(ranks.values())


def test_a_tie_that_only_rounding_breaks_keeps_the_pairs():
    graph = edge_graph([(0, 1, 0.1), (2, 3, 0.2), (0, 2, 0.15), (1, 3, 0.15)])
    for kept in (
        Pairs(np.array([0, 2]), np.array([1, 3])),
        Pairs(np.array([0, 1]), np.array([2, 3])),
    ):
        assert listed(solve(Request(graph, previous=kept)).pairs) == listed(kept)


def test_the_same_request_gives_the_same_answer_and_is_not_changed():
    for seed in range(20):
        for request, optimum in solved_stream(seed, 50):
            before = request.start and {k: v.copy() for k, v in request.start.state.items()}
            again = solve(request)
            assert listed(again.pairs) == listed(optimum.pairs)
            np.testing.assert_equal(again.state, optimum.state)
            np.testing.assert_equal(request.start and request.start.state, before)


def test_a_warm_start_on_the_same_costs_has_nothing_to_search(monkeypatch):
    points = np.random.default_rng(0).random((300, 2))
    graph = PointGraph(points, points, two_sided=False)
    first, free, search = solve(Request(graph)), [], rounds.search
    assert len(first.state["children"])

    def counted(forest, *rest):
        free.append(np.count_nonzero(forest.vertices["mate"] < 0))
        return search(forest, *rest)

    monkeypatch.setattr(rounds, "search", counted)
    moves = np.random.default_rng(1).permutation(300)
    shuffled = graph.take(np.argsort(moves), np.argsort(moves))
    certified(Request(shuffled, start=Start(first.state, moves, moves)))
    assert free == [0]


def test_duals_are_prices_in_the_unit_of_the_costs():
    optimum = solve(Request(edge_graph([(0, 1, 50), (1, 2, 1), (2, 3, 70)])))
    duals = optimum.row_duals
    assert (duals[0] + duals[1], duals[2] + duals[3]) == (50, 70)
    assert duals[1] + duals[2] <= 1


SQUARE = [(0, 1, 3), (2, 3, 3), (0, 2, 2), (1, 3, 3), (0, 3, 4), (1, 2, 4)]


@pytest.mark.parametrize("small", [1e-300, 1e-7, 1.0])
@pytest.mark.parametrize(
    ("beside", "chosen"),
    [
        pytest.param([(4, 5, 0), (3, 4, 1e300)], [(4, 5)], id="unused"),
        pytest.param([(4, 5, 1e300)], [(4, 5)], id="needed"),
        pytest.param([(4, 5, -1e300)], [(4, 5)], id="negative"),
        pytest.param([(4, 5, 0), (3, 4, -1e300)], [(4, 5)], id="negative but in the way"),
        pytest.param([(4, 5, 1e300), (6, 7, -1e300)], [(4, 5), (6, 7)], id="cancelling"),
        pytest.param([(4, 5, 0), (4, 6, 1e300), (4, 7, 1e300)], [(4, 5)], id="deficient"),
    ],
)
def test_a_huge_cost_blurs_neither_its_stage_nor_the_next(small, beside, chosen):
    square = [(u, v, cost * small) for u, v, cost in SQUARE]
    first = certified(Request(edge_graph(square + beside, 8)))
    assert listed(first.pairs) == [(0, 2), (1, 3), *chosen]
    square[0] = 0, 1, small
    second = certified(Request(edge_graph(square, 8), start=Start(first.state, None, None)))
    assert listed(second.pairs) == [(0, 1), (2, 3)]


def test_a_huge_penalty_does_not_blur_the_newcomers():
    previous = Pairs(np.array([4]), np.array([5]))
    request = Request(edge_graph([*SQUARE, (4, 5, 9)]), previous=previous, penalty=1e300)
    assert listed(certified(request).pairs) == [(0, 2), (1, 3), (4, 5)]


def test_a_long_path_needs_duals_far_above_any_cost():
    edges = [(k, k + 1, 1000 - 999 * (k % 2)) for k in range(4999)]
    assert certified(Request(edge_graph(edges))).costs.sum() == 2500 * 1000


@pytest.mark.parametrize("form", [lambda graph: graph, as_edges], ids=["matrix", "edges"])
@pytest.mark.parametrize(
    ("costs", "total"),
    [
        pytest.param(lambda i, j: 0 * i * j + 1, 40, id="all equal"),
        pytest.param(lambda i, j: i + j, 80 * 79 // 2, id="sums"),
        pytest.param(lambda i, j: i * j, sum(k * (79 - k) for k in range(40)), id="products"),
        pytest.param(lambda i, j: np.where((i < 10) != (j < 10), i + j, np.inf), 190, id="hubs"),
    ],
)
def test_graphs_whose_cheapest_edges_mislead(form, costs, total):
    numbers = np.arange(80.0)
    graph = form(MatrixGraph(symmetric(costs(numbers[:, None], numbers)), False))
    assert certified(Request(graph)).costs.sum() == total


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize(("sign", "reach"), [(1.0, np.inf), (1.0, 1.2), (-1.0, np.inf)])
def test_points_equal_their_matrix(distance, sign, reach):
    rng = np.random.default_rng(3)
    points = rng.choice(rng.uniform(0, 70, (9, 2)), 401) + rng.normal(0, 2, (401, 2))
    reach *= 111_195 if distance == "haversine" else 1
    graph = PointGraph(points, points, distance, reach, False, sign)
    ours, dense = certified(Request(graph)), certified(Request(MatrixGraph(graph.dense(), False)))
    assert ours.pairs.size == dense.pairs.size
    assert ours.costs.sum() == pytest.approx(dense.costs.sum(), rel=1e-12)


def test_points_that_coincide():
    depots = np.random.default_rng(0).random((6, 2))
    points = np.repeat(depots, [50, 51, 50, 50, 49, 50], axis=0)
    optimum = certified(Request(PointGraph(points, points, two_sided=False)))
    assert optimum.costs.sum() == pytest.approx(cdist(depots, depots)[1, 4], rel=1e-12)


@pytest.mark.parametrize("form", ["points", "star"])
def test_memory_does_not_grow_with_the_square(form):
    size, rng = 20_001, np.random.default_rng(0)
    points, leaves = rng.random((size, 2)), np.arange(1, size)
    star = EdgeGraph.from_sorted(
        Edges(0 * leaves, leaves, rng.random(size - 1)), (size, size), False
    )
    certified(Request(PointGraph(points[:50], points[:50], two_sided=False)))
    tracemalloc.start()
    try:
        graph = star if form == "star" else PointGraph(points, points, two_sided=False)
        optimum = certified(Request(graph))
        assert tracemalloc.get_traced_memory()[1] < 3000 * size
    finally:
        tracemalloc.stop()
    assert optimum.pairs.size == (1 if form == "star" else size // 2)
