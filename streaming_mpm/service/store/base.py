"""What the service asks of a store, which treats all that it holds as opaque bytes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, NamedTuple

from streaming_mpm.service.config import Owns

FORMAT_VERSION = 2
"""The version covers the tables and all that is packed in them, the engine's snapshot too."""
HISTORY_LENGTH = 1000
"""A feed remembers this many answered stages, for the dashboard and for deduplication."""


class StoreError(Exception):
    """The store cannot be used just now, and nothing was written. The call may be repeated."""


class FencedError(Exception):
    """Another service has taken over the feed, so this one must stop."""


class Kind(StrEnum):
    STAGE = "stage"
    CONFIG = "config"
    COMMAND = "command"
    FLUSH = "flush"
    """This answers a part-filled window, at its timeout or when the service stops."""
    EXPIRE = "expire"
    """This deletes the feed if, when its turn comes, the feed is still idle or unused."""
    OVERSIZE = "oversize"
    """This stands for a message past the limit on bytes; the payload is "<size> <encoding>"."""
    REFUSAL = "refusal"
    """This stands for a bad report; the payload is a map of `reason` and `message`."""
    REPORT = "report"
    """The payload is a packed `Report`."""
    POSITIONS = "positions"
    """These reports only move their devices. The payload packs each with its time of receipt."""
    EVENT = "event"
    TICK = "tick"
    """The payload packs a map: `listening_since` is when devices could first be heard, and
    `republish` asks for all the workers' and tasks' topics again."""


DEVICE_KINDS = (Kind.REPORT, Kind.POSITIONS, Kind.EVENT)


class Input(NamedTuple):
    """An input is one event of a feed, whose state is a function of its inputs alone."""

    feed: str
    seq: int
    """The sequence number rises with each input of a feed, and has gaps."""
    kind: Kind
    payload: bytes
    received: float
    """The time of receipt is in seconds since 1970."""
    packet_id: int = 0
    """This is the broker's number for the delivery, or 0 if there is none."""
    redelivered: bool = False
    retained: bool = False

    @classmethod
    def from_row(cls, row: Sequence[Any]) -> "Input":
        feed, seq, kind, *plain, redelivered, retained = row
        return cls._make((feed, seq, Kind(kind), *plain, bool(redelivered), bool(retained)))


class OutboxRecord(NamedTuple):
    """Holds the messages of one commit until the broker has confirmed them."""

    feed: str
    seq: int
    body: bytes


class HistoryEntry(NamedTuple):
    """Describes one answered stage."""

    position: int
    """The position counts the feed's answered stages."""
    stage_key: bytes
    """The key is a digest of the stage's run and number. Its column is named `place`."""
    digest: bytes
    """This is a digest of the stage's message. Its column is named `content`."""
    figures: bytes


class Commit(NamedTuple):
    """Holds all the effects of a feed's inputs up to `seq`, which leave the inbox with it."""

    feed: str
    seq: int
    state: bytes | None
    """This is the packed `FeedState`. None removes the feed."""
    checkpoint: bytes | None = None
    """A checkpoint replaces the last one and empties the journal."""
    journal: Sequence[tuple[int, bytes]] = ()
    """The engine has accepted these stages since its checkpoint. Each comes with its seq."""
    history: Sequence[HistoryEntry] = ()
    messages: bytes | None = None
    """The packed messages become the body of an `OutboxRecord`."""
    wipe: bool = False
    """If this is true, the feed's checkpoint, journal and history are dropped first."""
    fleet_entry: bytes | None = None
    """This is added to the log of the feed's workers and tasks."""
    truncates_fleet: bool = False
    """If this is true, that log's earlier entries are dropped."""


class StoredFeed(NamedTuple):
    """Describes a feed as a starting service finds it."""

    name: str
    state: bytes | None = None
    """The state is None before the feed's first commit."""
    last_seq: int = 0
    """This is the seq of the newest input, committed or not."""
    waiting: int = 0
    waiting_bytes: int = 0
    """These give the number and size of the feed's inputs in the inbox."""


class Store(ABC):
    """Each method is one transaction, may be called from any thread, and may block.

    Any of them may raise StoreError. Where services share a store, a write for a feed that
    another has claimed since raises FencedError. `str` of a store is logged.
    """

    identity: str
    """The identity is random, and fixed when the store is made. It gives the MQTT client id."""
    writers = 1
    """It pays to have this many commits under way at once."""
    longest_name = 2**16
    """A feed's name may have this many bytes."""

    @abstractmethod
    def claim(self, owns: Owns) -> tuple[list[StoredFeed], list[OutboxRecord]]:
        """Take over the feeds that `owns` accepts. Return them and their outbox, by seq."""

    def confirm(self) -> None:  # noqa: B027
        """Raise FencedError if the claim no longer holds."""

    def maintain(self) -> None:  # noqa: B027
        """Do the store's housekeeping. The service calls this every few seconds."""

    @abstractmethod
    def append(self, inputs: Sequence[Input]) -> None:
        """Add to the inbox, passing over any input that its feed has committed meanwhile."""

    @abstractmethod
    def waiting(self, feed: str, until: int, count: int, size: int) -> list[Input]:
        """Read the inbox up to seq `until`: at most `count` inputs, ending past `size` bytes."""

    @abstractmethod
    def newest_stage(self, feed: str) -> Input | None:
        """Read the feed's last stage in the inbox."""

    @abstractmethod
    def attempt(self, feed: str, seq: int) -> int:
        """Count one more try at an input in the inbox, and return the count."""

    @abstractmethod
    def commit(self, *commits: Commit) -> None:
        """Apply all or none, each of another feed. Repeating a commit changes nothing."""

    @abstractmethod
    def sent(self, until: Mapping[str, int]) -> None:
        """Drop each feed's outbox records up to a seq."""

    @abstractmethod
    def engine(self, feed: str) -> tuple[bytes | None, list[bytes]]:
        """Read the feed's checkpoint, and its journal in order."""

    @abstractmethod
    def fleet(self, feed: str) -> list[bytes]:
        """Read the log of the feed's workers and tasks, in order."""

    @abstractmethod
    def history(self, feed: str) -> list[HistoryEntry]:
        """Read the last HISTORY_LENGTH answered stages, oldest first."""

    @abstractmethod
    def find_digest(self, feed: str, stage_key: bytes) -> bytes | None:
        """Return the digest of the last stage in the history that has this key."""

    @abstractmethod
    def close(self) -> None: ...
