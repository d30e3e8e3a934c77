"""`Engine.push` in greedy mode, from the caller's float64 matrix to the list of pairs, penalty 1.

The peer is the faster, by its median, of SciPy's `linear_sum_assignment` and `lap.lapjv`, on the
same stage with the penalty already taken off the previous pairs. Each stage's optima must agree.
"One read" is `matrix.min()`. Each contender starts with the matrix as freshly written.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import lap
import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.fleets import FRESH, Dense, fresh_matrices, moving_matrices
from benchmarks.report import Table, duration, timed, verdict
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


def spread(seconds: np.ndarray) -> str:
    return f"{duration(np.median(seconds))} / {duration(np.percentile(seconds, 99))}"


def warm_streams(shrink: int) -> None:
    columns = [
        "Stream",
        "Ours: median / p99",
        "Peer: median / p99",
        "One read",
        "Speed-up",
        "Target",
    ]
    table = Table("Moving fleets, as matrices", columns)
    for name, workers, tasks, sigma, churn, count, target in [
        ("σ = 0.3, n = 1,000", 1000, 1000, 0.3, 0, 100, 20),
        ("σ = 0.3, n = 2,000", 2000, 2000, 0.3, 0, 40, 30),
        ("σ = 1, n = 1,000", 1000, 1000, 1, 0, 100, 6),
        ("2% of ids replaced, n = 1,000", 1000, 1000, 0.3, 0.02, 100, 10),
        ("10% more workers, n = 1,000", 1100, 1000, 0.3, 0, 50, 10),
        ("2% replaced and 10% more workers", 1100, 1000, 0.3, 0.02, 50, 10),
    ]:
        stages = moving_matrices(workers // shrink, tasks // shrink, sigma, churn)
        times = measure(stages, count // shrink)
        peer = f"{spread(times.peer)} ({times.peer_name})"
        met = verdict(f"{target}×", times.speedup >= target)
        table.row(
            name, spread(times.ours), peer, duration(times.read), f"{times.speedup:.1f}×", met
        )


def cold_streams(counts: dict[int, int]) -> None:
    sizes = [f"n = {size:,}" for size in counts]
    table = Table("No help from history: our time ÷ the peer's", ["Costs", *sizes, "Target"])
    for kind in FRESH:
        for first_stages in (True, False):
            if kind == "i·j" and not first_stages:
                continue  # the same matrix again is not fresh
            ratios = []
            for size, count in counts.items():
                count = max(count // 8, 1) if kind.startswith("i·j") else count
                stages = fresh_matrices(kind, size)
                ratios.append(1 / measure(stages, count, first_stages=first_stages).speedup)
            name = f"{kind}, {'first stages' if first_stages else 'fresh at every stage'}"
            met = verdict("at most 1.2", max(ratios) <= 1.2)
            table.row(name, *(f"{ratio:.2f}" for ratio in ratios), met)


def run(quick: bool) -> None:
    warm_streams(20 if quick else 1)
    cold_streams({30: 2} if quick else {100: 200, 300: 40, 1000: 9, 2000: 5})
