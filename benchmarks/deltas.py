"""Seeded feeds of deltas: a full stage, and then changes to a few vertices at a time.

Points are uniform at unit density. On edges each vertex has about 20: one of a planted perfect
matching, and the others to random vertices at costs uniform in 0–10, or to the nearest at their
distances. A vertex is "nudged" (its point, or each of its costs, takes a Gaussian step of σ = 0.3),
"redrawn" (a new point anywhere, or new costs), or "replaced" (redrawn, under a new id).
"""

from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from streaming_mpm import Stage
from streaming_mpm.matching.cursor import in_full

FORMS = ("random", "nearest", "points")
CHANGES = ("nudged", "redrawn", "replaced")
DEGREE, SIGMA = 20, 0.3
Message = dict[str, Any]
_POINTS = {"workers": "worker_points", "tasks": "task_points", "nodes": "points"}


def feed(
    form: str, change: str, size: int, touched: int, general: bool, seed: int = 0
) -> Iterator[Message]:
    """Yield a stage of `size` nodes, or as many a side, then deltas that change `touched`."""
    rng, name = np.random.default_rng(seed), "nodes" if general else "workers"
    sides = [name] if general else [name, "tasks"]
    world = _Points(rng, sides, size) if form == "points" else _Edges(rng, form, size, general)
    yield {**dict.fromkeys(sides, range(size)), **world.first()}
    ids = np.arange(size)
    for base in count():
        chosen, delta = rng.choice(size, touched, replace=False), {}
        if change == "replaced":
            delta["remove"] = {name: ids[chosen].tolist()}
            ids[chosen] = ids.max() + 1 + np.arange(touched)
        part = world.changed(chosen, ids, change == "nudged")
        if change == "replaced" or form == "points":
            part[name] = ids[chosen].tolist()
        yield {"base": base, "delta": delta | {"add" if delta else "change": part}}


def as_full_stages(messages: Iterable[Message]) -> Iterator[Message]:
    return (stage.to_dict() for stage in in_full(map(Stage.from_dict, messages)))


class _Points:
    def __init__(self, rng: np.random.Generator, sides: list[str], size: int) -> None:
        self.rng, self.side, self.moving = rng, np.sqrt(size), _POINTS[sides[0]]
        self.points = {_POINTS[name]: rng.uniform(0, self.side, (size, 2)) for name in sides}

    def first(self) -> Message:
        return {key: points.copy() for key, points in self.points.items()}

    def changed(self, chosen: np.ndarray, _: np.ndarray, nudged: bool) -> Message:
        points, shape = self.points[self.moving], (len(chosen), 2)
        if nudged:
            points[chosen] += self.rng.normal(0, SIGMA, shape)
        else:
            points[chosen] = self.rng.uniform(0, self.side, shape)
        return {self.moving: points[chosen]}


class _Edges:
    def __init__(self, rng: np.random.Generator, form: str, size: int, general: bool) -> None:
        self.rng, self.general = rng, general
        everyone, there = np.arange(size), rng.uniform(0, np.sqrt(size), (size, 2))
        planted = np.minimum(everyone ^ 1, size - 1) if general else everyone
        here = there[planted] + rng.normal(0, 1, (size, 2))
        if general:
            here = there = np.where(everyone[:, None] % 2, here, there)
        if form == "random":
            near = rng.integers(0, size, (size, DEGREE // (1 + general)))
        else:
            near = KDTree(there).query(here, DEGREE)[1]
        near[:, -1] = planted
        ends = np.array([everyone.repeat(near.shape[1]), near.ravel()])
        if general:
            ends = np.sort(ends[:, ends[0] != ends[1]], axis=0)
        self.rows, self.cols = np.divmod(np.unique(ends[0] * size + ends[1]), size)
        self.costs = np.linalg.norm(here[self.rows] - there[self.cols], axis=1)
        if form == "random":
            self.costs = rng.uniform(0, 10, len(self.rows))

    def first(self) -> Message:
        return {"edges": {"rows": self.rows, "columns": self.cols, "costs": self.costs.copy()}}

    def changed(self, chosen: np.ndarray, ids: np.ndarray, nudged: bool) -> Message:
        at = np.flatnonzero(np.isin(self.rows, chosen) | self.general & np.isin(self.cols, chosen))
        if nudged:
            self.costs[at] += self.rng.normal(0, SIGMA, len(at))
        else:
            self.costs[at] = self.rng.choice(self.costs, len(at))
        columns = ids[self.rows[at]], ids[self.cols[at]] if self.general else self.cols[at]
        return {"edges": list(zip(*(c.tolist() for c in (*columns, self.costs[at])), strict=True))}
