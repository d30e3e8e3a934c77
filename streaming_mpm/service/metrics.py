"""Prometheus metrics. Totals are read from the feeds' books, so they carry on after a restart."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

if TYPE_CHECKING:
    from streaming_mpm.service.pipeline.queues import FeedView

BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0)


@dataclass
class Timings:
    counts: list[int] = field(default_factory=lambda: [0] * (len(BUCKETS) + 1))
    seconds: float = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.seconds += seconds

    def __add__(self, other: "Timings") -> "Timings":
        counts = [a + b for a, b in zip(self.counts, other.counts, strict=True)]
        return Timings(counts, self.seconds + other.seconds)

    def copy(self) -> "Timings":
        return Timings(self.counts.copy(), self.seconds)


class Health(NamedTuple):
    """The service as a whole."""

    connected: bool
    store_failure: str | None
    stopping: bool
    backlog_bytes: int
    unsent: int
    turned_away: dict[str, int]
    """Refusals, by reason, of messages that belong to no feed."""
    store_seconds: Timings
    shards: int = 0
    shards_up: int = 0
    """Both 0 outside a cluster."""

    @property
    def unready(self) -> str | None:
        """Why the service should not be sent work, if it should not."""
        if self.stopping:
            return "stopping"
        if self.shards_up < self.shards:
            return f"{self.shards - self.shards_up} of {self.shards} shards are not running"
        return self.store_failure or (None if self.connected else "not connected to the broker")


_Figure = tuple[str, str, Callable[["FeedView"], float | None]]
_COUNTERS: list[_Figure] = [
    ("stages", "Stages answered.", lambda f: f.books.stages),
    ("changes", "Pairs that the previous matching lacked.", lambda f: f.books.changes),
    ("transition_cost", "Sum of the answers' transition.", lambda f: f.books.transition_cost),
    ("duplicates", "Stages that came again and were not applied.", lambda f: f.books.duplicates),
    ("skipped", "Stages passed over for a newer one.", lambda f: f.books.skipped),
    ("gaps", "Jumps in the numbering of stages.", lambda f: f.books.gaps),
]
_GAUGES: list[_Figure] = [
    ("stage_cost", "Cost of the last matching.", lambda f: f.books.cost),
    ("running_matching_cost", "Sum of the matchings' costs.", lambda f: f.books.matching_cost),
    ("running_objective", "The last matching's total.", lambda f: f.books.total),
    ("running_bound", "A total that no matchings could have beaten.", lambda f: f.books.bound),
    ("pairs", "Pairs in the last matching.", lambda f: f.books.pairs),
    ("unmatched", "Vertices that the last matching left out.", lambda f: f.books.unmatched),
    ("window_fill", "Stages waiting for their window to fill.", lambda f: len(f.books.buffered)),
    ("queue_depth", "Messages taken and not yet dealt with.", lambda f: f.queue_depth),
]


def render(health: Health, feeds: Sequence["FeedView"]) -> bytes:
    """The text of /metrics."""
    return generate_latest(_Snapshot(health, feeds))


@dataclass
class _Snapshot(Collector):
    health: Health
    feeds: Sequence["FeedView"]

    def collect(self) -> Iterator[Metric]:
        yield from (self._by_feed(CounterMetricFamily, *figure) for figure in _COUNTERS)
        yield self._rejected()
        yield from (self._by_feed(GaugeMetricFamily, *figure) for figure in _GAUGES)
        solving = [([feed.name], feed.solve_seconds) for feed in self.feeds]
        yield _histogram("solve", "Time in the engine for a stage.", ["feed"], solving)
        waiting = [([feed.name], feed.latency_seconds) for feed in self.feeds]
        yield _histogram("latency", "From a stage's receipt to its answer.", ["feed"], waiting)
        yield from self._whole_service()
        yield from PROCESS_COLLECTOR.collect()

    def _by_feed(
        self,
        kind: type[CounterMetricFamily] | type[GaugeMetricFamily],
        name: str,
        meaning: str,
        read: Callable[["FeedView"], float | None],
    ) -> Metric:
        family = kind(f"mpm_{name}", meaning, labels=["feed"])
        for feed in self.feeds:
            if (value := read(feed)) is not None:
                family.add_metric([feed.name], value)
        return family

    def _rejected(self) -> Metric:
        family = CounterMetricFamily("mpm_rejected", "Messages refused.", labels=["feed", "reason"])
        by_feed = [(feed.name, feed.books.rejected) for feed in self.feeds]
        for name, counts in [*by_feed, ("", self.health.turned_away)]:
            for reason, count in counts.items():
                family.add_metric([name, reason], count)
        return family

    def _whole_service(self) -> Iterator[Metric]:
        health = self.health
        for name, meaning, value in [
            ("broker_connected", "1 while subscribed at the broker.", health.connected),
            ("store_writable", "0 while the store fails.", health.store_failure is None),
            ("feeds", "Feeds in the service.", len(self.feeds)),
            ("backlog_bytes", "Stored messages that wait for their turn.", health.backlog_bytes),
            ("unsent_messages", "Messages that the broker has yet to confirm.", health.unsent),
        ]:
            yield GaugeMetricFamily(f"mpm_{name}", meaning, value)
        if health.shards:
            yield GaugeMetricFamily("mpm_shards", "Shards of the cluster.", health.shards)
            yield GaugeMetricFamily("mpm_shards_up", "Shards that are running.", health.shards_up)
        yield _histogram(
            "store", "Time to pack and write a commit.", [], [([], health.store_seconds)]
        )


def _histogram(
    name: str, meaning: str, labels: list[str], series: Iterable[tuple[list[str], Timings]]
) -> Metric:
    family = HistogramMetricFamily(f"mpm_{name}_seconds", meaning, labels=labels)
    edges = [*map(str, BUCKETS), "+Inf"]
    for values, timings in series:
        buckets = list(zip(edges, accumulate(timings.counts), strict=True))
        family.add_metric(values, buckets, timings.seconds)
    return family
