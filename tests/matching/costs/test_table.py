"""The matrix of a small stage of points."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.buses import haversine_matrix
from streaming_mpm.matching.costs.source import costs_at, source_of
from streaming_mpm.matching.costs.table import tabulated
from streaming_mpm.model.graphs import DISTANCES, PointGraph


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("degrees", [0.1, 2, 80])
def test_it_holds_exactly_what_a_search_would_find(distance, degrees):
    rng = np.random.default_rng(0)
    here, there = (rng.uniform(-degrees, degrees, (count, 2)) for count in (23, 37))
    reach = np.median(PointGraph(here, there, distance).dense()) * 1.01
    for graph in (
        PointGraph(here, there, distance),
        PointGraph(here, there, distance, reach, True, -1),
    ):
        matrix = tabulated(graph).matrix
        rows, cols = np.indices(graph.shape).reshape(2, -1)
        assert matrix.ravel().tolist() == costs_at(source_of(graph), rows, cols).tolist()
        np.testing.assert_allclose(matrix, graph.dense(), rtol=1e-15)


def test_arcs_on_both_sides_of_the_end_of_the_series_follow_the_haversine_formula():
    here, there = np.zeros((1, 2)), np.linspace([0.5, 0.5], [5, 5], 400)
    matrix = tabulated(PointGraph(here, there, "haversine")).matrix
    np.testing.assert_allclose(matrix, haversine_matrix(here, there), rtol=1e-13)


def test_large_and_general_graphs_get_no_matrix():
    many, few = np.zeros((600, 2)), np.zeros((3, 2))
    for graph in PointGraph(many, many), PointGraph(few, few, two_sided=False):
        assert tabulated(graph) is graph


@pytest.mark.parametrize("distance", ["euclidean", "manhattan"])
@pytest.mark.parametrize("dimensions", range(1, 8))
def test_every_axis_counts_once(distance, dimensions):
    here, there = np.random.default_rng(0).normal(size=(2, 19, dimensions))
    expected = cdist(here, there, distance.replace("manhattan", "cityblock"))
    np.testing.assert_allclose(tabulated(PointGraph(here, there, distance)).matrix, expected)
