"""Cooperative cancellation of long searches."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
Poll = Callable[[], None]
"""A search calls its poll between small pieces of work. The poll raises to end the search, whose
best result so far remains valid."""


class StoppedError(Exception):
    """A poll raises this when time is up."""


def polled(items: Iterable[Item], poll: Poll) -> Iterator[Item]:
    """Yield the items, polling before each."""
    for item in items:
        poll()
        yield item
