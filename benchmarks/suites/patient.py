"""Patient's time on large stages and on general ones, beside greedy's and SciPy's.

The modes alternate on one stream, timed from the caller's arrays to the list of pairs. The
fleets are those of the dense suite, with σ = 0.3 and penalty 1. SciPy's `linear_sum_assignment`
gets greedy's problem, with the penalty already taken off the previous pairs, and must find greedy's
optimum. Times are medians of CPU time, without the first stage.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from statistics import median

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.fleets import moving_fleet, moving_matrices
from benchmarks.report import Table, cpu_timed, duration
from benchmarks.streams import recorded_cases
from streaming_mpm import Engine, Matching, Stage

Maker = Callable[[], Stage]
_KEYS = ("greedy", "patient", "SciPy")


def run(quick: bool) -> None:
    columns = ["Stream", "Greedy", "Patient", "SciPy"]
    table = Table("Median CPU time of a stage", columns)

    def row(name: str, seconds: dict[str, float]) -> None:
        table.row(name, *(duration(seconds[key]) if key in seconds else "" for key in _KEYS))

    for size in (30,) if quick else (200, 1000):
        seconds = _measure(_matrices(size, 8 if quick else 100), 1.0, with_scipy=True)
        row(f"Moving fleet, matrices, n = {size:,}", seconds)
    for size, count in ((30, 8),) if quick else ((1000, 50), (10_000, 10)):
        row(f"Moving fleet, points, n = {size:,}", _measure(_points(size, count), 1.0))
    for case in (case for case in recorded_cases() if not case.two_sided):
        stages = case.stages[: 3 if quick else None]
        makers = [lambda stage=stage: Stage(stage.form) for stage in stages]
        seconds = _measure(makers, case.penalty, case.objective)
        row(f"{case.name}, penalty {case.penalty:,g}", seconds)


def _matrices(size: int, count: int) -> Iterator[Maker]:
    for stage in islice(moving_matrices(size, size, 0.3), count):
        yield lambda costs=stage.costs: Stage.from_matrix(costs)


def _points(size: int, count: int) -> Iterator[Maker]:
    for fleet in islice(moving_fleet(size, size), count):
        points = {"worker_points": fleet.worker_points, "task_points": fleet.task_points}
        yield lambda points=points: Stage.from_points(**points)


def _measure(
    makers: Iterable[Maker], penalty: float, objective: str = "min", *, with_scipy: bool = False
) -> dict[str, float]:
    modes = ["greedy", "patient"]
    engines = {mode: Engine(penalty=penalty, objective=objective, mode=mode) for mode in modes}
    samples: dict[str, list[float]] = {}
    for make in makers:
        answers = {}
        for mode in modes:
            seconds, answers[mode] = cpu_timed(_push, engines[mode], make)
            samples.setdefault(mode, []).append(seconds)
        modes.reverse()
        assert objective == "max" or len(answers["greedy"].pairs) == len(answers["patient"].pairs)
        if with_scipy:
            stage = make()
            solving = _scipy(stage, stage.form.graph.dense().copy(), answers["greedy"], penalty)
            samples.setdefault("SciPy", []).append(solving)
    return {name: median(seconds[1:]) for name, seconds in samples.items()}


def _push(engine: Engine, make: Maker) -> Matching:
    [matching] = engine.push(make())
    assert matching.pairs
    return matching


def _scipy(stage: Stage, costs: np.ndarray, greedy: Matching, penalty: float) -> float:
    if greedy.previous is not None:
        workers, tasks, (rows, cols) = greedy.previous
        rows = stage.form.left.find(workers.values)[rows]
        cols = stage.form.right.find(tasks.values)[cols]
        present = (rows >= 0) & (cols >= 0)
        costs[rows[present], cols[present]] -= penalty
    seconds, chosen = cpu_timed(linear_sum_assignment, costs)
    assert math.isclose(costs[chosen].sum(), greedy.cost - penalty * greedy.kept, abs_tol=1e-7)
    return seconds
