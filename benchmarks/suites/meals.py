"""The dispatcher on Grubhub's days of meal deliveries, and its ticks in large made-up cities.

Days: the published rules (`benchmarks/meals.py`) and the dispatcher's defaults, with one order a
trip. A figure is a mean over days. The defaults were chosen on the tuning days alone. The published
online method decides every 5 minutes, and bundles orders.

Ticks: CPU time of a whole `tick`, in `tests/support/city.py`. "Later" is the median of three more
ticks. SciPy gets the first tick's matrix ready made. Our second total must equal its optimum.
"""

import math
import resource
from statistics import mean, median
from unittest.mock import patch

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.meals import FOLDER, Day, Score, published
from benchmarks.report import Table, cpu_timed, duration
from streaming_mpm.dispatch import tuning
from tests.support.city import City, best_total

TUNING_DAYS = ("0o50", "0o100", "4o100", "8o100")
RULES = {
    "Nearest free, every minute": {"nearest_free": True},
    "Dispatcher, every minute": {},
    "Dispatcher, every 5 minutes": {"minutes": 5},
}
LAYOUTS = {
    "Anywhere": {},
    "At 20 depots": {"depots": 20},
    "With due times, priorities and shifts": {"deadlines": True},
}


def run(quick: bool) -> None:
    scale = 20 if quick else 1
    City(5, 5).dispatcher.tick(0)
    _large(20_000 // scale, 5_000 // scale)  # This comes first, for its figure of peak memory.
    _against_scipy(2_000 // scale)
    _shortlist(3_000 // scale)
    names = sorted(path.name for path in FOLDER.iterdir() if path.is_dir())
    half = [name for name in names if name in published()]
    full = [name for name in names if name not in half]
    _days("half-size", half[:1] if quick else half)
    if not quick:
        _days("full", full)
        _modes(full[:2])


def _days(kind: str, names: list[str]) -> None:
    columns = ["Rule", "Click to door, min", "On tuning days", "On the others", "Undelivered"]
    table = Table(f"The {len(names)} {kind} days", [*columns, "Moves an order"])
    days, figures = [Day(name) for name in names], published()

    def row(rule: str, minutes: list[float], *cells: str) -> None:
        is_tuned = np.array([name.startswith(TUNING_DAYS) for name in names])
        parts = (np.array(minutes)[chosen] for chosen in (..., is_tuned, ~is_tuned))
        table.row(rule, *(f"{part.mean():.2f}" if len(part) else "" for part in parts), *cells)

    for rule, settings in RULES.items():
        scores = [day.play(**settings) for day in days]
        for name, score in zip(names, scores, strict=True):
            if name in figures and not score.undelivered:
                assert score.click_to_door >= float(figures[name]["hindsight"]) - 0.005
        row(rule, [score.click_to_door for score in scores], *_cells(scores)[1:])
    if names[0] in figures:
        for rule, key in ("Published online", "published_online"), ("Hindsight", "hindsight"):
            row(rule, [float(figures[name][key]) for name in names], "", "")


def _modes(names: list[str]) -> None:
    columns = ["Mode", "Click to door, min", "Undelivered", "Moves an order"]
    table = Table(f"Modes, on the days {' and '.join(names)}", columns)
    for mode in "greedy", "patient":
        table.row(mode, *_cells([Day(name).play(mode=mode) for name in names]))


def _cells(scores: list[Score]) -> list[str]:
    return list(map(format, map(mean, zip(*scores, strict=True)), (".2f", ".2%", ".2f")))


def _against_scipy(size: int) -> None:
    columns = ["Tasks", "First tick", "÷ SciPy", "Later", "÷ SciPy"]
    table = Table(f"A tick with {size:,} workers and {size:,} tasks, with skills", columns)
    for layout, kind in LAYOUTS.items():
        city, ours = City(size, size, **kind), []
        for tick in range(4):
            stage = city.dispatcher.stage(city.now)
            ours.append(cpu_timed(city.dispatcher.tick, city.now)[0])
            if tick == 0:
                theirs = cpu_timed(linear_sum_assignment, np.minimum(stage["costs"], 1e9))[0]
            if tick == 1:
                answer = city.dispatcher.matching
                assert math.isclose(answer.cost + answer.transition, best_total(stage, 60))
            city.advance()
        later = median(ours[1:])
        first_cells = duration(ours[0]), f"{ours[0] / theirs:.2f}"
        table.row(layout, *first_cells, duration(later), f"{later / theirs:.2f}")


def _large(workers: int, tasks: int) -> None:
    columns = ["Tasks", "First tick", "÷ a tenth of the size", "Later", "÷ a tenth", "Peak memory"]
    table = Table(f"A tick with {workers:,} workers and {tasks:,} tasks, with skills", columns)
    with patch.object(tuning, "MOST_CELLS", 0):
        City(50, 50).dispatcher.tick(0)
    for layout, kind in LAYOUTS.items():
        cities, times = [City(workers // k, tasks // k, **kind) for k in (1, 10)], [[], []]
        for _ in range(4):
            for city, listed, wanted in zip(cities, times, (tasks, tasks // 10), strict=True):
                seconds, offers = cpu_timed(city.dispatcher.tick, city.now)
                assert len(offers) == wanted
                listed.append(seconds)
                city.advance()
        (first, *later), (small_first, *small_later) = times
        table.row(
            layout,
            *(duration(first), f"{first / small_first:.1f}"),
            *(duration(median(later)), f"{median(later) / median(small_later):.1f}"),
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MiB",
        )


def _shortlist(size: int) -> None:
    columns = [
        "Tasks",
        "Workers × tasks",
        "Offers ÷ all pairs'",
        "Mean cost of an offer",
        "With all",
    ]
    table = Table("A first tick from a shortlist, beside one from all pairs", columns)
    for layout, kind in list(LAYOUTS.items())[:2]:
        for workers, tasks in (size, size // 4), (size // 2, size // 2), (size // 4, size):
            found = []
            for most_cells in 0, tuning.MOST_CELLS:
                dispatcher = City(workers, tasks, **kind).dispatcher
                dispatcher.configure(pair_costs=True)
                with patch.object(tuning, "MOST_CELLS", most_cells):
                    dispatcher.tick(0)
                found.append(dispatcher.matching.pair_costs)
            share, costs = len(found[0]) / len(found[1]), (f"{mean(c):.1f} s" for c in found)
            table.row(layout, f"{workers:,} × {tasks:,}", f"{share:.3f}", *costs)
