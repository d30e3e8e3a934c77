"""Patient's time per stage, beside greedy's and SciPy's.

Both modes run the same stream, turn about, from the caller's arrays to the list of pairs. The
fleets are those of the dense suite, with σ = 0.3 and penalty 1. SciPy's `linear_sum_assignment`
gets greedy's problem, with the penalty already taken off the previous pairs, and must find greedy's
optimum. Times are medians, without the first stage.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from statistics import median

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.fleets import moving_fleet, moving_matrices
from benchmarks.report import Table, duration, timed, verdict
from benchmarks.streams import recorded_cases
from streaming_mpm import Engine, Matching, Stage

Maker = Callable[[], Stage]


def run(quick: bool) -> None:
    columns = ["Stream", "Greedy", "Patient", "÷ greedy", "Target", "SciPy", "Faster", "Target"]
    table = Table("Patient's time per stage", columns)
    for size in (30,) if quick else (50, 200, 1000):
        seconds = _measure(_matrices(size, 8 if quick else 100), 1.0, with_scipy=True)
        faster = seconds["SciPy"] / seconds["patient"]
        target = verdict("4×", faster >= 4) if size == 1000 else ""
        peer = duration(seconds["SciPy"]), f"{faster:.1f}×", target
        table.row(f"Moving fleet, matrices, n = {size:,}", *_cells(seconds), *peer)
    for size, count in ((30, 8),) if quick else ((1000, 50), (10_000, 10)):
        seconds = _measure(_points(size, count), 1.0)
        table.row(f"Moving fleet, points, n = {size:,}", *_cells(seconds), "", "", "")
    for case in () if quick else recorded_cases():
        makers = [lambda stage=stage: Stage(stage.form) for stage in case.stages]
        seconds = _measure(makers, case.penalty, case.objective)
        table.row(f"{case.name}, penalty {case.penalty:,g}", *_cells(seconds), "", "", "")


def _matrices(size: int, count: int) -> Iterator[Maker]:
    for stage in islice(moving_matrices(size, size, 0.3), count):
        yield lambda costs=stage.costs: Stage.from_matrix(costs)


def _points(size: int, count: int) -> Iterator[Maker]:
    for fleet in islice(moving_fleet(size, size), count):
        points = {"worker_points": fleet.worker_points, "task_points": fleet.task_points}
        yield lambda points=points: Stage.from_points(**points)


def _cells(seconds: dict[str, float]) -> list[str]:
    ratio = seconds["patient"] / seconds["greedy"]
    times = duration(seconds["greedy"]), duration(seconds["patient"])
    return [*times, f"{ratio:.1f}", verdict("at most 5", ratio <= 5)]


def _measure(
    makers: Iterable[Maker], penalty: float, objective: str = "min", *, with_scipy: bool = False
) -> dict[str, float]:
    modes = ["greedy", "patient"]
    engines = {mode: Engine(penalty=penalty, objective=objective, mode=mode) for mode in modes}
    samples: dict[str, list[float]] = {}
    for make in makers:
        answers = {}
        for mode in modes:
            seconds, answers[mode] = timed(_push, engines[mode], make)
            samples.setdefault(mode, []).append(seconds)
        modes.reverse()
        assert objective == "max" or len(answers["greedy"].pairs) == len(answers["patient"].pairs)
        if with_scipy:
            samples.setdefault("SciPy", []).append(_scipy(make(), answers["greedy"], penalty))
    return {name: median(seconds[1:]) for name, seconds in samples.items()}


def _push(engine: Engine, make: Maker) -> Matching:
    [matching] = engine.push(make())
    assert matching.pairs
    return matching


def _scipy(stage: Stage, greedy: Matching, penalty: float) -> float:
    costs = np.array(stage.form.graph.dense())
    if greedy.previous is not None:
        costs[greedy.previous.pairs] -= penalty
    seconds, chosen = timed(linear_sum_assignment, costs)
    assert math.isclose(costs[chosen].sum(), greedy.cost - penalty * greedy.kept, abs_tol=1e-7)
    return seconds
