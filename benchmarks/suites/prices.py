"""What a stage's own prices add to the time of greedy mode, from the message to the list of pairs.

Two engines take the same stages in turn. One has the penalty 1 and no other price. The other has
`charge="reassignments"`, and each stage brings a map with a penalty for every worker, from 0.5 to
1.5, and maps with an unmatched cost for every vertex, from 1 to 3. Under `optional`, the first
engine has the `unmatched_cost` 2. A figure is the median CPU time of a stage. Each priced stream's
last stage is solved again, and must agree with a proof of optimality.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from benchmarks.fleets import moving_fleet
from benchmarks.report import Table, cpu_timed, duration
from streaming_mpm import Engine, Matching, Stage
from streaming_mpm.matching.solver import match, verify
from streaming_mpm.model.score import score_stage

PENALTY, DEGREE, UNTIMED = 1.0, 20, 3
STREAMS = [  # Form, workers, tasks, the share of ids replaced at each stage, coverage, stages.
    ("matrix", 100, 100, 0, "full", 300),
    ("matrix", 1000, 1000, 0, "full", 60),
    ("matrix", 1000, 1000, 0.02, "full", 60),
    ("matrix", 1000, 1100, 0.02, "full", 60),
    ("matrix", 1000, 1000, 0, "optional", 60),
    ("points", 1000, 1000, 0, "full", 60),
    ("points", 10_000, 10_000, 0, "full", 15),
    ("points", 10_000, 11_000, 0.02, "full", 15),
    ("edges", 10_000, 10_000, 0, "optional", 15),
    ("general points", 1000, 1000, 0, "full", 40),
    ("general points", 1000, 1000, 0, "optional", 40),
]


def messages(form: str, workers: int, tasks: int, churn: float) -> Iterator[dict]:
    for fleet in moving_fleet(workers, tasks, churn=churn):
        ids = {"workers": fleet.workers.tolist(), "tasks": fleet.tasks.tolist()}
        if form == "matrix":
            yield ids | {"costs": cdist(fleet.worker_points, fleet.task_points)}
        elif form == "points":
            yield ids | {"worker_points": fleet.worker_points, "task_points": fleet.task_points}
        elif form == "edges":
            costs, cols = KDTree(fleet.task_points).query(fleet.worker_points, min(DEGREE, tasks))
            rows = np.arange(workers).repeat(cols.shape[1])
            yield ids | {"edges": {"rows": rows, "columns": cols.ravel(), "costs": costs.ravel()}}
        else:
            yield {"nodes": ids["workers"], "points": fleet.worker_points}


def prices_of(message: dict) -> dict:
    """Give each id prices that look random, and stay the same from stage to stage."""

    def by_id(side: str, least: float, most: float, step: float) -> dict:
        shares = np.array(message[side]) * step % 1
        return dict(zip(message[side], (least + (most - least) * shares).tolist(), strict=True))

    sides = [side for side in ("workers", "tasks", "nodes") if side in message]
    return {
        "penalties": by_id(sides[0], 0.5, 1.5, math.sqrt(2)),
        "unmatched_costs": {side: by_id(side, 1, 3, math.sqrt(3)) for side in sides},
    }


def push(engine: Engine, message: dict) -> Matching:
    [matching] = engine.push(Stage.from_dict(message))
    assert matching.pairs
    return matching


def measure(stream: Iterator[dict], coverage: str, count: int) -> np.ndarray:
    """Return the median seconds of a plain stage and of a priced one."""
    plain = Engine(penalty=PENALTY, mode="greedy", coverage=coverage)
    priced = Engine(penalty=PENALTY, mode="greedy", coverage=coverage, charge="reassignments")
    common, samples = {"unmatched_cost": 2} if coverage == "optional" else {}, []
    for k, message in enumerate(islice(stream, UNTIMED + count)):
        turns = [(plain, message | common), (priced, message | prices_of(message))]
        order = -1 if k % 2 else 1  # The second engine finds the costs in the CPU's caches.
        results = [cpu_timed(push, *turn) for turn in turns[::order]][::order]
        samples.append([seconds for seconds, _ in results])
    check(Stage.from_dict(turns[1][1]), priced, results[1][1])
    return np.median(samples[UNTIMED:], axis=0)


def check(stage: Stage, engine: Engine, matching: Matching) -> None:
    problem = stage.problem(engine.settings)
    best = match(problem, matching.previous, PENALTY)
    verify(best)
    score = score_stage(problem, best.pairs, matching.previous, PENALTY)
    assert math.isclose(score.value, matching.cost + matching.transition, rel_tol=1e-9)


def run(quick: bool) -> None:
    table = Table("A stage with its own prices", ["Stream", "Coverage", "Plain", "Priced", "Ratio"])
    for form, workers, tasks, churn, coverage, count in STREAMS:
        name = f"{form}, n = {workers:,}" + ", 10% more tasks" * (tasks > workers)
        name += f", {churn:.0%} of ids replaced" if churn else ""
        if quick:
            workers, tasks, count = workers // 50, tasks // 50, 2
        plain, priced = measure(messages(form, workers, tasks, churn), coverage, count)
        table.row(name, coverage, duration(plain), duration(priced), f"{priced / plain:.2f}")
