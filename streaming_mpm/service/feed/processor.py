"""Turns a feed's waiting inputs into batches, and contains the faults that they cause.

A poison message is an input that kills the process, for instance by using up its memory. Each
attempt at a possible one is counted in the store beforehand, and after too many it is refused.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise

from streaming_mpm.dispatch.dispatcher import Dispatcher
from streaming_mpm.dispatch.lifecycle import OFFERED
from streaming_mpm.dispatch.records import Assignment
from streaming_mpm.model.errors import SettingsError, StageError
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed.batch import Batch, write
from streaming_mpm.service.feed.handler import InputHandler
from streaming_mpm.service.feed.messages import pack_messages
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import (
    DEVICE_KINDS,
    Commit,
    FencedError,
    Input,
    Kind,
    Store,
    StoreError,
)

BATCH_SECONDS = 0.02
"""A batch takes no further input after this long, so that other feeds get their turn."""
_BATCHED = {Kind.STAGE, Kind.TICK, *DEVICE_KINDS}
_poison_lock = threading.Lock()
"""Inputs that the process has died on run one at a time, so a crash is counted against one only."""


class Processor:
    """Use it from one thread at a time. Its `state` and `settings` are those of the last commit."""

    def __init__(self, feed: str, state: FeedState, store: Store, config: ServiceConfig) -> None:
        self._feed, self._store, self._config = feed, store, config
        self.state, self.settings = state, _stored_settings(feed, state, config)
        self._handler: InputHandler | None = None
        self._uncommitted: Batch | None = None
        self._attempted_seq, self._crashes = 0, 0
        """These remember the last counted attempt, so that a failed write is not counted too."""

    @property
    def needs_flush(self) -> bool:
        """Tell whether stopping now would leave a stage unanswered or state half saved."""
        handler = self._handler
        has_journal = handler is not None and handler.checkpointer.has_journal
        fleet = handler.fleet.loaded if handler else None
        has_moved = fleet is not None and fleet.log.lacks_positions
        return has_journal or has_moved or bool(self.state.buffered)

    def dispatcher(self) -> Dispatcher:
        """Return the feed's dispatcher, to be read between two batches."""
        if self.state.fleet is None:
            return Dispatcher()
        return self._loaded().fleet.load(Batch(self._feed, self.state, self.settings)).dispatcher

    def assignments(self) -> list[Assignment]:
        """Return the dispatcher's assignments or, for a feed of stages, its last pairs."""
        if self.state.needs_ticks:
            return self.dispatcher().assignments()
        engine = self._loaded().checkpointer.engine
        if engine is None or (last := engine.ledger.previous) is None:
            return []
        ends = zip(last.pairs.rows.tolist(), last.pairs.cols.tolist(), strict=True)
        return [Assignment(last.left[w], last.right[t], OFFERED, None, None) for w, t in ends]

    def process(
        self, inputs: Sequence[Input], may_be_poison: bool = False, newest: Input | None = None
    ) -> Batch:
        """Apply the first of `inputs`, and as many more as there is time for.

        Write the batch, then call `committed`. After a StoreError, start again with the same
        inputs. With `may_be_poison` the first input, which must be in the inbox, is applied alone.
        `newest` is a later stage to skip to.
        """
        with ExitStack() as locks:
            if self._uncommitted is None:
                self._loaded()
                fault = self._count_attempt(inputs[0], locks) if may_be_poison else None
                inputs = inputs[:1] if may_be_poison else inputs
                self._uncommitted = self._prepare(inputs, newest, fault)
            if may_be_poison:  # It must leave the inbox before another input can kill the process.
                write(self._store, [self._uncommitted])
            return self._uncommitted

    def committed(self, batch: Batch) -> None:
        self._uncommitted = None
        if batch.deleted:
            batch.state, batch.settings = FeedState(), FeedSettings.layered(self._config.defaults)
        self.state, self.settings = batch.state, batch.settings

    def _loaded(self) -> InputHandler:
        if self._handler is None:
            self._handler = InputHandler(self._feed, self._store, self._config)
        return self._handler

    def _count_attempt(self, item: Input, locks: ExitStack) -> StageError | None:
        """Store one more attempt at an input, and return a refusal if it has had too many."""
        if self._attempted_seq != item.seq:
            locks.enter_context(_poison_lock)
            self._crashes = self._store.attempt(self._feed, item.seq) - 1
            self._attempted_seq = item.seq
            if not self._crashes:
                locks.close()
        if self._crashes < self._config.attempts:
            return None
        return StageError(
            "crashed",
            f"the service died {self._crashes} times on this {item.kind}, so it was set aside; "
            "if it is large, give the service more memory and send it again",
        )

    def _prepare(
        self, inputs: Sequence[Input], newest: Input | None, fault: StageError | None
    ) -> Batch:
        """Build a batch. After an exception, reload the engine and refuse the input at fault."""
        handler, began = self._loaded(), time.thread_time()
        batch = Batch(self._feed, replace(self.state), self.settings)
        try:
            if newest is not None and inputs[0].seq >= batch.state.skip_before:
                handler.stages.skip_to(newest, batch)
            for item in _in_time(inputs):
                batch.inputs.append(item)
                handler.apply(item, batch, fault)
                batch.message_ends.append(len(batch.messages))
            batch.cpu_seconds += time.thread_time() - began
            batch.unwritten = self._commit_of(batch)
            return batch
        except Exception as error:
            self._handler = None
            if fault is not None or isinstance(error, StoreError | FencedError):
                raise
            if len(batch.inputs) == 1:
                log.exception("fault", feed=self._feed)
                fault = _fault(error)
        return self._prepare(batch.inputs[:-1] or inputs[:1], None, fault)

    def _commit_of(self, batch: Batch) -> Commit:
        began = time.perf_counter()
        fleet = self._loaded().fleet.save(batch)
        commit = Commit(
            self._feed,
            batch.inputs[-1].seq,
            None if batch.deleted else batch.state.pack(),
            *self._loaded().checkpointer.save(),
            batch.history,
            pack_messages(batch.messages) if batch.messages else None,
            batch.wipe,
            *fleet,
        )
        batch.store_seconds = time.perf_counter() - began
        return commit


def _stored_settings(feed: str, state: FeedState, config: ServiceConfig) -> FeedSettings:
    """A stored config that the service's new defaults contradict is used without them."""
    try:
        return FeedSettings.layered(config.defaults, state.config)
    except SettingsError as error:
        log.warning("defaults_ignored", feed=feed, error=str(error))
        return FeedSettings.layered(state.config)


def _in_time(inputs: Sequence[Input]) -> Iterator[Input]:
    """Yield the first input and, while there is time, those that can share its commit."""
    deadline = time.perf_counter() + BATCH_SECONDS
    yield inputs[0]
    for before, item in pairwise(inputs):
        if not ({before.kind, item.kind} <= _BATCHED and time.perf_counter() < deadline):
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
