"""How near greedy mode comes to HiGHS's optimum under the same `max_changes`, and how fast.

Each stage has 50 workers and 50 tasks, or 50 nodes, and a matching in force. Only stages whose
budget binds are counted. The distance is that of the stage's cost plus penalties. HiGHS gets the
textbook integer program, with one more row for the budget. Times are CPU times of one stage.
"""

import time
from collections.abc import Callable
from itertools import product
from statistics import fmean, median

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array
from scipy.spatial.distance import cdist

from benchmarks.report import Table, duration
from streaming_mpm import Engine, Matching, Stage
from streaming_mpm.model.arrays import Floats

SIZE = 50
BUDGETS = (2, 3, 5, 8, 13, 21)
PENALTIES = (0.0, 0.1)
"""These are shares of the mean cost of a pair in force."""
Costs = Callable[[np.random.Generator, int], tuple[Floats, Floats]]


def _moving(step: float, general: bool = False) -> Costs:
    def costs(random: np.random.Generator, size: int) -> tuple[Floats, Floats]:
        points = random.uniform(0, np.sqrt(size), (2 - general, size, 2))
        moved = points + random.normal(0, step, points.shape)
        return cdist(points[0], points[-1]), cdist(moved[0], moved[-1])

    return costs


def _uniform(random: np.random.Generator, size: int) -> tuple[Floats, Floats]:
    return random.uniform(0, 100, (size, size)), random.uniform(0, 100, (size, size))


def _nudged(random: np.random.Generator, size: int) -> tuple[Floats, Floats]:
    costs = random.uniform(0, 100, (size, size))
    return costs, np.abs(costs + random.normal(0, 5, costs.shape))


def _whole(random: np.random.Generator, size: int) -> tuple[Floats, Floats]:
    before, after = _uniform(random, size)
    return before // 10, after // 10


FAMILIES: dict[str, Costs] = {
    "points, small steps": _moving(0.3),
    "points, large steps": _moving(1.0),
    "uniform costs, nudged": _nudged,
    "uniform costs, drawn anew": _uniform,
    "integers 0–9, drawn anew": _whole,
    "general points": _moving(0.5, general=True),
}
"""Each gives the costs for which the matching in force was optimal, and the costs now."""


def run(quick: bool) -> None:
    columns = ["Costs", "Stages", "Mean distance", "Worst", "Proved optimal", "Time", "HiGHS"]
    table = Table("A budget of changes: distance from the optimum", columns)
    for name in list(FAMILIES)[:: 5 if quick else 1]:
        table.row(name, *measure(name, range(1 if quick else 2), 12 if quick else SIZE))


def measure(name: str, seeds: range, size: int) -> list[str]:
    distances, proved, ours, theirs = [], [], [], []
    nodes = range(size) if name.startswith("general") else None
    for seed, budget, share in product(seeds, BUDGETS, PENALTIES):
        before, costs = FAMILIES[name](np.random.default_rng([seed, budget]), size)
        held = _answer(Stage.from_matrix(before, nodes=nodes), 0.0, None).pairs
        stage = Stage.from_matrix(costs, nodes=nodes, current=held)
        penalty = share * fmean(costs[pair] for pair in held)
        if _answer(stage, penalty, None).changes <= budget:
            continue
        began = time.process_time()
        answer = _answer(stage, penalty, budget)
        ours.append(time.process_time() - began)
        optimum = highs_optimum(costs, held, penalty, budget, nodes is not None)
        theirs.append(time.process_time() - began - ours[-1])
        ratio = answer.total / optimum
        assert answer.changes <= budget, f"{name}: the budget is exceeded"
        assert 1 - 1e-6 <= ratio <= answer.guarantee["ratio"] + 1e-6, f"{name}: a wrong guarantee"
        distances.append(max(ratio - 1, 0))
        proved.append(answer.guarantee["ratio"] == 1)
    shares = f"{fmean(distances):.3%}", f"{max(distances):.2%}", f"{fmean(proved):.0%}"
    return [str(len(ours)), *shares, duration(median(ours)), duration(median(theirs))]


def _answer(stage: Stage, penalty: float, budget: int | None) -> Matching:
    return Engine(penalty=penalty, mode="greedy", max_changes=budget).push(stage)[0]


def highs_optimum(
    costs: Floats, held: list[tuple[int, int]], penalty: float, budget: int, general: bool
) -> float:
    """Return the least cost plus penalties of a perfect matching with at most `budget` changes."""
    size, is_new = len(costs), np.ones(costs.shape)
    is_new[tuple(np.transpose(held))] = 0
    rows, cols = np.triu_indices(size, 1) if general else np.indices(costs.shape).reshape(2, -1)
    ends, pairs = np.append(rows, cols + size * (not general)), np.tile(np.arange(len(rows)), 2)
    once = LinearConstraint(coo_array((np.ones(len(ends)), (ends, pairs))), 1, 1)
    result = milp(
        (costs + penalty * is_new)[rows, cols],
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=[once, LinearConstraint(is_new[rows, cols], 0, budget)],
        options={"mip_rel_gap": 0},
    )
    return float(result.fun)
