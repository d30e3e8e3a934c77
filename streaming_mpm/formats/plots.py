"""Charts of a feed's costs, as image files. They need the `plot` extra."""

from collections.abc import Iterable
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streaming_mpm.model.matching import Matching

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from streaming_mpm.planning.compare import Row
    from streaming_mpm.planning.simulate import Outcome


class StageCosts(NamedTuple):
    """What a chart needs of a matching, so that a long replay need not keep the pairs."""

    stage: int
    cost: float
    transition: float
    changes: int

    @classmethod
    def of(cls, matching: Matching) -> "StageCosts":
        return cls(matching.stage, matching.cost, matching.transition, matching.changes)


def costs_figure(stages: Iterable[Matching | StageCosts], maximise: bool = False) -> "Figure":
    """Matching cost and transition cost, with the changes below, stage by stage."""
    listed = list(stages)
    numbers = [stage.stage for stage in listed]
    if numbers != sorted(set(numbers)):  # A new run restarted the numbering.
        numbers = list(range(len(listed)))
    figure = _figure()
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    names = (
        ("profit", "reward for kept pairs") if maximise else ("matching cost", "transition cost")
    )
    marker = "." if len(listed) < 100 else ""
    above.plot(numbers, [stage.cost for stage in listed], label=names[0], marker=marker)
    above.plot(numbers, [stage.transition for stage in listed], label=names[1], marker=marker)
    above.set(title="Profit over time" if maximise else "Cost over time", ylabel="per stage")
    above.legend()
    below.plot(numbers, [stage.changes for stage in listed], color="C2", marker=marker)
    below.set(xlabel="stage", ylabel="changes")
    for axis in (below.xaxis, below.yaxis):
        axis.get_major_locator().set_params(integer=True)
    for axes in (above, below):
        axes.grid(alpha=0.3)
    return figure


def plot_costs(stages: Iterable[Matching | StageCosts], path: Path, maximise: bool = False) -> None:
    save(costs_figure(stages, maximise), path)


def trade_figure(rows: Iterable["Row"], maximise: bool = False) -> "Figure":
    """Matching cost against changes: a line for each mode, with a point for each penalty."""
    figure = _figure()
    axes = figure.subplots()
    lines: dict[str, list[tuple[float, int, float]]] = {}
    for row in rows:
        if row.cost is not None and row.changes is not None:
            lines.setdefault(row.mode, []).append((row.penalty, row.changes, row.cost))
    for (mode, points), marker in zip(lines.items(), cycle("*osD^vP")):
        _, changes, costs = zip(*sorted(points), strict=True)
        axes.plot(changes, costs, marker=marker, label=mode, markersize=8, alpha=0.8)
    labelled = next((points for mode, points in lines.items() if mode != "afresh"), [])
    for penalty, *point in labelled:
        text = f"penalty {penalty:,g}"
        axes.annotate(text, (point[0], point[1]), xytext=(6, 6), textcoords="offset points")
    measure = "profit" if maximise else "matching cost"
    axes.set(title=f"The trade between {measure} and changes", xlabel="changes", ylabel=measure)
    axes.grid(alpha=0.3)
    axes.margins(0.1)
    axes.legend()
    return figure


def waits_figure(outcomes: Iterable["Outcome"]) -> "Figure":
    """A line for each rule: the share of all orders started within a wait, and waits over time."""
    figure, listed = _figure(), list(outcomes)
    spread, course = figure.subplots(1, 2)
    ready = [trip.started_at - trip.wait for outcome in listed for trip in outcome.trips]
    edges = np.histogram_bin_edges(ready, 24)
    for outcome in listed:
        waits = np.array([trip.wait for trip in outcome.trips]) / 60
        shares = np.arange(1, len(waits) + 1) / max(len(waits) + outcome.unserved, 1)
        spread.step(np.sort(waits), 100 * shares, where="post", label=outcome.rule)
        times = [trip.started_at - trip.wait for trip in outcome.trips]
        sums, counts = (np.histogram(times, edges, weights=each)[0] for each in (waits, None))
        hours = ((edges[1:] + edges[:-1]) / 2 - edges[0]) / 3600
        course.plot(hours[counts > 0], sums[counts > 0] / counts[counts > 0], marker=".")
    spread.set(title="Orders started within a wait", xlabel="minutes", ylabel="% of all orders")
    course.set(title="Mean wait over time", xlabel="hours since the first order", ylabel="minutes")
    spread.legend()
    for axes in (spread, course):
        axes.grid(alpha=0.3)
    return figure


def save(figure: "Figure", path: Path) -> None:
    """With no date and no random ids, so that the same chart gives the same bytes."""
    from matplotlib import rc_context

    undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}.get(path.suffix.lower())
    with rc_context({"svg.hashsalt": "streaming-mpm"}):
        figure.savefig(path, dpi=120, metadata=undated)


def _figure() -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(9, 5.5), layout="constrained")
