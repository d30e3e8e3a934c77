"""Streams of two-sided stages for timing the kernel. All are seeded."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist


class Fleet(NamedTuple):
    workers: np.ndarray
    tasks: np.ndarray
    worker_points: np.ndarray
    task_points: np.ndarray


class Dense(NamedTuple):
    workers: list[int] | None
    tasks: list[int] | None
    costs: np.ndarray


def moving_fleet(
    workers: int, tasks: int, sigma: float = 0.3, churn: float = 0.0, seed: int = 0
) -> Iterator[Fleet]:
    """Yield points that start uniform in a square of side √tasks, and take Gaussian steps.

    A fraction `churn` of each side leaves at each stage, and new ids join at the end of the list.
    """
    rng, side = np.random.default_rng(seed), np.sqrt(tasks)
    ids = [np.arange(workers), np.arange(tasks)]
    points = [rng.uniform(0, side, (len(members), 2)) for members in ids]
    while True:
        yield Fleet(*ids, *points)
        for k, members in enumerate(ids):
            count = round(churn * len(members))
            stay = np.sort(rng.permutation(len(members))[count:])
            ids[k] = np.append(members[stay], members.max() + 1 + np.arange(count))
            moved = points[k][stay] + rng.normal(0, sigma, (len(stay), 2))
            points[k] = np.vstack([moved, rng.uniform(0, side, (count, 2))])


def moving_matrices(workers: int, tasks: int, sigma: float, churn: float = 0.0) -> Iterator[Dense]:
    for fleet in moving_fleet(workers, tasks, sigma, churn):
        ids = (fleet.workers.tolist(), fleet.tasks.tolist()) if churn else (None, None)
        yield Dense(*ids, cdist(fleet.worker_points, fleet.task_points))


FRESH: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "Euclidean": lambda rng, n: cdist(*rng.uniform(0, np.sqrt(n), (2, n, 2))),
    "uniform": lambda rng, n: rng.uniform(0, 100, (n, n)),
    "integer 0–9": lambda rng, n: rng.integers(0, 10, (n, n)).astype(float),
    "integer 0–99": lambda rng, n: rng.integers(0, 100, (n, n)).astype(float),
    "i·j": lambda rng, n: np.outer(np.arange(1.0, n + 1), np.arange(1.0, n + 1)),
    "i·j shuffled": lambda rng, n: np.outer(rng.permutation(n) + 1.0, rng.permutation(n) + 1.0),
}


def fresh_matrices(kind: str, size: int) -> Iterator[Dense]:
    rng = np.random.default_rng(0)
    while True:
        yield Dense(None, None, FRESH[kind](rng, size))
