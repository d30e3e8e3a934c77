"""The sweep against solving each size by itself."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from streaming_mpm.matching.general.solve import solve
from streaming_mpm.matching.general.sweep import sweep
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.graphs import MatrixGraph, PointGraph
from tests.support.general_graphs import (
    COSTS,
    all_matchings,
    as_edges,
    exact_costs,
    graphs,
    listed,
    symmetric,
)


def totals(graph):
    found = sweep(graph)
    matchings = [found.matching(size) for size in range(len(found.bounds))]
    assert [pairs.size for pairs in matchings] == list(range(len(matchings)))
    return [graph.at(*pairs).sum() for pairs in matchings]


@pytest.mark.parametrize("kind", [*COSTS, "points"])
def test_every_size_equals_enumeration(kind):
    for seed in range(50):
        graph = next(graphs(np.random.default_rng(seed), 1 + seed % 8, kind))
        costs, found, least = exact_costs(Request(graph)), sweep(graph), {}
        for pairs, total in all_matchings(costs):
            least[len(pairs)] = min(total, least.get(len(pairs), total))
        assert len(found.bounds) == len(least)
        for size, total in least.items():
            used = [costs[pair] for pair in listed(found.matching(size))]
            assert len({end for pair in listed(found.matching(size)) for end in pair}) == 2 * size
            assert sum(used) - total <= sum(map(abs, used)) * Fraction(1, 10**12)


@pytest.mark.parametrize("kind", ["ties", "integers", "floats", "mixed", "points"])
def test_priced_sweeps_equal_perfect_matchings_with_stand_ins(kind):
    """A stand-in pairs with any vertex for nothing, and so leaves it out."""
    for seed in range(5):
        size = 70 + seed
        graph = next(graphs(np.random.default_rng(seed), size, kind))
        found = totals(graph)
        assert len(found) == 1 + solve(Request(graph)).pairs.size
        for k in range(1, len(found), 3):
            padded = np.full((2 * size - 2 * k,) * 2, np.inf)
            padded[:size] = 0
            padded[:size, :size] = graph.dense()
            least = solve(Request(MatrixGraph(symmetric(padded), False))).costs.sum()
            assert found[k] == pytest.approx(least, rel=1e-11, abs=0)


@pytest.mark.parametrize(("n_rows", "n_cols"), [(0, 3), (1, 1), (3, 70), (60, 45), (50, 50)])
@pytest.mark.parametrize("form", ["matrix", "edges", "points"])
def test_two_sided_sweeps_equal_scipy(n_rows, n_cols, form):
    rng = np.random.default_rng(n_rows)
    graph = PointGraph(rng.random((n_rows, 2)), rng.normal(0, 1, (n_cols, 2)))
    costs = graph.dense()
    graph = {"points": graph, "matrix": MatrixGraph(costs), "edges": as_edges(graph)}[form]
    found = totals(graph)
    assert len(found) == 1 + min(n_rows, n_cols)
    for k, total in enumerate(found):
        padded = np.zeros((n_rows + n_cols - k,) * 2)
        padded[:n_rows, :n_cols], padded[n_rows:, n_cols:] = costs, np.inf
        assert total == pytest.approx(padded[linear_sum_assignment(padded)].sum(), rel=1e-12)


def test_the_steps_lead_from_each_matching_to_the_next():
    points = np.random.default_rng(0).random((41, 2))
    found, mates = sweep(PointGraph(points, points, two_sided=False)), np.full(41, -1)
    for size in range(1, 21):
        step = slice(found.bounds[size - 1], found.bounds[size])
        mates[found.vertices[step]] = found.mates[step]
        assert [(v, m) for v, m in enumerate(mates) if v < m] == listed(found.matching(size))
