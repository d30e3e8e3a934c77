"""Read-only copies of the service's state, for the metrics, the dashboard and the cluster."""

from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

from streaming_mpm.dispatch.dispatcher import Dispatcher
from streaming_mpm.dispatch.records import Assignment
from streaming_mpm.model.limits import Limits
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.feed.batch import LastAnswer
from streaming_mpm.service.feed.messages import Outgoing
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.store.base import Store

Result = TypeVar("Result")
BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 60.0)
"""These are the upper edges, in seconds, of the service's own times. Queries depend on them."""


@dataclass
class Histogram:
    """Counts durations by bucket, and adds them up."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(BUCKETS) + 1))
    seconds: float = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.seconds += seconds

    def __add__(self, other: "Histogram") -> "Histogram":
        counts = [a + b for a, b in zip(self.counts, other.counts, strict=True)]
        return Histogram(counts, self.seconds + other.seconds)

    def copy(self) -> "Histogram":
        return Histogram(self.counts.copy(), self.seconds)


class FeedView(NamedTuple):
    """Shows a feed as of its last commit. Any thread may read it."""

    name: str
    settings: FeedSettings
    state: FeedState
    queue_depth: int
    solve_seconds: Histogram
    latency_seconds: Histogram
    latest: LastAnswer | None
    """This is None until the present process has answered a stage of the feed."""


class BrokerHealth(NamedTuple):
    """Shows how the service fares with its broker."""

    failure: str | None = None
    """This says what the broker refuses the service, if anything."""
    lag_seconds: float = 0.0
    unsent_seconds: float = 0.0
    sessions_lost: int = 0
    dropped: int = 0

    def plus(self, other: "BrokerHealth") -> "BrokerHealth":
        return BrokerHealth(
            self.failure or other.failure,
            max(self.lag_seconds, other.lag_seconds),
            max(self.unsent_seconds, other.unsent_seconds),
            self.sessions_lost + other.sessions_lost,
            self.dropped + other.dropped,
        )


class Health(NamedTuple):
    """Shows the service as a whole."""

    connected: bool
    store_failure: str | None
    stopping: bool
    backlog_bytes: int
    unsent: int
    rejected: dict[str, int]
    """This counts, by reason, the refusals that no feed records."""
    store_seconds: Histogram
    compiling: bool = False
    shards: int = 0
    shards_up: int = 0
    """Both counts of shards are 0 outside a cluster."""
    broker: BrokerHealth = BrokerHealth()
    device_messages: Mapping[tuple[str, str], int] = {}
    """This counts, by feed and outcome, the messages of devices in their own format."""

    @property
    def unready(self) -> str | None:
        """Say why the service should not be sent work, or return None if it is ready."""
        if self.stopping:
            return "stopping"
        if self.compiling:
            return "compiling the matching kernels, or loading them from the cache"
        if self.shards_up < self.shards:
            return f"{self.shards - self.shards_up} of {self.shards} shards are not running"
        failure = self.store_failure or self.broker.failure
        return failure or (None if self.connected else "not connected to the broker")


class Served(Protocol):
    """A single service and a cluster both offer this to the HTTP routes."""

    store: Store
    limits: Limits

    def health(self) -> Health: ...

    def feeds(self) -> list[FeedView]: ...

    async def feed(self, name: str) -> FeedView | None: ...

    async def inspect(self, feed: str, read: Callable[[Dispatcher], Result]) -> Result:
        """Call `read` with a feed's dispatcher between two commits. It must change nothing.

        A cluster pickles the function and its result. Raise StageError for an unknown feed, and
        StoreError if the feed's state is out of reach.
        """

    async def assignments(self, feed: str) -> list[Assignment]:
        """Return the pairs in force. It raises as `inspect` does."""

    async def write(self, feed: str, leaf: str, payload: bytes) -> list[Outgoing]:
        """Take a message as if from that topic, and return what it led to once that is stored.

        A refusal is among the messages if the feed recorded it, and is otherwise raised.
        """
