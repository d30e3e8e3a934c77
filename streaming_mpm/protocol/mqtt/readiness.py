"""Waits for a socket on threads, where the event loop cannot, as by default on Windows."""

import asyncio
import select
import threading
from collections.abc import Callable
from contextlib import suppress

_POLL_SECONDS = 0.1
"""A thread notices within this time that it is no longer needed."""


class ThreadedSelector:
    """Has the event loop's four methods of the same names, for one socket."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._stops: dict[bool, threading.Event] = {}
        """The thread that waits to write is stopped by the event at True, the other at False."""

    def add_reader(self, descriptor: int, callback: Callable[[], object]) -> None:
        self._start(descriptor, callback, False)

    def add_writer(self, descriptor: int, callback: Callable[[], object]) -> None:
        self._start(descriptor, callback, True)

    def remove_reader(self, _: int) -> None:
        self._stop(False)

    def remove_writer(self, _: int) -> None:
        self._stop(True)

    def _start(self, descriptor: int, callback: Callable[[], object], writes: bool) -> None:
        if writes not in self._stops:
            stop = self._stops[writes] = threading.Event()
            arguments = descriptor, writes, callback, stop
            threading.Thread(target=self._watch, args=arguments, daemon=True).start()

    def _stop(self, writes: bool) -> None:
        if stop := self._stops.pop(writes, None):
            stop.set()

    def _watch(
        self, descriptor: int, writes: bool, callback: Callable[[], object], stop: threading.Event
    ) -> None:
        sets = [descriptor] * (not writes), [descriptor] * writes
        is_idle = threading.Event()
        is_idle.set()

        def call() -> None:
            try:
                if not stop.is_set():
                    callback()
            finally:
                is_idle.set()

        with suppress(OSError, RuntimeError):  # The socket or the event loop has been closed.
            while not (stop.is_set() or self._loop.is_closed()):
                if is_idle.wait(_POLL_SECONDS) and any(select.select(*sets, [], _POLL_SECONDS)):
                    is_idle.clear()
                    self._loop.call_soon_threadsafe(call)
