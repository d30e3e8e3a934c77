"""Prometheus metrics. Totals are read from the feeds' stored state, so they survive a restart."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from prometheus_client import PROCESS_COLLECTOR, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from streaming_mpm.service.feed.fleet_figures import WAIT_BUCKETS
from streaming_mpm.service.views import BUCKETS, FeedView, Health, Histogram

_Family = type[CounterMetricFamily] | type[GaugeMetricFamily]
_Figure = tuple[str, str, Callable[[FeedView], float | None]]


def _of_fleet(name: str) -> Callable[[FeedView], float | None]:
    return lambda feed: getattr(feed.state.fleet, name, None)


def _of_router(name: str) -> Callable[[FeedView], float | None]:
    """A fleet with no router counts 0."""
    return lambda f: (f.state.fleet.router() or {}).get(name, 0) if f.state.fleet else None


def _router_up(feed: FeedView) -> float | None:
    routing = feed.state.fleet.routing if feed.state.fleet else None
    return None if routing is None else routing.failure is None


def _oldest_wait(feed: FeedView) -> float | None:
    """Without a `speed` a task may be a site, which nobody ever starts."""
    return _of_fleet("oldest_wait")(feed) if feed.settings.dispatch.timed else None


_COUNTERS: list[_Figure] = [
    ("stages", "Stages answered.", lambda f: f.state.totals.stages),
    ("changes", "Pairs that the previous matching lacked.", lambda f: f.state.totals.changes),
    (
        "transition_cost",
        "Sum of the answers' transition.",
        lambda f: f.state.totals.transition_cost,
    ),
    ("duplicates", "Stages that came again and were not applied.", lambda f: f.state.duplicates),
    ("skipped", "Stages passed over for a newer one.", lambda f: f.state.skipped),
    ("gaps", "Jumps in the numbering of stages.", lambda f: f.state.gaps),
    ("offer_moves", "Offers that a tick took from a worker.", _of_fleet("moves")),
    ("dropped_reports", "Reports that were late, or about an ended task.", _of_fleet("dropped")),
    ("router_fallbacks", "Ticks at which the router failed.", _of_router("fallbacks")),
    ("router_requests", "Requests sent to the router.", _of_router("requests")),
    ("router_cells", "Road times asked of the router.", _of_router("cells")),
    ("router_wait_seconds", "Time spent in waiting for the router.", _of_router("seconds")),
]
_GAUGES: list[_Figure] = [
    ("stage_cost", "Cost of the last matching.", lambda f: f.state.cost),
    (
        "running_matching_cost",
        "Sum of the matchings' costs.",
        lambda f: f.state.totals.matching_cost,
    ),
    ("running_objective", "The last matching's total.", lambda f: f.state.totals.total),
    ("running_bound", "A total that no matchings could have beaten.", lambda f: f.state.bound),
    ("pairs", "Pairs in the last matching.", lambda f: f.state.pairs),
    ("unmatched", "Vertices that the last matching left out.", lambda f: f.state.unmatched),
    ("window_fill", "Stages waiting for their window to fill.", lambda f: len(f.state.buffered)),
    ("queue_depth", "Messages taken and not yet dealt with.", lambda f: f.queue_depth),
    ("workers", "Workers who were present at the last tick.", _of_fleet("workers")),
    ("oldest_wait_seconds", "Longest wait of a task not yet started.", _oldest_wait),
    ("position_age_seconds", "Median age of the positions in use.", _of_fleet("position_age")),
    ("router_up", "0 if the router failed at the last tick.", _router_up),
    (
        "router_off_map",
        "Positions that are near none of the router's roads.",
        _of_router("off_map"),
    ),
]


def render(health: Health, feeds: Sequence[FeedView]) -> bytes:
    """Return the text of /metrics."""
    return generate_latest(_Snapshot(health, feeds))


@dataclass
class _Snapshot(Collector):
    health: Health
    feeds: Sequence[FeedView]

    def collect(self) -> Iterator[Metric]:
        yield from self._by_feed(CounterMetricFamily, _COUNTERS)
        yield self._rejected()
        yield self._device_messages()
        yield from self._by_feed(GaugeMetricFamily, _GAUGES)
        solving = [([feed.name], feed.solve_seconds) for feed in self.feeds]
        yield _histogram("solve", "Time in the engine for a stage.", ["feed"], solving)
        waiting = [([feed.name], feed.latency_seconds) for feed in self.feeds]
        yield _histogram("latency", "From a stage's receipt to its answer.", ["feed"], waiting)
        yield from self._tasks()
        yield from self._whole_service()
        yield from PROCESS_COLLECTOR.collect()

    def _by_feed(self, kind: _Family, figures: list[_Figure]) -> Iterator[Metric]:
        for name, meaning, read in figures:
            family = kind(f"mpm_{name}", meaning, labels=["feed"])
            for feed in self.feeds:
                if (value := read(feed)) is not None:
                    family.add_metric([feed.name], value)
            yield family

    def _tasks(self) -> Iterator[Metric]:
        fleets = [(feed.name, feed.state.fleet) for feed in self.feeds if feed.state.fleet]
        family = GaugeMetricFamily("mpm_tasks", "Tasks in each state.", labels=["feed", "state"])
        for name, fleet in fleets:
            for state, count in fleet.tasks.items():
                family.add_metric([name, state], count)
        yield family
        waits = [([name], Histogram(list(f.wait_counts), f.wait_seconds)) for name, f in fleets]
        yield _histogram("task_wait", "From ready to started.", ["feed"], waits, WAIT_BUCKETS)

    def _rejected(self) -> Metric:
        family = CounterMetricFamily("mpm_rejected", "Messages refused.", labels=["feed", "reason"])
        by_feed = [(feed.name, feed.state.rejected) for feed in self.feeds]
        for name, counts in [*by_feed, ("", self.health.rejected)]:
            for reason, count in counts.items():
                family.add_metric([name, reason], count)
        return family

    def _device_messages(self) -> Metric:
        meaning = "Messages of devices in their own format."
        family = CounterMetricFamily("mpm_device_messages", meaning, labels=["feed", "outcome"])
        for labels, count in self.health.device_messages.items():
            family.add_metric(labels, count)
        return family

    def _whole_service(self) -> Iterator[Metric]:
        health, broker = self.health, self.health.broker
        for name, meaning, value in [
            ("broker_connected", "1 while subscribed at the broker.", health.connected),
            ("broker_usable", "0 while the broker denies what is needed.", broker.failure is None),
            ("broker_lag_seconds", "The wait of a message at the broker.", broker.lag_seconds),
            ("store_writable", "0 while the store fails.", health.store_failure is None),
            ("feeds", "Feeds in the service.", len(self.feeds)),
            ("backlog_bytes", "Stored messages that wait for their turn.", health.backlog_bytes),
            ("unsent_messages", "Messages that the broker has yet to confirm.", health.unsent),
            ("unsent_age_seconds", "The wait of the oldest of those.", broker.unsent_seconds),
        ]:
            yield GaugeMetricFamily(f"mpm_{name}", meaning, value)
        for name, meaning, value in [
            ("sessions_lost", "Times that the broker had no session.", broker.sessions_lost),
            ("embedded_dropped", "Messages that a subscriber was too late for.", broker.dropped),
        ]:
            yield CounterMetricFamily(f"mpm_{name}", meaning, value)
        if health.shards:
            yield GaugeMetricFamily("mpm_shards", "Shards of the cluster.", health.shards)
            yield GaugeMetricFamily("mpm_shards_up", "Shards that are running.", health.shards_up)
        yield _histogram(
            "store", "Time to pack and write a commit.", [], [([], health.store_seconds)]
        )


def _histogram(
    name: str,
    meaning: str,
    labels: list[str],
    series: Iterable[tuple[list[str], Histogram]],
    upper_edges: Sequence[float] = BUCKETS,
) -> Metric:
    family = HistogramMetricFamily(f"mpm_{name}_seconds", meaning, labels=labels)
    edges = [*map(str, upper_edges), "+Inf"]
    for values, histogram in series:
        buckets = list(zip(edges, accumulate(histogram.counts), strict=True))
        family.add_metric(values, buckets, histogram.seconds)
    return family
