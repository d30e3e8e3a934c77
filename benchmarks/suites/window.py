"""A whole Metric2 or Metric3 window beside one LEMON matching, and window mode beside greedy.

Speed: 1,000 nodes at unit density move by σ = 0.3 a stage, with penalty 1, given as a complete
Euclidean matrix. A window's time is that of all its pushes, reading the stages included; the figure
is the median over a feed's first three windows. LEMON's is the median of `run()` alone on those
windows' first stages, and its costs must equal ours for the same stages.

Quality: totals on the recorded streams, and how many matchings carry a guarantee.
"""

import math
from collections.abc import Iterable
from statistics import median

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks import lemon
from benchmarks.report import Table, duration, timed
from benchmarks.streams import recorded_cases
from streaming_mpm import Engine, Matching, Stage
from streaming_mpm.matching.solver import match


def run(quick: bool) -> None:
    if lemon.available():
        _speed(60 if quick else 1000)
    else:
        print(lemon.MISSING)
    _quality(3 if quick else None)


def _speed(nodes: int) -> None:
    columns = ["Method", "Window", "One LEMON matching", "Window ÷ LEMON"]
    table = Table(f"A whole window, n = {nodes:,}", columns)
    for window in (2, 3):
        rng = np.random.default_rng(window)
        points = rng.random((nodes, 2)) * math.sqrt(nodes)
        engine, ours, theirs = Engine(penalty=1, mode="window", window=window), [], []
        for _ in range(3):
            walk = points + rng.normal(0, 0.3, (window, nodes, 2)).cumsum(axis=0)
            points = walk[-1]
            messages = [{"nodes": range(nodes), "costs": cdist(here, here)} for here in walk]
            seconds, matchings = timed(_play, engine, map(Stage.from_dict, messages))
            ours.append(seconds)
            problem = Stage.from_dict(messages[0]).problem(engine.settings)
            seconds, pairs = lemon.cheapest_perfect_matching(problem.graph)
            theirs.append(seconds)
            assert math.isclose(problem.graph.at(*pairs).sum(), match(problem).costs.sum())
            assert all(matching.guarantee for matching in matchings)
        ratio = median(ours) / median(theirs)
        times = duration(median(ours)), duration(median(theirs))
        table.row(matchings[0].method, *times, f"{ratio:.2f}")


def _quality(length: int | None) -> None:
    columns = ["Stream", "Penalty", "Window", "Total ÷ greedy's", "Guaranteed", "Time a stage"]
    table = Table("Window mode on the recorded streams", columns)
    for case in recorded_cases():
        settings, stages = {"penalty": case.penalty, "objective": case.objective}, case.stages
        greedy = _play(Engine(mode="greedy", **settings), stages[:length])[-1].total
        for window in (2, 3):
            engine = Engine(mode="window", window=window, **settings)
            seconds, matchings = timed(_play, engine, stages[:length])
            guaranteed = sum(matching.guarantee is not None for matching in matchings)
            table.row(
                f"{case.name} ({case.objective})",
                f"{case.penalty:g}",
                window,
                f"{engine.total / greedy:.3f}",
                f"{guaranteed} of {len(matchings)}",
                duration(seconds / len(matchings)),
            )


def _play(engine: Engine, stages: Iterable[Stage]) -> list[Matching]:
    return [matching for stage in stages for matching in engine.push(stage)] + engine.flush()
