"""Ordinary inputs that are hard for a matching solver: capacities, huge costs, and clusters.

Points lie at one to a unit of area and move by σ = 0.3 a stage, and the penalty is 1 unless said.
Times are CPU times, from `Stage.from_dict` to `.pairs`; "later" is the median after a feed's first
stage, or after its second where `patient` is compared. A peer gets the matrix, takes the penalty
off the previous pairs, solves, and lists the pairs. Every greedy answer must cost what the peer's
does, or pass `verify` where a peer would take too long.
"""

import math
import tracemalloc
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from benchmarks.report import Table, cpu_timed, duration
from streaming_mpm import Engine, Matching, Settings, Stage
from streaming_mpm.matching.solver import match, verify

Message = dict[str, Any]
Sides = tuple[np.ndarray, np.ndarray]
_MODERATE = 2.0**14
"""With this in place of a huge cost, SciPy's answer is exact in the small costs too."""


def run(quick: bool) -> None:
    scale = 20 if quick else 1
    _capacities(scale)
    _huge_costs([40] if quick else [100, 300, 1000, 1500], 2000 // scale)
    _first_stages(scale)
    _patient(1000 // scale)
    _windows(scale)


def _fleet(layout: str, shape: tuple[int, int], length: int) -> Iterator[Sides]:
    """Yield the workers' and the tasks' points. Workers at depots stay where they are."""
    rng, side = np.random.default_rng(shape), math.sqrt(max(shape))
    workers, tasks = (rng.uniform(0, side, (count, 2)) for count in shape)
    if "depots" in layout:
        workers = workers[rng.integers(5, size=shape[0])]
        workers += rng.normal(0, 0.1 if layout == "around depots" else 0, workers.shape)
    elif layout == "tasks downtown":
        tasks = rng.normal(side / 2, side / 20, tasks.shape)
    elif layout == "two cities":
        workers[shape[0] * 3 // 5 :, 0] += 30 * side
        tasks[shape[1] * 2 // 5 :, 0] += 30 * side
    for _ in range(length):
        yield workers, tasks
        workers = workers + rng.normal(0, 0 if "depots" in layout else 0.3, workers.shape)
        tasks = tasks + rng.normal(0, 0.3, tasks.shape)


def _message(form: str, sides: Sides) -> Message:
    if form == "points":
        return {"worker_points": sides[0], "task_points": sides[1]}
    costs = cdist(*sides)
    if form == "matrix":
        return {"costs": costs}
    rows, cols = np.indices(costs.shape).reshape(2, -1)
    ids = {"workers": range(len(sides[0])), "tasks": range(len(sides[1]))}
    return ids | {"edges": np.column_stack([rows, cols, costs.ravel()])}


def _push(engine: Engine, message: Message) -> list[Matching]:
    matchings = engine.push(Stage.from_dict(message))
    assert all(matching.pairs for matching in matchings)
    return matchings


def _peak(work: Callable[[], object]) -> str:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 2**20:.1f} MiB"


def _play(messages: Iterable[Message], **settings: Any) -> tuple[list[float], float]:
    """Return the time of each push, and the total."""
    engine = Engine(**{"penalty": 1} | settings)
    return [cpu_timed(_push, engine, message)[0] for message in messages], engine.total


def _less_penalty(costs: np.ndarray, previous: Any) -> np.ndarray:
    costs = costs.copy()
    if previous is not None:
        costs[previous] -= 1
    return costs


def _by_pot(costs: np.ndarray, capacity: int, previous: Any) -> list[tuple[int, int]]:
    """A last task that costs nothing takes the places that are left."""
    costs, (workers, tasks) = _less_penalty(costs, previous), costs.shape
    demands = np.ones(tasks)
    if spare := workers * capacity - tasks:
        costs, demands = np.c_[costs, np.zeros(workers)], np.append(demands, spare)
    plan = ot.emd(np.full(workers, float(capacity)), demands, costs, numItermax=10**8)
    return list(zip(*(ends.tolist() for ends in np.nonzero(plan[:, :tasks] > 0.5)), strict=True))


def _by_scipy(costs: np.ndarray, previous: Any) -> list[tuple[int, int]]:
    ends = linear_sum_assignment(_less_penalty(costs, previous))
    return list(zip(*(side.tolist() for side in ends), strict=True))


def _check(costs: np.ndarray, previous: Any, ours: Any, theirs: Any) -> None:
    costs = _less_penalty(costs, previous)
    totals = [math.fsum(costs[tuple(np.transpose(pairs))]) for pairs in (ours, theirs)]
    assert len(ours) == len(theirs) and math.isclose(*totals, rel_tol=1e-12, abs_tol=1e-7), totals


def _capacities(scale: int) -> None:
    columns = ["First stage", "Later", "Patient", "POT: first", "POT: later", "Peak memory"]
    table = Table("Capacities, beside POT's emd", ["Workers × capacity, tasks", "Form", *columns])
    for workers, capacity, tasks in [(10, 1000, 10_000), (20, 9999, 4000), (200, 20, 4000)]:
        capacity, tasks = capacity // scale, tasks // scale
        stages, theirs = list(_fleet("uniform", (workers, tasks), 4)), []
        rules = {"capacities": dict.fromkeys(range(workers), capacity)}
        for form in ("matrix", "points", "edges"):
            messages = [_message(form, sides) | rules for sides in stages]
            engine, ours, previous = Engine(penalty=1, mode="greedy"), [], None
            for sides, message in zip(stages, messages, strict=True):
                seconds, [matching] = cpu_timed(_push, engine, message)
                ours.append(seconds)
                costs = cdist(*sides)
                seconds, best = cpu_timed(_by_pot, costs, capacity, previous)
                theirs.append(seconds)
                _check(costs, previous, matching.pairs, best)
                previous = tuple(np.transpose(matching.pairs))
            patient = median(_play(messages)[0][2:])
            times = ours[0], median(ours[1:]), patient, theirs[-4], median(theirs[-3:])
            peak = _peak(partial(_play, messages[:2], mode="greedy"))
            table.row(f"{workers} × {capacity:,}, {tasks:,}", form, *map(duration, times), peak)


def _forbidden(kind: str, n: int) -> Iterator[np.ndarray]:
    """Yield costs near 1, with inf for the forbidden pairs. Some of those cannot be avoided."""
    rng = np.random.default_rng(n)
    is_barred = rng.random((n, n)) < 0.3
    is_barred[:3] = True
    for sides in _fleet("uniform", (n, n), 8):
        costs = rng.uniform(0.5, 1.5, (n, n)) if kind == "redrawn" else cdist(*sides)
        if kind == "out of reach":
            is_barred = costs > 1.5
        elif kind == "skills":
            is_barred = np.logical_and.outer(np.arange(n) < n // 2, np.arange(n) >= n // 3)
        yield np.where(is_barred, np.inf, costs)


def _huge_costs(sizes: list[int], largest: int) -> None:
    columns = ["Forbidden pairs", "Cost", *(f"n = {n:,}" for n in sizes)]
    table = Table("Huge costs for forbidden pairs: our time ÷ SciPy's, over 8 stages", columns)
    for kind in ("barred at random", "redrawn", "skills", "out of reach"):
        table.row(kind, "1e9", *(_ratio_to_scipy(kind, n, 1e9) for n in sizes))
    ratios = (_ratio_to_scipy("out of reach", n, 1e9, True) for n in sizes)
    table.row("out of reach", "`unmatched_cost` 1e9", *ratios)
    ratio = _ratio_to_scipy("barred at random", largest, 1e15, length=2)
    print(f"\nWith 1e15 at n = {largest:,}, barred at random: exact, in {ratio} of SciPy's time.")


def _ratio_to_scipy(kind: str, n: int, huge: float, optional: bool = False, length: int = 8) -> str:
    """With `optional`, a forbidden pair stands for both its ends being left out."""
    engine = Engine(penalty=1, mode="greedy", coverage="optional" if optional else "full")
    ours, theirs, previous = 0.0, 0.0, None
    for costs, _ in zip(_forbidden(kind, n), range(length), strict=False):
        given = np.minimum(costs, huge * (1 + optional))
        message = {"costs": costs, "unmatched_cost": huge} if optional else {"costs": given}
        seconds, [matching] = cpu_timed(_push, engine, message)
        ours, theirs = ours + seconds, theirs + cpu_timed(_by_scipy, given, previous)[0]
        moderate = np.minimum(costs, _MODERATE)
        if optional and previous is not None:
            moderate[costs == np.inf] += (
                1 - _less_penalty(np.ones((n, n)), previous)[costs == np.inf]
            )
        best = [p for p in _by_scipy(moderate, previous) if not optional or costs[p] < np.inf]
        _check(moderate, previous, matching.pairs, best)
        previous = tuple(np.transpose(matching.pairs))
    return f"{ours / theirs:.2f}"


def _first_stages(scale: int) -> None:
    table = Table("First stages", ["Layout", "n", "Form", "Time"])
    for layout, n, form in [
        ("uniform", 10_000, "points"),
        ("at 5 depots", 10_000, "points"),
        ("at 5 depots", 3000, "matrix"),
        ("around depots", 3000, "points"),
        ("tasks downtown", 3000, "points"),
        ("two cities", 3000, "points"),
        ("two cities", 3000, "matrix"),
        ("two cities", 6000, "points"),
    ]:
        stage = Stage.from_dict(_message(form, next(_fleet(layout, (n // scale,) * 2, 1))))
        seconds, solution = cpu_timed(match, stage.problem(Settings(1)))
        verify(solution)
        table.row(layout, f"{n // scale:,}", form, duration(seconds))


def _patient(n: int) -> None:
    columns = ["Layout", "Form", "Greedy", "Patient", "Patient ÷ greedy", "Ratio of totals"]
    table = Table(f"Later stages on clusters, n = {n:,}", columns)
    for layout in ("uniform", "at 5 depots", "around depots", "tasks downtown"):
        for form in ("matrix", "points"):
            messages = [_message(form, sides) for sides in _fleet(layout, (n, n), 12)]
            (greedy, base), (patient, total) = (
                _play(messages, mode=m) for m in ("greedy", "patient")
            )
            assert total < 1.01 * base
            times = median(greedy[2:]), median(patient[2:])
            ratios = f"{times[1] / times[0]:.1f}", f"{total / base:.3f}"
            table.row(layout, form, *map(duration, times), *ratios)


def _windows(scale: int) -> None:
    columns = ["Stage", "Form", "A window", "Two greedy stages", "Peak memory", "Total ÷ greedy's"]
    table = Table("A window of 2 on unequal sides", columns)
    for layout, shape in [
        ("uniform", (20, 5000 // scale)),
        ("at 5 depots", (2000 // scale, 1000 // scale)),
    ]:
        for form in ("matrix", "points"):
            messages = [_message(form, sides) for sides in _fleet(layout, shape, 6)]
            (greedy, base), (window, total) = (
                _play(messages, mode=m) for m in ("greedy", "window")
            )
            assert total <= 1.01 * base
            times = (median(np.add(pushes[::2], pushes[1::2])) for pushes in (window, greedy))
            peak = _peak(partial(_play, messages[:2], mode="window"))
            name = f"{shape[0]:,} × {shape[1]:,}, {layout}"
            table.row(name, form, *map(duration, times), peak, f"{total / base:.3f}")
