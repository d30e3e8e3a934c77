"""Streams too large to enumerate: every stage against SciPy, and through the certificate check."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist

from streaming_mpm import Settings, Stage, StageError
from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.solver import match, verify
from streaming_mpm.model.problem import Pairing


def best_by_scipy(costs, coverage):
    """The size and cost of the optimum. Costs are moderate, so a large constant can forbid."""
    allowed = np.isfinite(costs)
    plain = np.minimum(costs, 0) if coverage == "optional" else np.where(allowed, costs, 1e9)
    chosen = linear_sum_assignment(plain)
    used = allowed[chosen]
    return int(used.sum()), plain[chosen][used].sum()


def costs_of(rng, kind, places):
    shape = tuple(map(len, places))
    return {
        "moving": lambda: cdist(*places),
        "within reach": lambda: np.where(cdist(*places) < 1.5, cdist(*places), np.inf),
        "far apart": lambda: cdist(places[0], places[1] + 100),
        "ties": lambda: rng.integers(-1, 3, shape).astype(float),
        "products": lambda: np.outer(places[0][:, 0], places[1][:, 0]).round(),
        "sparse": lambda: np.where(
            rng.random(shape) < 8 / max(shape), rng.integers(0, 9, shape), np.inf
        ),
        "very sparse": lambda: np.where(
            rng.random(shape) < 2 / max(shape), rng.normal(size=shape), np.inf
        ),
    }[kind]()


def stage_of(form, kind, costs, ids, places):
    if form.endswith("points"):
        tasks = places[1] + (100 if kind == "far apart" else 0)
        reach = 1.5 if kind == "within reach" else None
        return Stage.from_points(
            workers=ids[0],
            tasks=ids[1],
            worker_points=places[0],
            task_points=tasks,
            max_distance=reach,
        )
    if form == "edges":
        allowed = np.nonzero(np.isfinite(costs))
        costs = coo_array((costs[allowed], allowed), shape=costs.shape)
    return Stage.from_matrix(costs, *ids)


KINDS = ["moving", "within reach", "far apart", "ties", "products", "sparse", "very sparse"]


@pytest.mark.parametrize(
    ("form", "kind"),
    [(form, kind) for form in ("matrix", "edges") for kind in KINDS]
    + [(form, kind) for form in ("points", "searched points") for kind in KINDS[:3]],
)
def test_each_stage_equals_scipy(form, kind, request):
    """The first seed's rows are long enough to list candidates, and the others are read whole."""
    if form == "searched points":
        request.getfixturevalue("searched_points")
    for seed in range(10):
        rng = np.random.default_rng(seed)
        size, coverage = int(rng.choice([20, 70, 150])), "optional" if seed % 5 == 4 else "full"
        size = size if seed else 410
        penalty, spare = rng.choice([0, 0.5, 3]), rng.choice([0, 2, 30])
        everywhere = rng.uniform(0, np.sqrt(size), (2, size + 40, 2))
        previous = warm = None
        for _ in range(6):
            everywhere += rng.normal(0, 0.3, everywhere.shape)
            ids = [
                rng.permutation(size + spare + 1)[: size + rng.integers(0, spare + 1)]
                for _ in range(2)
            ]
            places = [points[members] for points, members in zip(everywhere, ids, strict=True)]
            costs = costs_of(rng, kind, places)
            problem = stage_of(form, kind, costs, ids, places).problem(
                Settings(penalty, coverage=coverage)
            )
            cells = [rng.integers(0, count, 60) for count in costs.shape]
            discounts = Discounts(*cells, rng.integers(0, 4, 60) * 1.0)
            solution = match(problem, previous, penalty, discounts, warm)
            verify(solution)
            np.subtract.at(costs, tuple(cells), discounts.amounts)
            if previous is not None:
                costs += penalty
                costs[tuple(previous.on(problem))] -= penalty
            count, best = best_by_scipy(costs, coverage)
            assert costs[tuple(solution.pairs)].sum() == pytest.approx(best, abs=1e-5), seed
            assert coverage == "optional" or solution.pairs.size == count, seed
            previous, warm = Pairing(problem.left, problem.right, solution.pairs), solution.warm


@pytest.mark.parametrize("shape", [(700, 700), (800, 650), (650, 800), (701, 700)])
def test_a_first_stage_of_many_points_with_its_workers_in_one_place(shape):
    rng = np.random.default_rng(0)
    workers, tasks = rng.normal(0.5, 0.1, (shape[0], 2)), rng.random((shape[1], 2))
    stage = Stage.from_points(worker_points=workers, task_points=tasks)
    solution = match(stage.problem(Settings(0)))
    verify(solution)
    assert solution.costs.sum() == pytest.approx(best_by_scipy(cdist(workers, tasks), "full")[1])


@pytest.mark.parametrize("n_cols", [5, 16, 37, 400, 401])
@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_a_bad_cost_is_found_wherever_it_is_in_a_row(n_cols, bad):
    good = np.random.default_rng(0).random((3, n_cols))
    warm = match(Stage.from_matrix(good).problem(Settings(0))).warm
    for col in [*range(0, n_cols, 7), n_cols - 1]:
        costs = good.copy()
        costs[2, col] = bad
        with pytest.raises(StageError, match=rf"costs\[2\]\[{col}\]"):
            match(Stage.from_matrix(costs).problem(Settings(0), checked=False), warm=warm)
