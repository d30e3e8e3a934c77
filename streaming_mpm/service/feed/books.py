"""What the service knows of a feed, apart from its engine. It is stored at every commit."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from streaming_mpm.service.store.packing import pack, unpack

REFUSALS_KEPT = 20


class Taken(NamedTuple):
    """A stage that the engine has accepted."""

    place: bytes
    content: bytes
    """As in `Answered`."""
    encoding: str
    received: float


@dataclass
class Books:
    """Lists and maps are replaced and never changed, so `copy` is cheap and safe to share."""

    config: dict[str, Any] = field(default_factory=dict)
    """The feed's last config message."""
    buffered: list[Taken] = field(default_factory=list)
    """The stages that wait for their window to fill."""

    stages: int = 0
    changes: int = 0
    matching_cost: float = 0.0
    transition_cost: float = 0.0
    total: float = 0.0
    bound: float | None = None

    stage: int | None = None
    cost: float = 0.0
    pairs: int = 0
    unmatched: int = 0
    """Of the last answered stage."""

    duplicates: int = 0
    skipped: int = 0
    gaps: int = 0
    rejected: dict[str, int] = field(default_factory=dict)
    refusals: list[dict[str, Any]] = field(default_factory=list)
    """The last few, oldest first: `at` (seconds since 1970), `stage`, `reason` and `message`."""

    deliveries: bytes = b""
    retained: bytes = b""
    """Marks of recent messages: see `repeats`."""
    skip_before: int = 0
    """Stages with a lower seq are passed over."""
    skipping: bool = False
    """Whether any was passed over since the last that the engine accepted."""
    workers_told: bool = False
    """Whether the workers' own topics show the last matching."""

    def copy(self) -> "Books":
        return replace(self)

    def note_refusal(self, at: float, stage: int | None, reason: str, message: str) -> None:
        self.rejected = {**self.rejected, reason: self.rejected.get(reason, 0) + 1}
        refusal = {"at": at, "stage": stage, "reason": reason, "message": message}
        self.refusals = [*self.refusals, refusal][-REFUSALS_KEPT:]

    def pack(self) -> bytes:
        return pack(vars(self))

    @classmethod
    def unpack(cls, packed: bytes | None) -> "Books":
        books = cls() if packed is None else cls(**unpack(packed))
        books.buffered = [Taken(*taken) for taken in books.buffered]
        return books
