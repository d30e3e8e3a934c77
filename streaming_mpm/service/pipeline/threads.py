"""The threads on which the service solves and stores, so that the event loop never waits."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.logs import log
from streaming_mpm.service.pipeline.scheduler import NextWork, Scheduler
from streaming_mpm.service.store.base import Store, StoreError

Result = TypeVar("Result")
_LIGHT_FEEDS = 32
"""This many feeds may share a turn. More save commits, and wait longer for each other."""
_SLOW_FEEDS = 64
"""This many feeds may each keep a thread past their turn before the others have to wait."""
_RETRY_SECONDS = 1.0
"""A failed store is tried again this often, which is also how long its recovery goes unseen."""
_EFFECT = "messages stay unacknowledged at the broker until the store works again"


class ThreadPools:
    """Both `solve` and `store` repeat their work for as long as it raises StoreError."""

    def __init__(self, store: Store, count: int) -> None:
        self._solvers = ThreadPoolExecutor(count + store.writers + _SLOW_FEEDS, "mpm-solver")
        self._storers = ThreadPoolExecutor(2, "mpm-store")
        self._heavy = Scheduler(store, self._solvers, count, 1)
        self._light = Scheduler(store, self._solvers, store.writers, _LIGHT_FEEDS)
        self._failures: dict[object, str] = {}

    @property
    def store_failure(self) -> str | None:
        """Say why some work is waiting for the store, if any is."""
        return next(iter(self._failures.values()), None)

    async def solve(self, next_work: NextWork, is_light: bool) -> Batch:
        """Wait for a turn, call `next_work`, run the work that it returns, and write its batch.

        Light work is mostly Python, so it has one thread: more would only fight over the GIL,
        unless the store keeps them waiting. If a shared commit fails, each of its batches is tried
        again at once and alone, so that one that cannot be written holds up no other.
        """
        if is_light:
            with suppress(StoreError):
                return await self._light.submit(next_work)
        return await self._retry(lambda: self._heavy.submit(next_work))

    async def store(self, work: Callable[[], Result]) -> Result:
        """Run a call to the store on a thread of its own, where no solver can hold it up."""
        loop = asyncio.get_running_loop()
        return await self._retry(lambda: loop.run_in_executor(self._storers, work))

    async def _retry(self, start: Callable[[], Awaitable[Result]]) -> Result:
        try:
            while True:
                try:
                    return await start()
                except StoreError as error:
                    if not self._failures:
                        log.error("store_failed", error=str(error), effect=_EFFECT)
                    self._failures[start] = str(error)
                await asyncio.sleep(_RETRY_SECONDS)
        finally:
            if self._failures.pop(start, None) and not self._failures:
                log.info("store_waiting_ended")

    def close(self) -> None:
        for scheduler in (self._heavy, self._light):
            scheduler.close()
        for pool in (self._solvers, self._storers):
            pool.shutdown(wait=False, cancel_futures=True)
