"""Greedy on moving points (unit density, σ = 0.3, penalty 1), from the arrays to the list of pairs.

Times are medians of five stages, after ten that let the fleet settle. SciPy gets the last stage's
matrix ready made, with the penalty taken off, and must find the same optimum. The largest fleet's
last stage is checked against its certificate. Memory is the peak resident size of the process,
taken before that check. The last table pushes matrices, and counts what they add to the process.
"""

import math
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from itertools import islice
from typing import NamedTuple

import numpy as np
import psutil
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from benchmarks.fleets import Fleet, moving_fleet
from benchmarks.report import Table, duration, timed, verdict
from streaming_mpm import Engine, Matching, Stage
from streaming_mpm.matching.solver import match, verify

SETTLING, TIMED = 10, 5
MIB = 2**20


class Run(NamedTuple):
    first: float
    later: float
    peak: int
    peer: float | None


def stage_of(fleet: Fleet) -> Stage:
    return Stage.from_points(worker_points=fleet.worker_points, task_points=fleet.task_points)


def push(engine: Engine, fleet: Fleet) -> Matching:
    [matching] = engine.push(stage_of(fleet))
    assert matching.pairs
    return matching


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def follow(workers: int, tasks: int, with_peer: bool) -> Run:
    engine, times = Engine(penalty=1, mode="greedy"), []
    for fleet in islice(moving_fleet(workers, tasks), SETTLING + TIMED):
        seconds, matching = timed(push, engine, fleet)
        times.append(seconds)
    peak, peer = peak_bytes(), None
    if with_peer:
        costs = cdist(fleet.worker_points, fleet.task_points)
        costs[tuple(matching.previous.pairs)] -= 1
        peer, chosen = timed(linear_sum_assignment, costs)
        assert math.isclose(costs[chosen].sum(), matching.cost - matching.kept, abs_tol=1e-6)
    else:
        solution = match(stage_of(fleet).problem(engine.settings), matching.previous, 1.0)
        verify(solution)
        assert np.array_equal(solution.pairs, matching.pairing.pairs)
    return Run(times[0], float(np.median(times[SETTLING:])), peak, peer)


def matrix_copies(workers: int, tasks: int) -> float:
    engine = Engine(penalty=1, mode="greedy")
    costs = np.ones((workers, tasks))
    before = psutil.Process().memory_info().rss
    for fleet in islice(moving_fleet(workers, tasks), 4):
        engine.push(Stage.from_matrix(cdist(fleet.worker_points, fleet.task_points, out=costs)))
    return max(peak_bytes() - before, 0) / costs.nbytes


def growth(stages: int) -> int:
    """Bytes gained over the last nine tenths of a stream of small stages with changing ids."""
    engine, process = Engine(penalty=1, mode="greedy"), psutil.Process()
    for count, fleet in enumerate(islice(moving_fleet(10, 10, churn=0.1), stages)):
        if count == stages // 10:
            before = process.memory_info().rss
        costs = cdist(fleet.worker_points, fleet.task_points)
        engine.push(Stage.from_matrix(costs, fleet.workers, fleet.tasks))
    return process.memory_info().rss - before


def alone(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def run(quick: bool) -> None:
    unit, call = (20, lambda work, *given: work(*given)) if quick else (1000, alone)
    columns = ["Workers × tasks", "First stage", "Later stages", "Peak memory", "Result", "Target"]
    table = Table("Moving points, with no matrix", columns)

    def row(workers: int, tasks: int, found: Run, *judgement: str) -> None:
        figures = duration(found.first), duration(found.later), f"{found.peak / MIB:.0f} MiB"
        table.row(f"{workers * unit:,} × {tasks * unit:,}", *figures, *judgement)

    square = call(follow, 10 * unit, 10 * unit, True)
    ratio = square.peer / square.later
    row(
        10,
        10,
        square,
        f"{ratio:.0f}× SciPy ({duration(square.peer)})",
        verdict("100×", ratio >= 100),
    )
    tenth = call(follow, 10 * unit, 9 * unit, False)
    row(10, 9, tenth, "certified", "")
    whole = call(follow, 100 * unit, 90 * unit, False)
    ratio = whole.later / tenth.later
    met = verdict("20×, 1 GiB", ratio <= 20 and whole.peak < 1024 * MIB)
    row(100, 90, whole, f"certified; {ratio:.1f}× the time of a tenth", met)

    table = Table("Memory", ["Work", "Beyond the caller's", "Target"])
    for workers in (3 * unit, 33 * unit // 10):
        copies = call(matrix_copies, workers, 3 * unit)
        name = f"Matrices of {workers:,} × {3 * unit:,}"
        table.row(name, f"{copies:.2f} matrices", verdict("at most 3", copies <= 3))
    gained = call(growth, 100 * unit)
    table.row(
        f"{100 * unit:,} small stages", f"{gained / 1024:.0f} KiB", verdict("flat", gained < MIB)
    )
