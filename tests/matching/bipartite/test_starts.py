"""Clustered stages, which take the kernel's other starts, against SciPy and their certificates."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist

from streaming_mpm import Engine, Settings, Stage
from streaming_mpm.matching.bipartite import attempt, groups, solve
from streaming_mpm.matching.bipartite.scaling import auction_start, cost_range
from streaming_mpm.matching.interface import Request
from streaming_mpm.matching.solver import match, verify
from streaming_mpm.model.graphs import MatrixGraph, PointGraph
from tests.support.flows import follow_exactly
from tests.support.two_sided import ruled_stream

SHAPES = [(530, 530), (600, 480), (480, 600)]


@pytest.fixture
def calls(monkeypatch):
    """The names of the starts that were called, and did not decline."""
    called = set()

    def watch(module, name):
        start = getattr(module, name)

        def watched(*arguments):
            result = start(*arguments)
            called.update([name] if result else [])
            return result

        monkeypatch.setattr(module, name, watched)

    watch(attempt, "reprice")
    watch(solve, "solve_in_groups")
    watch(solve, "auction_start")
    return called


def stage_of(form, sides, reach, **rules):
    costs = cdist(*sides)
    costs[costs > reach] = np.inf
    if form == "points":
        given = dict(zip(("worker_points", "task_points"), sides, strict=True))
        return Stage.from_points(**given, max_distance=reach, **rules), costs
    allowed = np.nonzero(costs < np.inf)
    given = costs.copy() if form == "matrix" else coo_array((costs[allowed], allowed), costs.shape)
    return Stage.from_matrix(given, **rules), costs


def follow(form, stream, penalty, coverage="full", reach=1e6, prices=None):
    """`prices` has the unmatched costs of the workers and of the tasks."""
    previous = warm = None
    for sides in stream:
        left_out = prices or [np.zeros(len(side)) for side in sides]
        listed = (dict(enumerate(side.tolist())) for side in left_out)
        rules = {"unmatched_costs": dict(zip(("workers", "tasks"), listed, strict=True))}
        stage, costs = stage_of(form, sides, reach, **(rules if prices else {}))
        problem = stage.problem(Settings(penalty, coverage=coverage))
        solution = match(problem, previous, penalty, warm=warm)
        verify(solution)
        costs -= left_out[0][:, None] + left_out[1]
        if previous is not None:
            costs += penalty
            costs[tuple(previous.pairs)] -= penalty
        plain = np.minimum(costs, 0 if coverage == "optional" else 1e5)
        best = plain[linear_sum_assignment(plain)]
        assert costs[tuple(solution.pairs)].sum() == pytest.approx(best[best < 1e5].sum(), abs=1e-6)
        previous, warm = problem.pairing(solution.pairs), solution.warm
    return solution


def parked(rng, shape, side, length=3):
    """Yield points, of which those of one side stay at five places."""
    sides = [rng.random((count, 2)) * 23 for count in shape]
    sides[side] = sides[side][rng.integers(5, size=shape[side])]
    for _ in range(length):
        sides[1 - side] = sides[1 - side] + rng.normal(0, 0.3, sides[1 - side].shape)
        yield list(sides)


@pytest.mark.parametrize("form", ["matrix", "edges", "points"])
@pytest.mark.parametrize("side", [0, 1])
def test_one_side_in_a_few_places(form, side, calls):
    for seed, shape in enumerate(SHAPES * 2):
        rng, prices = np.random.default_rng(seed), None
        if seed >= 2:
            prices = [rng.choice([2.0, 5.0], count) for count in shape]
        coverage, reach = ("full", "optional")[seed % 2], (1e6, 13)[seed > 3]
        calls.clear()
        follow(form, parked(rng, shape, side, 2), 0.3, coverage, reach, prices)
        assert "solve_in_groups" in calls


def test_workers_at_depots_keep_their_own_tasks_in_a_tie():
    [sides] = parked(np.random.default_rng(0), SHAPES[1], 0, 1)
    problem = stage_of("points", sides, 1e6)[0].problem(Settings(0))
    pairs = match(problem).pairs
    rows = np.argsort(sides[0][:, 0], kind="stable")
    twins = np.empty_like(rows)
    twins[rows] = len(rows) - 1 - np.argsort(sides[0][::-1, 0], kind="stable")
    previous = problem.pairing(pairs._replace(rows=twins[pairs.rows]).sorted())
    assert not np.array_equal(previous.pairs, pairs)
    assert np.array_equal(match(problem, previous).pairs, previous.pairs)


def test_rows_that_differ_in_one_cost_are_not_one_group():
    costs = np.ones((500, 500))
    costs[317, 211] = 0
    assert match(Stage.from_matrix(costs).problem(Settings(0))).costs.sum() == 499


@pytest.mark.parametrize("form", ["matrix", "points"])
@pytest.mark.parametrize("shape", SHAPES)
def test_tasks_downtown_are_priced_afresh(form, shape, calls):
    rng = np.random.default_rng(0)
    sides = rng.random((shape[0], 2)) * 23, rng.normal(11, 1, (shape[1], 2))
    stream = ([side + rng.normal(0, 0.3, side.shape) for side in sides] for _ in range(3))
    follow(form, stream, 0.05)
    assert "reprice" in calls


@pytest.mark.parametrize("form", ["matrix", "points"])
def test_two_far_cities_start_from_an_auction(form, calls):
    workers, tasks = np.random.default_rng(0).random((2, 900, 2)) * 30
    workers[600:, 0] += 1000
    tasks[300:, 0] += 1000
    follow(form, [(workers, tasks)], 1)
    assert "auction_start" in calls


@pytest.mark.parametrize("form", [MatrixGraph, PointGraph])
@pytest.mark.parametrize("shape", [(90, 90), (70, 100), (100, 70)])
def test_the_auctions_prices_are_nearly_optimal(form, shape):
    rng = np.random.default_rng(0)
    sides, gains = [rng.random((n, 2)) for n in shape], [rng.random(n) for n in shape]
    costs = cdist(*sides)
    graph = MatrixGraph(costs) if form is MatrixGraph else PointGraph(*sides)
    request = Request(graph, row_gains=gains[0], col_gains=gains[1])
    v = auction_start(request, cost_range(request)).state["v"]
    rows, cols = linear_sum_assignment(costs - gains[0][:, None] - gains[1])
    assert (costs[rows, cols] - v[cols] - (costs - v).min(axis=1)[rows]).max() < 0.01


@pytest.mark.parametrize("form", ["matrix", "edges", "points"])
def test_every_start_keeps_to_prices_and_huge_costs(form, monkeypatch):
    monkeypatch.setattr(solve, "_LARGE", 0)
    monkeypatch.setattr(attempt, "tabulated", lambda graph: graph)
    monkeypatch.setattr(groups, "_LEAST_MEAN_SIZE", 1)
    for seed in range(12):
        rng, coverage = np.random.default_rng(seed), ("full", "optional")[seed % 2]
        engine = Engine(penalty=rng.choice([0, 0.1]), mode="greedy", coverage=coverage)
        shape = [(18, 18), (22, 17), (17, 22)][seed % 3]
        stream = ruled_stream(rng, form, shape, coverage, huge=rng.choice([0, 1e12]))
        assert max(follow_exactly(engine, stream)) < 1e-11, seed
