"""The states of an input, from received to published, and the events that move it on.

    RECEIVED --queue--> QUEUED --------commit--------> COMMITTED --publish--> PUBLISHED
        |                  |                               ^
      ignore               +--spool--> SPOOLED --commit----+
        v
     IGNORED

The broker gets its acknowledgement only in a safe state, so a crash loses no input: the broker
delivers a QUEUED one again, and the store holds a SPOOLED or a COMMITTED one. Solving is not a
state, because it has no lasting effect before the commit and an input can be spooled during it.
A refused stage takes the same path as an answered one, with an error as its message.
"""

from dataclasses import dataclass
from enum import StrEnum, auto


class InputState(StrEnum):
    RECEIVED = auto()
    """The input has been read from the socket, or made by the service itself."""
    IGNORED = auto()
    """The message needs no storing: it only moves a device, or no feed here can take it."""
    QUEUED = auto()
    """The input waits in its feed's queue, or is being solved, and exists only in memory."""
    SPOOLED = auto()
    """The input waits or is being solved, and the store's inbox has a copy."""
    COMMITTED = auto()
    """The store holds the input's effects on the feed, and the messages that it led to."""
    PUBLISHED = auto()
    """The broker has confirmed those messages, so the store may drop them."""


class InputEvent(StrEnum):
    IGNORE = auto()
    """`AckTracker.ignore` fires this for a message that `Service` does not queue."""
    QUEUE = auto()
    """`FeedQueue.add` fires this."""
    SPOOL = auto()
    """`Pipeline._spool` fires this once it has written the input to the inbox."""
    COMMIT = auto()
    """`FeedQueue.committed` fires this once a solver thread has written the input's batch."""
    PUBLISH = auto()
    """`Outbox` fires this when the commit has no unconfirmed message left."""


TRANSITIONS = {
    (InputState.RECEIVED, InputEvent.IGNORE): InputState.IGNORED,
    (InputState.RECEIVED, InputEvent.QUEUE): InputState.QUEUED,
    (InputState.QUEUED, InputEvent.SPOOL): InputState.SPOOLED,
    (InputState.QUEUED, InputEvent.COMMIT): InputState.COMMITTED,
    (InputState.SPOOLED, InputEvent.COMMIT): InputState.COMMITTED,
    (InputState.COMMITTED, InputEvent.PUBLISH): InputState.PUBLISHED,
    # A commit can overtake the write to the inbox. The store then keeps no copy there.
    (InputState.COMMITTED, InputEvent.SPOOL): InputState.COMMITTED,
    (InputState.PUBLISHED, InputEvent.SPOOL): InputState.PUBLISHED,
}
_UNSAFE = frozenset({InputState.RECEIVED, InputState.QUEUED})


@dataclass(slots=True)
class Lifecycle:
    """Holds one input's state. An input that is read back from the store resumes in its state."""

    state: InputState = InputState.RECEIVED

    @property
    def is_safe(self) -> bool:
        """Tell whether the input may be acknowledged to the broker."""
        return self.state not in _UNSAFE

    def advance(self, event: InputEvent) -> InputState:
        """Return the new state. An event that the table lacks is a bug, and raises KeyError."""
        self.state = TRANSITIONS[self.state, event]
        return self.state
