"""Ticks with road times from a real OSRM, beside the best offers that its whole table allows.

The fleets are those of `tests/support/helsinki.py`. A tick's cost is that of its offers at their
true times, with the penalty of each move. SciPy finds the least from the whole table. Before the
later tick, every worker moves about 40 m. Cells are counted over all of a tick's requests.
"""

import tempfile
import time
from pathlib import Path
from statistics import mean, median

from benchmarks.report import Table, duration
from streaming_mpm import Router
from tests.support.helsinki import Helsinki
from tests.support.osrm import Osrm

LAYOUTS = {
    "On connected streets": {},
    "Anywhere, a third of trips with no route": {"connected": False},
    "Tasks around 15 depots": {"depots": 15},
}
SEEDS = range(1000, 1004)


def run(quick: bool) -> None:
    size, seeds = (100, SEEDS[:1]) if quick else (200, SEEDS)
    columns = ["Places", "Tick", "Most of the table asked", "Extra cost", "At worst", "By air"]
    title = f"{size} workers and {size} tasks in Helsinki, over {len(seeds)} fleets"
    table = Table(title, [*columns, "Requests", "Time"])
    with tempfile.TemporaryDirectory() as folder, Osrm(Path(folder)) as osrm:
        router = Router(osrm.url, timeout=60)
        for layout, kind in list(LAYOUTS.items())[: 1 if quick else None]:
            days = [_ticks(Helsinki(osrm, seed, size, size, **kind), router) for seed in seeds]
            for name, *ticks in zip(("First", "Later"), *days, strict=True):
                routings, extras, by_air, seconds = zip(*ticks, strict=True)
                table.row(
                    layout,
                    name,
                    f"{max(routing.cells for routing in routings) / size**2:.1%}",
                    *(f"{extra:.2%}" for extra in (mean(extras), max(extras))),
                    f"{mean(by_air):.0%}" if name == "First" and min(by_air) > 0 else "",
                    f"{mean(routing.requests for routing in routings):.0f}",
                    duration(median(seconds)),
                )


def _ticks(city: Helsinki, router: Router) -> list[tuple]:
    """`by_air` is 0 where straight lines make fewer offers that can be driven."""
    dispatcher, ticks = city.dispatcher(router=router), []
    straight, least = city.tick(city.dispatcher(speed=5))
    by_air = straight.cost / least.cost - 1 if straight.offers == least.offers else 0
    for tick in range(2):
        if tick:
            city.move()
        began = time.perf_counter()
        ours, best = city.tick(dispatcher)
        seconds = time.perf_counter() - began
        assert dispatcher.routing.failure is None
        assert ours.offers == best.offers == len(dispatcher.assignments()), (ours, best)
        ticks.append((dispatcher.routing, ours.cost / best.cost - 1, by_air, seconds))
    return ticks
