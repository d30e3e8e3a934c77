"""Turns a feed's waiting inputs into batches, whatever goes wrong on the way."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise

from streaming_mpm.model.errors import StageError
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed.batch import Batch, write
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
        self._uncommitted: Batch | None = None
        self._tried = 0
        self._verdict: StageError | None = None
        """The seq of the last suspect, and its refusal if it is to be set aside."""

    @property
    def journalled(self) -> bool:
        return self._clerk is not None and self._clerk.keeper.journalled

    def process(
        self, inputs: Sequence[Input], suspect: bool = False, newest: Input | None = None
    ) -> Batch:
        """Deal with the first of `inputs`, and as many more as there is time for.

        Write the batch, then call `committed`. After a StoreError, start again with the same
        inputs. A `suspect` first input may have killed an earlier process, and must be in the
        inbox. `newest` is a later stage to skip to.
        """
        with ExitStack() as turn:
            if self._uncommitted is None:
                self._loaded()
                fault = self._accuse(inputs[0], turn) if suspect else None
                self._uncommitted = self._prepare(inputs[:1] if suspect else inputs, newest, fault)
            if suspect:  # It is cleared before any other input can kill the process.
                write(self._store, [self._uncommitted])
            return self._uncommitted

    def committed(self, batch: Batch) -> None:
        self._uncommitted = None
        if batch.deleted:
            batch.books, batch.settings = Books(), FeedSettings.layered(self._config.defaults)
        self.books, self.settings = batch.books, batch.settings

    def _loaded(self) -> Clerk:
        if self._clerk is None:
            self._clerk = Clerk(self._feed, self._store, self._config)
        return self._clerk

    def _accuse(self, item: Input, turn: ExitStack) -> StageError | None:
        """Record the try. After a death, keep the other suspects out until `turn` ends."""
        if self._tried == item.seq:
            return self._verdict
        turn.enter_context(_alone)
        deaths = self._store.attempt(self._feed, item.seq) - 1
        if not deaths:
            turn.close()
        self._tried, self._verdict = item.seq, None
        if deaths >= self._config.attempts:
            self._verdict = StageError(
                "crashed",
                f"the service died {deaths} times on this {item.kind}, so it was set aside; "
                "if it is large, give the service more memory and send it again",
            )
        return self._verdict

    def _prepare(
        self, inputs: Sequence[Input], newest: Input | None, fault: StageError | None
    ) -> Batch:
        """On a fault in this package, start over from the store, and refuse the input at fault."""
        clerk, began = self._loaded(), time.thread_time()
        batch = Batch(self._feed, self.books.copy(), self.settings)
        try:
            if newest is not None and inputs[0].seq >= batch.books.skip_before:
                clerk.skip_to(newest, batch)
            for item in _in_time(inputs):
                batch.inputs.append(item)
                clerk.apply(item, batch, fault)
            batch.cpu_seconds = time.thread_time() - began
            batch.unwritten = self._commit_of(batch)
            return batch
        except Exception as error:
            self._clerk = None
            if fault is not None or isinstance(error, StoreError | FencedError):
                raise
            if len(batch.inputs) == 1:
                log.exception("fault", feed=self._feed)
                fault = _fault(error)
        return self._prepare(batch.inputs[:-1] or inputs[:1], None, fault)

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


def _in_time(inputs: Sequence[Input]) -> Iterator[Input]:
    """The first input and, if it is a stage, the stages after it while there is time."""
    deadline = time.perf_counter() + BATCH_SECONDS
    yield inputs[0]
    for before, item in pairwise(inputs):
        if not (before.kind is item.kind is Kind.STAGE and time.perf_counter() < deadline):
            return
        yield item


def _fault(error: Exception) -> StageError:
    if isinstance(error, MemoryError):
        return StageError("too_large", "the service ran out of memory on this; send less")
    return StageError(
        "internal",
        f"a fault in streaming-mpm ({type(error).__name__}), not in the input; the service's log "
        "has the details",
    )
