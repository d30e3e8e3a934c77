"""Applies each kind of input to a feed."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from streaming_mpm.engine import Engine
from streaming_mpm.formats.codec import decode, encode, sniff
from streaming_mpm.matching.cursor import Cursor
from streaming_mpm.model.errors import SettingsError, StageError, unknown
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.matching import MESSAGE_VERSION, Matching
from streaming_mpm.model.stage import Stage
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed import deduplication
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.checkpointer import Checkpointer
from streaming_mpm.service.feed.fleet.handler import FleetHandler
from streaming_mpm.service.feed.messages import INPUT_LEAVES, Outgoing, clearing_messages
from streaming_mpm.service.feed.state import TICK_DIGEST, BufferedStage, FeedState
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import DEVICE_KINDS, Input, Kind, Store, StoreError

ACTIONS = ("reset", "delete")
_SAFE_TO_READ = Limits(message_bytes=2**20, decompressed_bytes=2**20)
"""A harmful input is read only up to this size, because the harm may lie in reading it."""


class InputHandler:
    """Holds a feed's engine and fleet. After any exception, throw it away with its batch."""

    def __init__(self, feed: str, store: Store, config: ServiceConfig) -> None:
        self._store, self._config = store, config
        self.checkpointer = Checkpointer(store, feed)
        self.fleet: FleetHandler | None = None
        """It is loaded when it is first needed."""
        self._has_solved = self._drops_fleet = False

    @property
    def _cursor(self) -> Cursor:
        engine = self.checkpointer.engine
        return Cursor() if engine is None else engine.cursor

    def apply(self, item: Input, batch: Batch, fault: StageError | None = None) -> None:
        """Add the input's effects to the batch. With a `fault`, refuse it for that reason."""
        if deduplication.record_delivery(item, batch.state):
            batch.state.duplicates += item.kind is Kind.STAGE
            return
        if fault is not None:
            batch.refuse(fault, _number_of_harmful(item), _encoding_of(item))
        elif item.kind is Kind.STAGE:
            self._apply_stage(item, batch)
        elif item.kind in DEVICE_KINDS:
            self.loaded_fleet(batch).apply(item, batch)
        elif item.kind is Kind.FLUSH:
            self._flush(batch)
            self.checkpointer.require_checkpoint()
            if self.fleet is not None:
                self.fleet.log.require_snapshot()
        elif item.kind is Kind.EXPIRE:
            self._expire(item, batch)
        elif item.kind is Kind.TICK:
            self._apply_tick(item, batch)
        elif item.kind is Kind.REFUSAL:
            about, encoding = decode(item.payload)
            error = StageError(about.pop("reason"), about.pop("message"))
            batch.refuse(error, None, encoding, about)
        else:
            try:
                self._apply_other(item, batch)
            except StageError as error:
                batch.refuse(error, None, _encoding_of(item))
        if item.kind not in (Kind.FLUSH, Kind.EXPIRE):
            batch.state.active_at = item.received if batch.settings.expire_after else None

    def loaded_fleet(self, batch: Batch) -> FleetHandler:
        if self.fleet is None:
            state = batch.state  # Format 1 stored no devices, only how many the last stage had.
            awaited = 0 if state.fleet or self._has_solved else 2 * state.pairs + state.unmatched
            self.fleet = FleetHandler(batch, self._store, self._config, awaited)
        return self.fleet

    def save_fleet(self, batch: Batch) -> tuple[bytes | None, bool]:
        """End a batch, and return its commit's `fleet_entry` and `truncates_fleet`."""
        drops_fleet, self._drops_fleet = self._drops_fleet, False
        return (None, drops_fleet) if self.fleet is None else self.fleet.save(batch)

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

    def _apply_stage(self, item: Input, batch: Batch) -> None:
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
            batch.refuse(error, deduplication.number_of(message), _encoding_of(item))

    def _apply_tick(self, item: Input, batch: Batch) -> None:
        fleet = self.loaded_fleet(batch)
        try:
            if (message := fleet.stage(item, batch)) is None:
                return
            stage = Stage.from_dict(message, self._config.limits)
            is_small = "worker_points" in message
            journalled = item._replace(payload=encode(message, "msgpack") if is_small else b"")
            self._solve(stage, journalled, TICK_DIGEST, fleet.encoding, batch)
            if not is_small:  # The journal cannot hold its costs, and no delta will need them.
                engine = self._engine(batch)
                engine.cursor = engine.cursor._replace(base=None)
                self.checkpointer.require_checkpoint()
        except StageError as error:
            batch.refuse(error, None, fleet.encoding)

    def _assign(self, matching: Matching, batch: Batch) -> None:
        self.loaded_fleet(batch).assign(matching, batch)

    def _solve(self, stage: Stage, item: Input, digest: bytes, encoding: str, batch: Batch) -> None:
        engine, state = self._engine(batch), batch.state
        before, began = engine.cursor, time.perf_counter()
        matchings = engine.push(stage)
        batch.solve_seconds.append(time.perf_counter() - began)
        self.checkpointer.journal(item, batch.solve_seconds[-1])
        after = engine.cursor
        if (missing := _gap_between(before, after)) and not state.has_skipped:
            state.gaps += 1
            log.warning("gap", feed=batch.feed, stage=after.number, missing=missing)
        state.has_skipped, self._has_solved = False, True
        key = deduplication.stage_key(after.run, after.number or 0)
        state.buffered = [*state.buffered, BufferedStage(key, digest, encoding, item.received)]
        batch.answer(matchings, engine.bound, engine.points, self._assign)

    def _engine(self, batch: Batch) -> Engine:
        """Return the engine with the feed's present settings, making it for the first stage."""
        if batch.settings.engine is None:
            raise StageError(
                "no_penalty",
                'this feed has no penalty, the price of one change; publish {"penalty": …} to '
                f"{self._config.topics.of(batch.feed, 'config')}, or serve with --penalty; "
                'a feed of orders needs only {"speed": …}',
            )
        if self.checkpointer.is_unreadable:
            raise StageError(
                "internal",
                "this feed's state could not be loaded; see the service's log, then start it "
                "again or reset the feed",
            )
        self._configure(batch)
        if self.checkpointer.engine is None:
            self.checkpointer.engine = Engine(feed=batch.feed, **batch.settings.engine.to_dict())
            self.checkpointer.require_checkpoint()
        return self.checkpointer.engine

    def _configure(self, batch: Batch) -> None:
        """Bring the engine up to the feed's settings, after a new config or new defaults."""
        engine, wanted = self.checkpointer.engine, batch.settings.engine
        if engine is None or engine.settings == wanted:
            return
        self._flush(batch)
        if wanted is not None:
            engine.configure(**wanted.to_dict())
        batch.state.bound = engine.bound
        self.checkpointer.require_checkpoint()

    def _flush(self, batch: Batch) -> None:
        if (engine := self.checkpointer.engine) is not None:
            batch.answer(engine.flush(), engine.bound, engine.points, self._assign)

    def _apply_other(self, item: Input, batch: Batch) -> None:
        if item.kind is Kind.OVERSIZE:
            size = int(item.payload.split()[0])
            self._config.limits.check("message_bytes", size, "the message")
            raise StageError("too_large", f"a message of {size:,} bytes was past the limit")
        message = decode(item.payload, self._config.limits)[0] if item.payload else {}
        if item.kind is Kind.CONFIG:
            settings = FeedSettings.layered(self._config.defaults, message)
            self._check_speed_stays(settings, batch)
            batch.settings, batch.state.config = settings, dict(message)
            self._configure(batch)
            if self.fleet is not None:
                self.fleet.configure(batch)
        else:
            self._apply_command(message, _encoding_of(item), batch)

    def _check_speed_stays(self, wanted: FeedSettings, batch: Batch) -> None:
        """Refuse to stop dispatching orders, as a config that was meant to change one key would."""
        has_fleet = self.fleet is not None or batch.state.fleet is not None
        if has_fleet and batch.settings.dispatch.timed and not wanted.dispatch.timed:
            tasks = self.loaded_fleet(batch).dispatcher.tasks.values()
            if any(task.ended_at is None for task in tasks):
                raise SettingsError(
                    "this config has no speed, but the feed has tasks that have not ended. A "
                    "config replaces the last, so send all of its keys; or first end the tasks"
                )

    def _apply_command(self, message: Mapping[str, Any], encoding: str, batch: Batch) -> None:
        action, old = message.get("action"), batch.state
        if action not in ACTIONS:
            raise StageError("bad_command", unknown("action", action, ACTIONS))
        try:
            self._flush(batch)
        except Exception:  # This is the way out for a feed whose window cannot be solved.
            log.exception("window_dropped", feed=batch.feed)
        self._clear_fleet(batch, keep=action == "reset")
        engine = self.checkpointer.engine
        self.checkpointer.forget()
        notified = engine.ledger.previous if engine and old.workers_notified else None
        batch.state = FeedState(
            old.config, delivery_digests=old.delivery_digests, retained_digests=old.retained_digests
        )
        batch.history, batch.latest = [], None
        batch.wipe, batch.deleted = True, action == "delete"
        batch.messages += clearing_messages(("matching", *INPUT_LEAVES * batch.deleted), notified)
        done = {"version": MESSAGE_VERSION, "feed": batch.feed, "action": action}
        batch.messages.append(Outgoing("done", encode(done | {"id": message.get("id")}, encoding)))
        log.info(str(action), feed=batch.feed)

    def _expire(self, item: Input, batch: Batch) -> None:
        state, after = batch.state, batch.settings.expire_after
        if state.is_unused:  # It has published nothing that would need clearing.
            self._clear_fleet(batch, keep=False)
            self.checkpointer.forget()
            batch.wipe = batch.deleted = True
        elif after and not state.needs_ticks and item.received >= (state.active_at or 0) + after:
            self._apply_command({"action": "delete", "id": "expired"}, "json", batch)

    def _clear_fleet(self, batch: Batch, keep: bool) -> None:
        """A reset keeps the workers and tasks, unless they cannot be loaded."""
        if batch.state.fleet is None and self.fleet is None:
            return
        try:
            fleet = self.loaded_fleet(batch)
        except StoreError:
            raise
        except Exception:
            log.exception("fleet_dropped", feed=batch.feed)
        else:
            if keep:
                fleet.reset()
                return
            fleet.clear_topics(batch)
        self.fleet, self._drops_fleet = None, True


def _number_of_harmful(item: Input) -> int | None:
    with suppress(Exception):
        return deduplication.number_of(decode(item.payload, _SAFE_TO_READ)[0])
    return None


def _gap_between(before: Cursor, after: Cursor) -> int:
    """Count the stage numbers that were left out."""
    if before.run != after.run or before.number is None or after.number is None:
        return 0
    return after.number - before.number - 1


def _encoding_of(item: Input) -> str:
    """Return the encoding in which a refusal of the input is written."""
    if item.kind in (Kind.REPORT, Kind.POSITIONS, Kind.TICK):
        return "json"
    return item.payload.split()[1].decode() if item.kind is Kind.OVERSIZE else sniff(item.payload)
