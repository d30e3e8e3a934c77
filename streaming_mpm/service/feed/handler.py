"""Applies each kind of input to a feed."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from streaming_mpm.formats.codec import decode, encode, sniff
from streaming_mpm.model.errors import SettingsError, StageError, unknown
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.matching import MESSAGE_VERSION
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed import deduplication
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.checkpointer import Checkpointer
from streaming_mpm.service.feed.fleet.loader import FleetLoader
from streaming_mpm.service.feed.messages import INPUT_LEAVES, Outgoing, clearing_messages
from streaming_mpm.service.feed.stages import StageHandler
from streaming_mpm.service.feed.state import FeedState
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import DEVICE_KINDS, Input, Kind, Store

ACTIONS = ("reset", "delete")
_SAFE_TO_READ = Limits(message_bytes=2**20, decompressed_bytes=2**20)
"""A harmful input is read only up to this size, because the harm may lie in reading it."""


class InputHandler:
    """Holds a feed's engine and fleet. After any exception, throw it away with its batch."""

    def __init__(self, feed: str, store: Store, config: ServiceConfig) -> None:
        self._config = config
        self.checkpointer = Checkpointer(store, feed)
        self.fleet = FleetLoader(store, config)
        self.stages = StageHandler(self.checkpointer, self.fleet, store, config)

    def apply(self, item: Input, batch: Batch, fault: StageError | None = None) -> None:
        """Add the input's effects to the batch. With a `fault`, refuse it for that reason."""
        if deduplication.record_delivery(item, batch.state):
            batch.state.duplicates += item.kind is Kind.STAGE
            return
        if fault is not None:
            batch.refuse(fault, _number_of_harmful(item), _encoding_of(item))
        elif item.kind is Kind.STAGE:
            self.stages.apply(item, batch)
        elif item.kind in DEVICE_KINDS:
            self.fleet.load(batch).apply(item, batch)
        elif item.kind is Kind.FLUSH:
            self.stages.flush(batch)
            self.checkpointer.require_checkpoint()
            if self.fleet.loaded is not None:
                self.fleet.loaded.log.require_snapshot()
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

    def _apply_tick(self, item: Input, batch: Batch) -> None:
        fleet = self.fleet.load(batch)
        try:
            if (message := fleet.stage(item, batch)) is not None:
                self.stages.apply_tick(message, item, fleet.encoding, batch)
        except StageError as error:
            batch.refuse(error, None, fleet.encoding)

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
            self.stages.configure(batch)
            if self.fleet.loaded is not None:
                self.fleet.loaded.configure(batch)
        else:
            self._apply_command(message, _encoding_of(item), batch)

    def _check_speed_stays(self, wanted: FeedSettings, batch: Batch) -> None:
        """Refuse to stop dispatching orders, as a config that was meant to change one key would."""
        if self.fleet.exists(batch) and batch.settings.dispatch.timed and not wanted.dispatch.timed:
            tasks = self.fleet.load(batch).dispatcher.tasks.values()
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
            self.stages.flush(batch)
        except Exception:  # This is the way out for a feed whose window cannot be solved.
            log.exception("window_dropped", feed=batch.feed)
        self.fleet.clear(batch, keep=action == "reset")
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
            self.fleet.clear(batch, keep=False)
            self.checkpointer.forget()
            batch.wipe = batch.deleted = True
        elif after and not state.needs_ticks and item.received >= (state.active_at or 0) + after:
            self._apply_command({"action": "delete", "id": "expired"}, "json", batch)


def _number_of_harmful(item: Input) -> int | None:
    with suppress(Exception):
        return deduplication.number_of(decode(item.payload, _SAFE_TO_READ)[0])
    return None


def _encoding_of(item: Input) -> str:
    """Return the encoding in which a refusal of the input is written."""
    if item.kind in (Kind.REPORT, Kind.POSITIONS, Kind.TICK):
        return "json"
    return item.payload.split()[1].decode() if item.kind is Kind.OVERSIZE else sniff(item.payload)
