"""Gives a feed's stages to its engine, and keeps the engine up to the feed's settings."""

import time
from dataclasses import replace
from typing import Any

from streaming_mpm.engine import Engine
from streaming_mpm.formats.codec import decode, encode, sniff
from streaming_mpm.matching.cursor import Cursor
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.stage import Stage
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed import deduplication
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.checkpointer import Checkpointer
from streaming_mpm.service.feed.fleet.loader import FleetLoader
from streaming_mpm.service.feed.state import TICK_DIGEST, BufferedStage
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import Input, Store


class StageHandler:
    """Works on the checkpointer's engine, and hands the answer to each tick to the fleet."""

    def __init__(
        self, checkpointer: Checkpointer, fleet: FleetLoader, store: Store, config: ServiceConfig
    ) -> None:
        self._checkpointer, self._fleet = checkpointer, fleet
        self._store, self._config = store, config

    @property
    def _cursor(self) -> Cursor:
        engine = self._checkpointer.engine
        return Cursor() if engine is None else engine.cursor

    def skip_to(self, newest: Input, batch: Batch) -> None:
        """Skip the stages before `newest`, if it is new, valid and not a delta."""
        try:
            message, _ = decode(newest.payload, self._config.limits)
            if batch.settings.engine is None or deduplication.is_behind(message, self._cursor):
                return
            if newest.retained or newest.redelivered or message.get("delta") is not None:
                return
            Stage.from_dict(message, self._config.limits).problem(batch.settings.engine)
        except StageError:
            return
        batch.state.skip_before = newest.seq

    def apply(self, item: Input, batch: Batch) -> None:
        """Answer, skip or refuse a stage that was sent to the feed."""
        state, message = batch.state, None
        if item.seq < state.skip_before:
            state.skipped += 1
            state.has_skipped = True
            return
        try:
            message, encoding = decode(item.payload, self._config.limits, share=True)
            if batch.settings.dispatch.timed:  # Its defaults would leave everyone unmatched.
                raise StageError(
                    "has_speed",
                    "this feed has a speed, so it makes its own stages from reports; send stages "
                    "to a feed with no speed in its config, and serve with no --speed or --router",
                )
            digest = deduplication.content_digest(message, item.payload)
            against = message, digest, self._cursor, batch, self._store
            is_stale = item.retained and deduplication.is_stale(*against)
            if is_stale or deduplication.is_duplicate(*against):
                state.duplicates += 1
                log.info("duplicate", feed=batch.feed, stage=deduplication.number_of(message))
            else:
                stage = Stage.from_dict(message, self._config.limits)
                self._solve(stage, item, digest, encoding, batch)
        except StageError as error:
            batch.refuse(error, deduplication.number_of(message), sniff(item.payload))

    def apply_tick(self, message: dict[str, Any], item: Input, encoding: str, batch: Batch) -> None:
        """Solve the stage that a tick has made, or raise StageError."""
        stage = Stage.from_dict(message, self._config.limits)
        is_small = "worker_points" in message
        journalled = item._replace(payload=encode(message, "msgpack") if is_small else b"")
        self._solve(stage, journalled, TICK_DIGEST, encoding, batch)
        if not is_small:  # The journal cannot hold its costs, and no delta will need them.
            engine = self._engine(batch)
            engine.cursor = replace(engine.cursor, base=None)
            self._checkpointer.require_checkpoint()

    def _solve(self, stage: Stage, item: Input, digest: bytes, encoding: str, batch: Batch) -> None:
        engine, state = self._engine(batch), batch.state
        before, began = engine.cursor, time.perf_counter()
        matchings = engine.push(stage)
        batch.solve_seconds.append(time.perf_counter() - began)
        self._checkpointer.journal(item, batch.solve_seconds[-1])
        after = engine.cursor
        if (missing := _gap_between(before, after)) and not state.has_skipped:
            state.gaps += 1
            log.warning("gap", feed=batch.feed, stage=after.number, missing=missing)
        state.has_skipped = self._fleet.may_await_devices = False
        key = deduplication.stage_key(after.run, after.number or 0)
        state.buffered = [*state.buffered, BufferedStage(key, digest, encoding, item.received)]
        batch.answer(matchings, engine.bound, engine.points, self._fleet.assign)

    def _engine(self, batch: Batch) -> Engine:
        """Return the engine with the feed's present settings, making it for the first stage."""
        if batch.settings.engine is None:
            raise StageError(
                "no_penalty",
                'this feed has no penalty, the price of one change; publish {"penalty": …} to '
                f"{self._config.topics.of(batch.feed, 'config')}, or serve with --penalty; "
                'a feed of orders needs only {"speed": …}',
            )
        if self._checkpointer.is_unreadable:
            raise StageError(
                "internal",
                "this feed's state could not be loaded; see the service's log, then start it "
                "again or reset the feed",
            )
        self.configure(batch)
        if self._checkpointer.engine is None:
            self._checkpointer.engine = Engine(feed=batch.feed, **batch.settings.engine.to_dict())
            self._checkpointer.require_checkpoint()
        return self._checkpointer.engine

    def configure(self, batch: Batch) -> None:
        """Bring the engine up to the feed's settings, after a new config or new defaults."""
        engine, wanted = self._checkpointer.engine, batch.settings.engine
        if engine is None or engine.settings == wanted:
            return
        self.flush(batch)
        if wanted is not None:
            engine.configure(**wanted.to_dict())
        batch.state.bound = engine.bound
        self._checkpointer.require_checkpoint()

    def flush(self, batch: Batch) -> None:
        if (engine := self._checkpointer.engine) is not None:
            batch.answer(engine.flush(), engine.bound, engine.points, self._fleet.assign)


def _gap_between(before: Cursor, after: Cursor) -> int:
    """Count the stage numbers that were left out."""
    if before.run != after.run or before.number is None or after.number is None:
        return 0
    return after.number - before.number - 1
