"""Hands the messages that an input led to back to a sender who waits for them."""

import asyncio
from collections.abc import Callable

from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.messages import Outgoing
from streaming_mpm.service.store.base import StoreError

_CHECK_SECONDS = 2.0
"""A waiting sender hears of a failing store within this long."""


class Outcomes:
    def __init__(self) -> None:
        self._awaited: dict[int, asyncio.Future[list[Outgoing]]] = {}

    async def of(self, seq: int, store_failure: Callable[[], str | None]) -> list[Outgoing]:
        """Wait for the commit of an input that has just been submitted."""
        self._awaited[seq] = asyncio.get_running_loop().create_future()
        outcome = self._awaited[seq]
        try:
            while not (await asyncio.wait([outcome], timeout=_CHECK_SECONDS))[0]:
                if failure := store_failure():
                    raise StoreError(f"{failure}; this input will be applied if the store recovers")
            return outcome.result()
        finally:
            del self._awaited[seq]

    def committed(self, batch: Batch) -> None:
        start = 0
        for item, end in zip(batch.inputs, batch.message_ends, strict=True):
            if item.seq in self._awaited:
                self._awaited[item.seq].set_result(batch.messages[start:end])
            start = end
