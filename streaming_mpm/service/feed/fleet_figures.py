"""What the metrics and the dashboard show of a feed's workers and tasks."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from statistics import median
from types import MappingProxyType
from typing import Any, NamedTuple

from streaming_mpm.dispatch.records import Worker
from streaming_mpm.dispatch.survey import Routing

WAIT_BUCKETS = (10.0, 30.0, 60.0, 120.0, 300.0, 600.0, 900.0, 1800.0, 3600.0, 7200.0)
"""These are the upper edges, in seconds, of the histogram of waits. Its counts are stored."""
_BELIEVABLE_SECONDS = 86_400.0
"""A report's `time` that is further than this from its arrival is taken to be on another scale."""


class FleetFigures(NamedTuple):
    """It is part of the feed's state."""

    needs_ticks: bool = False
    """This is true from a good report until a tick finds no worker and no task."""
    encoding: str = "json"
    """Answers are in MessagePack only if every device writes that."""
    tasks_notified: bool = False
    """This is true if the tasks' own topics show where they stand."""

    # These four describe the last tick.
    workers: int = 0
    tasks: Mapping[str, int] = MappingProxyType({})
    oldest_wait: float = 0.0
    position_age: float | None = None

    moves: int = 0
    dropped: int = 0
    wait_counts: Sequence[int] = (0,) * (len(WAIT_BUCKETS) + 1)
    wait_seconds: float = 0.0
    routing: Routing | None = None
    """Its `failure` and `off_map` are the last tick's, and its other figures are totals."""
    fallbacks: int = 0
    """This counts the ticks at which the router failed."""

    def with_waits(self, waits: list[float]) -> "FleetFigures":
        counts = list(self.wait_counts)
        for wait in waits:
            counts[bisect_left(WAIT_BUCKETS, wait)] += 1
        return self._replace(wait_counts=counts, wait_seconds=self.wait_seconds + sum(waits))

    def with_routing(self, tick: Routing | None) -> "FleetFigures":
        if tick is None:
            return self._replace(routing=None, fallbacks=0)
        total = self.routing or Routing()
        routing = tick._replace(
            requests=total.requests + tick.requests,
            cells=total.cells + tick.cells,
            seconds=total.seconds + tick.seconds,
        )
        return self._replace(routing=routing, fallbacks=self.fallbacks + bool(tick.failure))

    def router(self) -> dict[str, Any] | None:
        routing = self.routing
        return routing and {k: getattr(routing, k) for k in _ROUTING} | {
            "fallbacks": self.fallbacks
        }

    def for_history(self) -> dict[str, Any]:
        started = {"started": sum(self.wait_counts), "waited": self.wait_seconds}
        return {"open": self.tasks.get("open", 0), "oldest_wait": self.oldest_wait, **started}

    def snapshot(self) -> dict[str, Any]:
        stored = {key: getattr(self, key) for key in _STORED} | {"tasks": dict(self.tasks)}
        return stored | ({"router": self.router()} if self.routing else {})

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "FleetFigures":
        figures = cls(**{key: state[key] for key in _STORED})
        if (router := state.get("router")) is None:
            return figures
        routing = Routing(**{key: router[key] for key in _ROUTING})
        return figures._replace(routing=routing, fallbacks=router["fallbacks"])


_STORED = (
    *("needs_ticks", "encoding", "tasks_notified", "workers", "tasks", "oldest_wait"),
    *("position_age", "moves", "dropped", "wait_counts", "wait_seconds"),
)
_ROUTING = ("failure", "off_map", "requests", "cells", "seconds")
"""These keys are the stored format, and must stay when an attribute is renamed."""


def position_age(workers: Mapping[Any, Worker], now: float) -> float | None:
    """Return the median age of the moving workers' positions.

    A report's own `time` is used where it has one, since that also shows a delay at the broker.
    """
    times = [
        w.time if w.time and abs(w.time - w.located_at) < _BELIEVABLE_SECONDS else w.located_at
        for w in workers.values()
        if not w.fixed
    ]
    return max(now - median(times), 0.0) if times else None
