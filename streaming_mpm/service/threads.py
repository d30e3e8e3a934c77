"""The threads on which the service solves and stores, so that the event loop never waits."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import StoreError

Result = TypeVar("Result")
_SLOW_SECONDS = 0.1
_SLOW_FEEDS = 64
"""How many feeds may be slow at one time before the others have to wait."""
_RETRY_SECONDS = 1.0
_EFFECT = "messages stay unacknowledged at the broker until the store works again"


class Threads:
    """Both calls repeat their work for as long as it raises StoreError."""

    def __init__(self, count: int, light: int = 1) -> None:
        self._heavy, self._light = asyncio.Semaphore(count), asyncio.Semaphore(light)
        self._solvers = ThreadPoolExecutor(count + light + _SLOW_FEEDS, "mpm-solver")
        self._storers = ThreadPoolExecutor(2, "mpm-store")
        self._failures: dict[object, str] = {}

    @property
    def store_failure(self) -> str | None:
        """Why some work is waiting for the store, if any is."""
        return next(iter(self._failures.values()), None)

    async def solve(self, prepare: Callable[[], Callable[[], Result]], is_light: bool) -> Result:
        """Wait for a turn, call `prepare`, and run the work that it returns.

        Work that proves slow gives up its turn and carries on, so it holds up no other feed.
        Light work is mostly Python, so it shares one turn: more would only fight over the GIL,
        unless the store keeps them waiting.
        """
        turns = self._light if is_light else self._heavy
        return await self._insist(lambda: self._in_turn(turns, prepare))

    async def store(self, work: Callable[[], Result]) -> Result:
        loop = asyncio.get_running_loop()
        return await self._insist(lambda: loop.run_in_executor(self._storers, work))

    async def _in_turn(
        self, turns: asyncio.Semaphore, prepare: Callable[[], Callable[[], Result]]
    ) -> Result:
        loop, holding = asyncio.get_running_loop(), True

        def give_up_turn() -> None:
            nonlocal holding
            if holding:
                holding = False
                turns.release()

        await turns.acquire()
        timer = loop.call_later(_SLOW_SECONDS, give_up_turn)
        try:
            return await loop.run_in_executor(self._solvers, prepare())
        finally:
            timer.cancel()
            give_up_turn()

    async def _insist(self, start: Callable[[], Awaitable[Result]]) -> Result:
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
        for pool in (self._solvers, self._storers):
            pool.shutdown(wait=False, cancel_futures=True)
