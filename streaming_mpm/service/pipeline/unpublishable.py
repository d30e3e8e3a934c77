"""Recognises messages that the broker hangs up on, and writes the refusal that replaces one."""

import time
from collections import deque
from typing import NamedTuple

from streaming_mpm.formats.codec import decode, encode, refusal
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import NO_LIMITS
from streaming_mpm.protocol.topics import UNUSUAL
from streaming_mpm.service.feed.messages import Outgoing

_REMEMBER_SECONDS = 600
"""Remembering for longer costs fewer connections, and notices later that the broker is mended."""


class _Likeness(NamedTuple):
    """Describes the messages that would probably cost the connection for the same reason."""

    feed: str
    place: str
    """This is the whole leaf, or its first level if there are `characters`."""
    characters: frozenset[str]
    """These are the unusual characters of the leaf."""
    size: int
    until: float


class HangUps:
    """Finding such a message stalls all feeds for seconds, so the like of it is not tried."""

    def __init__(self) -> None:
        self._known: deque[_Likeness] = deque()

    def remember(self, feed: str, message: Outgoing) -> None:
        until, leaf = time.monotonic() + _REMEMBER_SECONDS, message.leaf
        if characters := frozenset(UNUSUAL.findall(leaf)):
            self._known.append(_Likeness(feed, leaf.partition("/")[0], characters, 0, until))
        else:
            self._known.append(_Likeness(feed, leaf, characters, len(message.payload), until))

    def check(self, feed: str, message: Outgoing) -> None:
        """Raise ValueError if the message is like one that has been remembered."""
        while self._known and self._known[0].until < time.monotonic():
            self._known.popleft()
        for known in self._known:
            place = message.leaf.partition("/")[0] if known.characters else message.leaf
            if (
                (known.feed, known.place) == (feed, place)
                and known.characters.issubset(message.leaf)
                and known.size <= len(message.payload)
            ):
                raise ValueError(_cause(known))


def _cause(known: _Likeness) -> str:
    if known.characters:
        return (
            f"the broker hangs up on such topics, with {show(''.join(sorted(known.characters)))} "
            "in them; serve with --strict-topics"
        )
    return (
        f"the broker hangs up on a message of {known.size:,} bytes there; see its log, its access "
        "rules and its limit on size, or try --strict-topics"
    )


def refusal_for(feed: str, message: Outgoing, cause: str) -> Outgoing:
    lost, encoding = decode(message.payload or b"{}", NO_LIMITS)
    if message.leaf == "matching":
        cause += "; changes_only makes matchings smaller"
    error = StageError(
        "unpublishable",
        f"the feed has moved on, but its message on {show(message.leaf)} was dropped: {cause}",
    )
    return Outgoing("error", encode(refusal(feed, lost.get("stage"), error), encoding))
