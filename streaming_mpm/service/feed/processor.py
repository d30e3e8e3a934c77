"""Turns a feed's waiting inputs into commits, whatever goes wrong on the way."""

import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack

from streaming_mpm.model.errors import StageError
from streaming_mpm.service.config import FeedSettings, ServiceConfig
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.books import Books
from streaming_mpm.service.feed.clerk import Clerk
from streaming_mpm.service.feed.messages import pack_parcel
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import (
    Commit,
    FencedError,
    Input,
    Kind,
    Parcel,
    Store,
    StoreError,
)

BATCH_SECONDS = 0.02
"""A batch takes no further input after this long, so that other feeds get their turn."""
_alone = threading.Lock()
"""So that a crash is laid at the door of the right input."""


class Processor:
    """Use it from one thread at a time."""

    def __init__(self, feed: str, books: Books, store: Store, config: ServiceConfig) -> None:
        self._feed, self._store, self._config = feed, store, config
        self.books = books
        self.settings = FeedSettings.layered(config.defaults, books.config)
        """Both as of the last commit."""
        self._clerk: Clerk | None = None
        self._uncommitted: tuple[Batch, Commit] | None = None
        self._tried = 0
        self._verdict: dict[int, StageError] = {}
        """The seq of the last suspect, and its refusal if it is to be set aside."""

    @property
    def journalled(self) -> bool:
        return self._clerk is not None and self._clerk.keeper.journalled

    def process(
        self, inputs: Sequence[Input], suspect: bool = False, newest: Input | None = None
    ) -> Batch:
        """Commit the first of `inputs`, and as many more as there is time for.

        A `suspect` first input may have killed an earlier process, and must be in the inbox.
        `newest` is a later stage to skip to. After a StoreError, call again with the same inputs.
        """
        with ExitStack() as turn:
            if self._uncommitted is None:
                self._loaded()
                faults = self._accuse(inputs[0], turn) if suspect else {}
                began = time.thread_time()
                batch = self._apply(inputs[:1] if suspect else inputs, newest, faults)
                batch.cpu_seconds = time.thread_time() - began
                self._uncommitted = batch, self._commit_of(batch)
            return self._commit(*self._uncommitted)

    def _commit(self, batch: Batch, commit: Commit) -> Batch:
        began = time.perf_counter()
        self._store.commit(commit)
        batch.store_seconds += time.perf_counter() - began
        self._uncommitted = None
        if batch.deleted:
            batch.books, batch.settings = Books(), FeedSettings.layered(self._config.defaults)
        self.books, self.settings = batch.books, batch.settings
        return batch

    def _loaded(self) -> Clerk:
        if self._clerk is None:
            self._clerk = Clerk(self._feed, self._store, self._config)
        return self._clerk

    def _accuse(self, item: Input, turn: ExitStack) -> dict[int, StageError]:
        """Record the try. After a death, keep the other suspects out until `turn` ends."""
        if self._tried == item.seq:
            return self._verdict
        turn.enter_context(_alone)
        deaths = self._store.attempt(self._feed, item.seq) - 1
        if not deaths:
            turn.close()
        self._tried, self._verdict = item.seq, {}
        if deaths >= self._config.attempts:
            self._verdict[item.seq] = StageError(
                "crashed",
                f"the service died {deaths} times on this {item.kind}, so it was set aside; "
                "if it is large, give the service more memory and send it again",
            )
        return self._verdict

    def _apply(
        self, inputs: Sequence[Input], newest: Input | None, faults: dict[int, StageError]
    ) -> Batch:
        """On a fault in this package, start over from the store and refuse the input at fault."""
        clerk, batch = self._loaded(), Batch(self._feed, self.books.copy(), self.settings)
        deadline = time.perf_counter() + BATCH_SECONDS
        for item in inputs:
            if batch.inputs and (item.kind is not Kind.STAGE or time.perf_counter() > deadline):
                break
            try:
                if newest is not None and item.seq >= batch.books.skip_before and not faults:
                    clerk.skip_to(newest, batch)
                    newest = None
                clerk.apply(item, batch, faults.get(item.seq))
            except (StoreError, FencedError):
                self._clerk = None
                raise
            except Exception as error:
                self._clerk = None
                if item.seq in faults:
                    raise
                log.exception("fault", feed=self._feed)
                return self._apply([*batch.inputs, item], None, faults | {item.seq: _fault(error)})
            batch.inputs.append(item)
            if item.kind is not Kind.STAGE:
                break
        return batch

    def _commit_of(self, batch: Batch) -> Commit:
        seq, began = batch.inputs[-1].seq, time.perf_counter()
        commit = Commit(
            self._feed,
            seq,
            None if batch.deleted else batch.books.pack(),
            *self._loaded().keeper.save(),
            batch.history,
            Parcel(self._feed, seq, pack_parcel(batch.messages)) if batch.messages else None,
            batch.wipe,
        )
        batch.store_seconds = time.perf_counter() - began
        return commit


def _fault(error: Exception) -> StageError:
    if isinstance(error, MemoryError):
        return StageError("too_large", "the service ran out of memory on this; send less")
    return StageError(
        "internal",
        f"a fault in streaming-mpm ({type(error).__name__}), not in the input; the service's log "
        "has the details",
    )
