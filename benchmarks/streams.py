"""The streams on which the quality of modes and plans is measured.

A synthetic stream has points at unit density in a square, and all of them move: in a random walk,
in a steady drift, or as noise around fixed positions. They bounce off the walls, so the density
stays the same.
"""

import gzip
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from benchmarks.report import SHARED
from streaming_mpm import Stage
from streaming_mpm.model.arrays import NONE, Floats
from streaming_mpm.model.ids import Id, Ids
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
    tracks = _reflected(homes + (steps if motion == "noise" else steps.cumsum(axis=0)), side)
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


def with_forecasts(stages: Sequence[Stage], ahead: int, error: float = 0.0) -> list[Stage]:
    """Each stage with the next `ahead` as its forecast.

    With an `error`, which needs points, each point of a forecast strays from the truth in a random
    walk, drawn anew at each stage, whose steps are `error` times the size of its side's real ones.
    """
    random = np.random.default_rng(0)
    sizes = error * _step_sizes(stages) if error else None
    forecasts = (tuple(stages[k + 1 : k + 1 + ahead]) for k in range(len(stages)))
    return [
        replace(stage, forecast=true if sizes is None else _with_errors(true, sizes, random))
        for stage, true in zip(stages, forecasts, strict=True)
    ]


def _sides(stage: Stage) -> list[tuple[Ids, Floats]]:
    left, right, graph = stage.form.left, stage.form.right, stage.form.graph
    return [(left, graph.row_points), (right, graph.col_points)][: 1 + graph.two_sided]


def _step_sizes(stages: Sequence[Stage]) -> Floats:
    """For each side, the root mean square of a point's move along an axis."""
    sizes = []
    for side in zip(*map(_sides, stages), strict=True):
        steps = []
        for (old_ids, old), (ids, new) in pairwise(side):
            moves = ids.find(old_ids.values)
            steps.append(new[moves[moves != NONE]] - old[moves != NONE])
        sizes.append(np.sqrt(np.square(np.concatenate(steps)).mean()))
    return np.array(sizes)


def _with_errors(
    true: Sequence[Stage], sizes: Floats, random: np.random.Generator
) -> tuple[Stage, ...]:
    errors: list[dict[Id, Floats]] = [{} for _ in sizes]
    forecast = []
    for stage in true:
        moved = []
        for (ids, points), size, so_far in zip(_sides(stage), sizes, errors, strict=True):
            for name, step in zip(ids.values, random.normal(0, size, points.shape), strict=True):
                so_far[name] = so_far.get(name, 0) + step
            moved.append(points + np.array([so_far[name] for name in ids.values]))
        graph = replace(stage.form.graph, row_points=moved[0], col_points=moved[-1])
        forecast.append(Stage(replace(stage.form, graph=graph)))
    return tuple(forecast)


def _reflected(tracks: Floats, side: float) -> Floats:
    return side - np.abs(tracks % (2 * side) - side)
