"""`Engine.push` in greedy mode, from the caller's float64 matrix to the list of pairs, penalty 1.

The peer is the faster, by its median, of SciPy's `linear_sum_assignment` and `lap.lapjv`, on the
same stage with the penalty already taken off the previous pairs. Each stage's optima must agree.
"One read" is the time of `matrix.min()`, which no solver can beat. Every solver is given a matrix
that has just been written, so all find the CPU's caches in the same state.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import lap
import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.fleets import FRESH, Dense, fresh_matrices, moving_matrices
from benchmarks.report import Table, duration, timed
from streaming_mpm import Engine, Matching, Stage

PENALTY = 1.0


class Times(NamedTuple):
    ours: np.ndarray
    peer: np.ndarray
    peer_name: str
    read: float

    @property
    def speedup(self) -> float:
        return float(np.median(self.peer) / np.median(self.ours))


def push(engine: Engine, stage: Dense) -> Matching:
    [matching] = engine.push(Stage.from_matrix(stage.costs, stage.workers, stage.tasks))
    assert matching.pairs
    return matching


def discounted(stage: Dense, previous: Matching | None) -> np.ndarray:
    costs = stage.costs.copy()
    sides = zip((stage.workers, stage.tasks), costs.shape, strict=True)
    rows, cols = ({name: k for k, name in enumerate(ids or range(n))} for ids, n in sides)
    for worker, task in previous.pairs if previous else ():
        if worker in rows and task in cols:
            costs[rows[worker], cols[task]] -= PENALTY
    return costs


def measure(stages: Iterator[Dense], count: int, *, first_stages: bool = False) -> Times:
    engine, previous, samples = Engine(penalty=PENALTY, mode="greedy"), None, []
    if not first_stages:
        previous = push(engine, next(stages))
    for stage in islice(stages, count):
        if first_stages:
            engine, previous = Engine(penalty=PENALTY, mode="greedy"), None
        ours, matching = timed(push, engine, stage)
        costs = discounted(stage, previous)
        read, _ = timed(costs.min)
        scipy, chosen = timed(linear_sum_assignment, costs)
        lapjv, answer = timed(lap.lapjv, costs, extend_cost=costs.shape[0] != costs.shape[1])
        for optimum in (costs[chosen].sum(), answer[0]):
            assert math.isclose(matching.cost - PENALTY * matching.kept, optimum, abs_tol=1e-7)
        samples.append((ours, scipy, lapjv, read))
        previous = matching
    ours, scipy, lapjv, read = np.array(samples).T
    peer, name = min((scipy, "SciPy"), (lapjv, "lapjv"), key=lambda entry: np.median(entry[0]))
    return Times(ours, peer, name, float(np.median(read)))


def median_and_p99(seconds: np.ndarray) -> str:
    return f"{duration(np.median(seconds))} / {duration(np.percentile(seconds, 99))}"


def moving_fleets(shrink: int) -> None:
    columns = ["Stream", "Ours: median / p99", "Peer: median / p99", "One read", "Speed-up"]
    table = Table("Moving fleets, as matrices", columns)
    for name, workers, tasks, sigma, churn, count in [
        ("σ = 0.3, n = 1,000", 1000, 1000, 0.3, 0, 100),
        ("σ = 0.3, n = 2,000", 2000, 2000, 0.3, 0, 40),
        ("σ = 1, n = 1,000", 1000, 1000, 1, 0, 100),
        ("2% of ids replaced, n = 1,000", 1000, 1000, 0.3, 0.02, 100),
        ("10% more workers, n = 1,000", 1100, 1000, 0.3, 0, 50),
        ("2% replaced and 10% more workers", 1100, 1000, 0.3, 0.02, 50),
    ]:
        stages = moving_matrices(workers // shrink, tasks // shrink, sigma, churn)
        times = measure(stages, count // shrink)
        peer = f"{median_and_p99(times.peer)} ({times.peer_name})"
        table.row(
            name, median_and_p99(times.ours), peer, duration(times.read), f"{times.speedup:.1f}×"
        )


def unrelated_stages(counts: dict[int, int]) -> None:
    sizes = [f"n = {size:,}" for size in counts]
    table = Table("Costs unrelated to the previous stage: our time ÷ the peer's", ["Costs", *sizes])
    for kind in FRESH:
        for first_stages in (True, False):
            if kind == "i·j" and not first_stages:
                continue  # This kind gives the same matrix at every stage.
            ratios = []
            for size, count in counts.items():
                count = max(count // 8, 1) if kind.startswith("i·j") else count
                stages = fresh_matrices(kind, size)
                ratios.append(1 / measure(stages, count, first_stages=first_stages).speedup)
            name = f"{kind}, {'first stages' if first_stages else 'drawn anew at every stage'}"
            table.row(name, *(f"{ratio:.2f}" for ratio in ratios))


def run(quick: bool) -> None:
    moving_fleets(20 if quick else 1)
    unrelated_stages({30: 2} if quick else {100: 200, 300: 40, 1000: 9, 2000: 5})
