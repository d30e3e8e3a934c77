"""Greedy on moving points (unit density, σ = 0.3, penalty 1), from the arrays to the list of pairs.

Times are medians of five stages, after ten that are not timed. SciPy gets the last stage's
matrix ready made, with the penalty taken off, and must find the same optimum. Where the sides
differ, the certificate is checked instead. Memory is the peak resident size of the process,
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
from benchmarks.report import Table, duration, timed
from streaming_mpm import Engine, Matching, Stage
from streaming_mpm.matching.solver import match, verify

UNTIMED, TIMED = 10, 5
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


def measure(workers: int, tasks: int, with_peer: bool) -> Run:
    engine, times = Engine(penalty=1, mode="greedy"), []
    for fleet in islice(moving_fleet(workers, tasks), UNTIMED + TIMED):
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
    return Run(times[0], float(np.median(times[UNTIMED:])), peak, peer)


def matrix_copies(workers: int, tasks: int) -> float:
    engine = Engine(penalty=1, mode="greedy")
    costs = np.ones((workers, tasks))
    before = psutil.Process().memory_info().rss
    for fleet in islice(moving_fleet(workers, tasks), 4):
        engine.push(Stage.from_matrix(cdist(fleet.worker_points, fleet.task_points, out=costs)))
    return max(peak_bytes() - before, 0) / costs.nbytes


def memory_growth(stages: int) -> int:
    """Return the bytes gained over the last nine tenths of a stream with changing ids."""
    engine, process = Engine(penalty=1, mode="greedy"), psutil.Process()
    for count, fleet in enumerate(islice(moving_fleet(10, 10, churn=0.1), stages)):
        if count == stages // 10:
            before = process.memory_info().rss
        costs = cdist(fleet.worker_points, fleet.task_points)
        engine.push(Stage.from_matrix(costs, fleet.workers, fleet.tasks))
    return process.memory_info().rss - before


def in_new_process(work, *arguments):
    """Call `work` in a new process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def run(quick: bool) -> None:
    unit, call = (20, lambda work, *given: work(*given)) if quick else (1000, in_new_process)
    columns = ["Workers × tasks", "First stage", "Later stages", "Peak memory", "SciPy"]
    table = Table("Moving points, with no matrix", columns)
    for workers, tasks in ((10 * unit, 10 * unit), (10 * unit, 9 * unit), (100 * unit, 90 * unit)):
        found = call(measure, workers, tasks, workers == tasks)
        table.row(
            f"{workers:,} × {tasks:,}",
            duration(found.first),
            duration(found.later),
            f"{found.peak / MIB:.0f} MiB",
            "" if found.peer is None else duration(found.peer),
        )

    table = Table("Memory", ["Work", "Memory beyond the caller's"])
    for workers in (3 * unit, 33 * unit // 10):
        copies = call(matrix_copies, workers, 3 * unit)
        table.row(f"Matrices of {workers:,} × {3 * unit:,}", f"{copies:.2f} matrices")
    table.row(f"{100 * unit:,} small stages", f"{call(memory_growth, 100 * unit) / 1024:.0f} KiB")
