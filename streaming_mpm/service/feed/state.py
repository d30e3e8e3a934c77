"""What the service knows of a feed, apart from its engine. It is stored at every commit."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streaming_mpm.model.totals import Totals
from streaming_mpm.service.feed.fleet_figures import FleetFigures
from streaming_mpm.service.store.packing import pack, unpack

TICK_DIGEST = b"tick"
"""The stage that a tick made has this in place of a digest."""


class BufferedStage(NamedTuple):
    """The engine has accepted this stage and not yet answered it. It is stored as a list."""

    stage_key: bytes
    digest: bytes
    """The key and the digest are those of `HistoryEntry`."""
    encoding: str
    received: float


@dataclass
class FeedState:
    """Its lists and maps are replaced and never changed, so a shallow copy is safe to share."""

    config: dict[str, Any] = field(default_factory=dict)
    """This is the feed's last config message."""
    buffered: list[BufferedStage] = field(default_factory=list)
    """These stages wait for their window to fill."""
    totals: Totals = field(default_factory=Totals)
    bound: float | None = None

    # These four describe the last answered stage.
    stage: int | None = None
    cost: float = 0.0
    pairs: int = 0
    unmatched: int = 0

    duplicates: int = 0
    skipped: int = 0
    gaps: int = 0
    rejected: dict[str, int] = field(default_factory=dict)
    """This counts the refusals by reason."""
    refusals: list[dict[str, Any]] = field(default_factory=list)
    """The last few refusals, oldest first, each have `at`, `stage`, `reason` and `message`."""

    delivery_digests: bytes = b""
    retained_digests: bytes = b""
    """`deduplication` keeps the digests of recent messages in these two, end to end."""
    skip_before: int = 0
    """With `newest_only`, stages with a lower seq are skipped."""
    has_skipped: bool = False
    """This is true if a stage was skipped since the last that the engine accepted."""
    workers_notified: bool = False
    """This is true if the workers' own topics show the last matching."""
    fleet: FleetFigures | None = None
    """This is None until the feed's first report."""
    active_at: float | None = None
    """This is when the feed's last message came. It is kept only under `expire_after`."""

    @property
    def is_unused(self) -> bool:
        """Tell whether the feed holds nothing but refusals."""
        return not (self.config or self.totals.stages or self.buffered or self.needs_ticks)

    @property
    def needs_ticks(self) -> bool:
        return self.fleet is not None and self.fleet.needs_ticks

    def pack(self) -> bytes:
        stored = {"config": self.config, "buffered": self.buffered, **self.totals.snapshot()}
        stored |= {key: getattr(self, name) for key, name in _ATTRIBUTE_OF_KEY.items()}
        if self.active_at is not None:
            stored["active_at"] = self.active_at
        return pack(stored if self.fleet is None else stored | {"fleet": self.fleet.snapshot()})

    @classmethod
    def unpack(cls, packed: bytes | None) -> "FeedState":
        """Read a stored state. None gives the state of a new feed."""
        if packed is None:
            return cls()
        stored = unpack(packed)
        buffered = [BufferedStage(*stage) for stage in stored["buffered"]]
        plain = {name: stored[key] for key, name in _ATTRIBUTE_OF_KEY.items()}
        plain["active_at"] = stored.get("active_at")
        fleet = FleetFigures.restore(stored["fleet"]) if "fleet" in stored else None
        return cls(stored["config"], buffered, Totals.restore(stored), **plain, fleet=fleet)


_ATTRIBUTE_OF_KEY = {
    "bound": "bound",
    "stage": "stage",
    "cost": "cost",
    "pairs": "pairs",
    "unmatched": "unmatched",
    "duplicates": "duplicates",
    "skipped": "skipped",
    "gaps": "gaps",
    "rejected": "rejected",
    "refusals": "refusals",
    "deliveries": "delivery_digests",
    "retained": "retained_digests",
    "skip_before": "skip_before",
    "skipping": "has_skipped",
    "workers_told": "workers_notified",
}
"""The keys on the left are the stored format, and must stay when an attribute is renamed."""
