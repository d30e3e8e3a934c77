"""Streams of sparse stages large enough for forests to form, against SciPy's sparse solver."""

import numpy as np
import pytest
from scipy.sparse import csr_array, eye_array, hstack
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from streaming_mpm import Settings, Stage
from streaming_mpm.matching.solver import match, verify
from streaming_mpm.matching.sparse import growth, solve
from streaming_mpm.model.problem import Pairing

LEFT_OUT = 1e6


def pattern(rng, kind, n_rows, n_cols):
    rows = np.repeat(np.arange(n_rows), 2 if kind == "thin" else 6)
    cols = rng.integers(0, n_cols, len(rows))
    if kind == "band":
        cols = (rows * n_cols // n_rows + rng.integers(-4, 5, len(rows))) % n_cols
    if kind == "hubs":
        rows = np.append(rows, np.repeat([0, 1], n_cols))
        cols = np.append(cols, np.tile(np.arange(n_cols), 2))
        cols[: 6 * n_rows : 6] = 0
    graph = csr_array((np.ones(len(rows)), (rows, cols)), (n_rows, n_cols))
    return graph if kind == "thin" else graph + eye_array(n_rows, n_cols, format="csr")


def optimum(graph, coverage):
    """Each row gets a column of its own that stands for staying unmatched."""
    lifted, n_rows = graph.copy(), graph.shape[0]
    lift = 1 - min(graph.data.min(), 0)
    lifted.data += lift
    price = LEFT_OUT if coverage == "full" else 0
    padded = hstack([lifted, eye_array(n_rows) * (lift + price)], format="csr")
    rows, cols = min_weight_full_bipartite_matching(padded)
    paired = cols < graph.shape[1]
    return paired.sum(), graph[rows[paired], cols[paired]].sum()


def check_stream(seed, kind, shape, coverage):
    rng = np.random.default_rng(seed)
    graph, is_whole, previous, warm = pattern(rng, kind, *shape), seed % 2, None, None
    graph.data = rng.integers(-3, 6, graph.nnz) * 1.0 if is_whole else rng.normal(0, 2, graph.nnz)
    for _ in range(4):
        graph.data += rng.integers(-1, 2, graph.nnz) if is_whole else rng.normal(0, 0.5, graph.nnz)
        problem = Stage.from_matrix(graph).problem(Settings(1, coverage=coverage))
        solution = match(problem, previous, 1, warm=warm)
        verify(solution)
        charged = graph.copy()
        if previous is not None:
            charged.data += 1
            charged[tuple(previous.pairs)] -= 1
        count, best = optimum(charged, coverage)
        assert charged[tuple(solution.pairs)].sum() == pytest.approx(best, abs=1e-5)
        assert coverage == "optional" or solution.pairs.size == count
        previous, warm = Pairing(problem.left, problem.right, solution.pairs), solution.warm


@pytest.mark.parametrize("kind", ["random", "band", "hubs", "thin"])
@pytest.mark.parametrize("shape", [(900, 900), (900, 880), (880, 900)])
def test_each_stage_equals_scipy(kind, shape):
    for seed in range(3):
        check_stream(seed, kind, shape, "optional" if seed == 2 else "full")


@pytest.mark.parametrize(
    ("module", "limit"),
    [(growth, "_MOST_READINGS"), (solve, "_MOST_FORESTS"), (solve, "_WORTH_A_THREAD")],
)
def test_the_answer_is_exact_without_the_forest_and_with_a_second_thread(
    monkeypatch, module, limit
):
    monkeypatch.setattr(module, limit, 0)
    for seed, kind in enumerate(["random", "thin"]):
        check_stream(seed, kind, (500, 500), "full")


def test_a_forest_that_runs_out_of_room_leaves_sound_duals(monkeypatch):
    endings = []

    def cramped(views, roots, room, edges):
        ending = growth.grow_forest(views, roots, 2 * sum(map(len, roots)) + 20, edges)
        endings.append(ending[0])
        return ending

    monkeypatch.setattr(solve, "grow_forest", cramped)
    for seed, kind in enumerate(["random", "band", "hubs", "thin"]):
        check_stream(seed, kind, (500, 500), "full")
    assert not all(endings)
