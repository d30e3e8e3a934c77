"""What the service asks of a store. Its contents are opaque bytes to it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

FORMAT_VERSION = 1
"""Covers the tables and all that is packed in them, the engine's snapshot too."""
HISTORY_LENGTH = 1000
"""Answered stages that are remembered for each feed."""

Owns = Callable[[str], bool]
"""Whether a feed is this service's to run."""


class StoreError(Exception):
    """The store cannot be used just now, and nothing was written. The call may be repeated."""


class FencedError(Exception):
    """Another service has taken over the feed, so this one must stop."""


class Kind(StrEnum):
    STAGE = "stage"
    CONFIG = "config"
    COMMAND = "command"
    FLUSH = "flush"
    """Answer a part-filled window: its timeout has fired, or the service is stopping."""
    OVERSIZE = "oversize"
    """Stands for a message past the limit on bytes; the payload is "<size> <encoding>"."""
    REFUSAL = "refusal"
    """Stands for a bad report; the payload is a map of `reason` and `message`."""


class Input(NamedTuple):
    """One event in the life of a feed. A feed's state is a function of its inputs alone."""

    feed: str
    seq: int
    """Rises with each input of a feed, with gaps."""
    kind: Kind
    payload: bytes
    received: float
    """Seconds since 1970."""
    packet_id: int = 0
    """The broker's number for the delivery; 0 if there is none."""
    redelivered: bool = False
    retained: bool = False


class Parcel(NamedTuple):
    """The messages that one commit has to publish."""

    feed: str
    seq: int
    body: bytes


class Answered(NamedTuple):
    """One stage in a feed's history."""

    position: int
    """Counts the feed's answered stages."""
    place: bytes
    """A digest of the stage's run and number."""
    content: bytes
    """A digest of its message."""
    figures: bytes


class Commit(NamedTuple):
    """All the effects of a feed's inputs up to `seq`, which leave the inbox with it."""

    feed: str
    seq: int
    books: bytes | None
    """None removes the feed."""
    checkpoint: bytes | None = None
    """Replaces the last checkpoint and empties the journal."""
    journal: Sequence[tuple[int, bytes]] = ()
    """Stages that the engine has accepted since then, by their seq."""
    history: Sequence[Answered] = ()
    parcel: Parcel | None = None
    wipe: bool = False
    """First forget the feed's checkpoint, journal and history."""


class StoredFeed(NamedTuple):
    name: str
    books: bytes | None
    """None before the feed's first commit."""
    last_seq: int
    """Of its newest input, committed or not."""
    waiting: int
    waiting_bytes: int


class Store(ABC):
    """Each method is one transaction, may be called from any thread, and may block.

    Any of them may raise StoreError. Where services share a store, a write for a feed that
    another has claimed since raises FencedError. `str` of a store is logged.
    """

    identity: str
    """Random, and fixed when the store is made. The MQTT client id is made from it."""
    writers = 1
    """How many commits it pays to have under way at once."""
    longest_name = 2**16
    """Of a feed, in bytes."""

    @abstractmethod
    def claim(self, owns: Owns) -> tuple[list[StoredFeed], list[Parcel]]:
        """Take over the feeds that `owns` accepts: their state, and their unsent parcels by seq."""

    def confirm(self) -> None:  # noqa: B027
        """Raise FencedError if the claim no longer holds."""

    @abstractmethod
    def append(self, inputs: Sequence[Input]) -> None:
        """Add to the inbox, passing over any input that its feed has committed meanwhile."""

    @abstractmethod
    def waiting(self, feed: str, until: int, count: int, size: int) -> list[Input]:
        """The oldest of the inbox up to seq `until`: at most `count`, ending once past `size`."""

    @abstractmethod
    def newest_stage(self, feed: str) -> Input | None:
        """The last stage in the inbox."""

    @abstractmethod
    def attempt(self, feed: str, seq: int) -> int:
        """Count one more try at an input in the inbox, and return the count."""

    @abstractmethod
    def commit(self, *commits: Commit) -> None:
        """Apply all or none, each of another feed. Repeating a commit changes nothing."""

    @abstractmethod
    def sent(self, until: Mapping[str, int]) -> None:
        """Drop each feed's parcels up to a seq."""

    @abstractmethod
    def engine(self, feed: str) -> tuple[bytes | None, list[bytes]]:
        """The feed's checkpoint, and its journal in order."""

    @abstractmethod
    def history(self, feed: str) -> list[Answered]:
        """The last HISTORY_LENGTH answered stages, oldest first."""

    @abstractmethod
    def recall(self, feed: str, place: bytes) -> bytes | None:
        """The content of the last stage in the history that has this place."""

    @abstractmethod
    def close(self) -> None: ...
