"""How a long search is told to give up."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
Poll = Callable[[], None]
"""Called between small pieces of work. It raises to end the search, whose best so far stands."""


class StoppedError(Exception):
    """What a poll raises when time is up."""


def poll_of(stop: Callable[[], bool] | None) -> Poll:
    def poll() -> None:
        if stop is not None and stop():
            raise StoppedError

    return poll


def polled(items: Iterable[Item], poll: Poll) -> Iterator[Item]:
    for item in items:
        poll()
        yield item
