import numpy as np
import pytest
from scipy import sparse

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.model.graphs import DISTANCES, EdgeGraph, Edges, MatrixGraph, PointGraph


def graphs(rng):
    n_rows, n_cols = rng.choice([1, 3, 15, 16, 17, 63, 64, 65, 130, 200], 2)
    matrix = rng.integers(-3, rng.choice([3, 1000]), (n_rows, n_cols)).astype(float)
    matrix[rng.random(matrix.shape) < rng.choice([0, 0.5, 0.95])] = np.inf
    dense = MatrixGraph(matrix)
    listed = EdgeGraph.from_sorted(dense.edges(), dense.shape, True)
    yield from (dense, listed, transposed(dense), transposed(listed))
    for distance in DISTANCES:
        unit = 1e5 if distance == "haversine" else 1
        here, there = (rng.integers(0, 9, (count, 2)).astype(float) for count in (n_rows, n_cols))
        reach, sign = rng.choice([np.inf, 3.3 * unit]), rng.choice([1.0, -1.0])
        yield PointGraph(here, there, distance, reach, True, sign)
        general = PointGraph(here, here, distance, reach, False, sign)
        yield from (general, EdgeGraph.from_sorted(general.edges(), general.shape, False))


@pytest.mark.parametrize("seed", range(40))
def test_lists_what_a_full_sort_gives(seed):
    rng = np.random.default_rng(seed)
    for graph in graphs(rng):
        prices, count = rng.integers(-2, 3, graph.shape[1]) * 1.0, int(rng.choice([1, 5, 16, 40]))
        prices[rng.random(len(prices)) < 0.1] = -np.inf
        cols, costs, floor = cheapest(graph, prices, count)
        padded = np.pad(graph.dense() - prices, ((0, 0), (0, count + 1)), constant_values=np.inf)
        wanted = np.sort(padded, axis=1)
        keys = np.where(cols < 0, np.inf, costs - prices[cols])
        np.testing.assert_allclose(keys, wanted[:, :count], atol=1e-6)
        np.testing.assert_allclose(np.take_along_axis(padded, cols, 1), keys, atol=1e-6)
        assert (floor <= wanted[:, count] + 1e-6).all()
        assert (floor >= wanted[:, count - 1] - 1e-6).all()


def test_transposed_edges_hold_the_same_costs():
    for graph in graphs(np.random.default_rng(0)):
        if graph.two_sided:
            np.testing.assert_array_equal(transposed(graph).dense(), graph.dense().T)


@pytest.mark.parametrize("n_cols", [255, 256, 257, 512, 513, 1500])
@pytest.mark.parametrize("two_sided", [True, False])
def test_a_wide_transpose_is_scipys(n_cols, two_sided):
    matrix = sparse.random_array((n_cols - two_sided, n_cols), density=0.02, rng=n_cols).tolil()
    matrix[:-1, n_cols - 1] = 7
    matrix = matrix.tocoo() if two_sided else sparse.triu(matrix, 1)
    edges = Edges(*(ends.astype(np.int64) for ends in matrix.coords), matrix.data)
    turned = transposed(EdgeGraph.from_distinct(edges, matrix.shape, two_sided)).edges()
    wanted = (matrix.T if two_sided else matrix + matrix.T).tocsr().sorted_indices().tocoo()
    np.testing.assert_array_equal(turned, [*wanted.coords, wanted.data])
