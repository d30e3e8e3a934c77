"""The streams on which the quality of modes and plans is measured.

A synthetic stream has points at unit density in a square, and all of them move: in a random walk,
in a steady drift, or as noise around fixed positions. They bounce off the walls, so the density
stays the same.
"""

import gzip
import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.report import SHARED
from streaming_mpm import Stage
from streaming_mpm.model.arrays import Floats
from streaming_mpm.model.problem import Problem
from streaming_mpm.model.settings import Settings

SPREADS = {"walk": 0.3, "drift": 0.15, "noise": 0.5}
"""For each motion, the standard deviation along an axis of a step, a velocity or the noise."""
MOTIONS = tuple(SPREADS)
SIZES = (24, 200)
PENALTIES = (0.5, 2.0, 6.0)
RECORDED = {
    "buses-to-stops": ("min", (100.0, 500.0, 2000.0)),
    "bus-pairs": ("min", (100.0, 500.0, 2000.0)),
    "office-contacts": ("max", (0.5, 2.0)),
}
"""The objective and the penalties of each recorded stream."""


class Case(NamedTuple):
    """A stream with its settings."""

    name: str
    stages: list[Stage]
    penalty: float
    objective: str = "min"

    @property
    def two_sided(self) -> bool:
        return self.stages[0].form.graph.two_sided

    def problems(self) -> list[Problem]:
        settings = Settings(self.penalty, self.objective)
        return [stage.problem(settings) for stage in self.stages]


def synthetic(
    motion: str,
    size: int,
    length: int = 50,
    seed: int = 0,
    *,
    general: bool = False,
    spread: float | None = None,
) -> list[Stage]:
    """`length` stages of `size` workers and as many tasks or, if `general`, of `size` nodes."""
    random = np.random.default_rng([seed, size, MOTIONS.index(motion)])
    shape = (length, size if general else 2 * size, 2)
    side = np.sqrt(size)
    homes = random.uniform(0, side, shape[1:])
    steps = random.normal(0, SPREADS[motion] if spread is None else spread, shape)
    if motion == "drift":
        steps[:] = steps[0]
    tracks = _bounced(homes + (steps if motion == "noise" else steps.cumsum(axis=0)), side)
    if general:
        return [Stage.from_points(nodes=range(size), points=points) for points in tracks]
    ids = {"workers": range(size), "tasks": range(size)}
    return [
        Stage.from_points(**ids, worker_points=points[:size], task_points=points[size:])
        for points in tracks
    ]


def recorded(name: str) -> list[Stage]:
    """One of the streams named in `RECORDED`."""
    with gzip.open(SHARED / "streams" / f"{name}.jsonl.gz", "rt") as lines:
        return [Stage.from_dict(json.loads(line)) for line in lines]


def synthetic_cases(
    sizes: Sequence[int] = SIZES, length: int = 50, seed: int = 0, *, general: bool = False
) -> Iterator[Case]:
    """Every motion at every size and penalty."""
    for size in sizes:
        for motion in MOTIONS:
            stages = synthetic(motion, size, length, seed, general=general)
            name = f"{motion}, {'general, ' if general else ''}n = {size}"
            yield from (Case(name, stages, penalty) for penalty in PENALTIES)


def recorded_cases() -> Iterator[Case]:
    """Every recorded stream that is at hand, at each of its penalties."""
    for name, (objective, penalties) in RECORDED.items():
        if (SHARED / "streams" / f"{name}.jsonl.gz").exists():
            stages = recorded(name)
            yield from (Case(name, stages, penalty, objective) for penalty in penalties)


def _bounced(tracks: Floats, side: float) -> Floats:
    return side - np.abs(tracks % (2 * side) - side)
