"""What each kind of input does to a feed."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from streaming_mpm.engine import Engine
from streaming_mpm.formats.codec import decode, encode, sniff
from streaming_mpm.matching.cursor import Cursor
from streaming_mpm.model.errors import StageError, unknown
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.matching import MESSAGE_VERSION
from streaming_mpm.model.stage import Stage
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed import order, repeats
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.books import Books, Taken
from streaming_mpm.service.feed.keeper import Keeper
from streaming_mpm.service.feed.messages import Outgoing, clearing
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import Input, Kind, Store

ACTIONS = ("reset", "delete")
INPUT_LEAVES = ("stage", "config")
"""The topics that others retain, and that deleting a feed clears."""

_SAFE_TO_READ = Limits(message_bytes=2**20, decompressed_bytes=2**20)


class Clerk:
    """Holds a feed's engine. After any exception it must be thrown away, with its batch."""

    def __init__(self, feed: str, store: Store, config: ServiceConfig) -> None:
        self._store, self._config = store, config
        self.keeper = Keeper(store, feed)

    @property
    def _cursor(self) -> Cursor:
        return Cursor() if self.keeper.engine is None else self.keeper.engine.cursor

    def apply(self, item: Input, batch: Batch, fault: StageError | None = None) -> None:
        """With a `fault`, the input is refused for that reason instead."""
        if self._has_come_before(item, batch.books):
            batch.books.duplicates += item.kind is Kind.STAGE
        elif fault is not None:
            batch.refuse(fault, self._number_of(item), _encoding_of(item))
        elif item.kind is Kind.STAGE:
            self._stage(item, batch)
        elif item.kind is Kind.FLUSH:
            self._flush(batch)
            self.keeper.changed()
        else:
            try:
                self._request(item, batch)
            except StageError as error:
                batch.refuse(error, None, _encoding_of(item))

    def skip_to(self, newest: Input, batch: Batch) -> None:
        """Pass over the stages before `newest`, if it is a new one that can stand alone."""
        try:
            message, _ = decode(newest.payload, self._config.limits)
            if batch.settings.engine is None or order.is_behind(message, self._cursor):
                return
            if newest.retained or newest.redelivered or message.get("delta") is not None:
                return
            Stage.from_dict(message, self._config.limits).problem(batch.settings.engine)
        except StageError:
            return
        batch.books.skip_before = newest.seq

    def _number_of(self, item: Input) -> int | None:
        """Of an input that has done harm. If it is large, the harm may lie in reading it."""
        with suppress(Exception):
            return order.number_of(decode(item.payload, _SAFE_TO_READ)[0])
        return None

    def _has_come_before(self, item: Input, books: Books) -> bool:
        if item.packet_id:
            mark = repeats.delivery_mark(item)
            if item.redelivered and mark in books.deliveries:
                return True
            books.deliveries = repeats.with_mark(books.deliveries, mark, repeats.DELIVERIES_KEPT)
        if item.retained or item.kind is Kind.CONFIG:
            mark = repeats.payload_mark(item)
            seen = mark in books.retained
            marks = books.retained.replace(mark, b"")
            books.retained = repeats.with_mark(marks, mark, repeats.RETAINED_KEPT)
            return seen and item.retained
        return False

    def _stage(self, item: Input, batch: Batch) -> None:
        books, message = batch.books, None
        if item.seq < books.skip_before:
            books.skipped += 1
            books.skipping = True
            return
        try:
            message, encoding = decode(item.payload, self._config.limits, share=True)
            content = repeats.content_of(message, item.payload)
            against = message, content, self._cursor, batch, self._store
            if (item.retained and order.is_stale(*against)) or order.is_repeat(*against):
                books.duplicates += 1
                log.info("duplicate", feed=batch.feed, stage=order.number_of(message))
            else:
                taken = Taken(b"", content, encoding, item.received)
                self._push(Stage.from_dict(message, self._config.limits), item, taken, batch)
        except StageError as error:
            batch.refuse(error, order.number_of(message), _encoding_of(item))

    def _push(self, stage: Stage, item: Input, taken: Taken, batch: Batch) -> None:
        engine, books = self._engine(batch), batch.books
        before, began = engine.cursor, time.perf_counter()
        matchings = engine.push(stage)
        batch.solve_seconds.append(time.perf_counter() - began)
        self.keeper.accepted(item, batch.solve_seconds[-1])
        after = engine.cursor
        if (missing := order.gap_between(before, after)) and not books.skipping:
            books.gaps += 1
            log.warning("gap", feed=batch.feed, stage=after.number, missing=missing)
        books.skipping = False
        place = repeats.place_of(after.run, after.number or 0)
        books.buffered = [*books.buffered, taken._replace(place=place)]
        batch.answer(matchings, engine.bound, _points_of(engine))

    def _engine(self, batch: Batch) -> Engine:
        if batch.settings.engine is None:
            raise StageError(
                "no_penalty",
                'this feed has no penalty, the price of one change; publish {"penalty": …} to '
                f"{self._config.topics.of(batch.feed, 'config')}, or serve with --penalty",
            )
        if self.keeper.is_unreadable:
            raise StageError(
                "internal",
                "this feed's state could not be loaded; see the service's log, then start it "
                "again or reset the feed",
            )
        self._configure(batch)
        if self.keeper.engine is None:
            self.keeper.engine = Engine(feed=batch.feed, **batch.settings.engine.to_dict())
            self.keeper.changed()
        return self.keeper.engine

    def _configure(self, batch: Batch) -> None:
        """Bring the engine up to the feed's settings, after a new config or new defaults."""
        engine, wanted = self.keeper.engine, batch.settings.engine
        if engine is None or engine.settings == wanted:
            return
        self._flush(batch)
        if wanted is not None:
            engine.configure(**wanted.to_dict())
        batch.books.bound = engine.bound
        self.keeper.changed()

    def _flush(self, batch: Batch) -> None:
        if (engine := self.keeper.engine) is not None:
            batch.answer(engine.flush(), engine.bound, _points_of(engine))

    def _request(self, item: Input, batch: Batch) -> None:
        if item.kind is Kind.OVERSIZE:
            size = int(item.payload.split()[0])
            self._config.limits.check("message_bytes", size, "the message")
            raise StageError("too_large", f"a message of {size:,} bytes was past the limit")
        if item.kind is Kind.REFUSAL:
            raise StageError(**decode(item.payload)[0])
        message = decode(item.payload, self._config.limits)[0] if item.payload else {}
        if item.kind is Kind.CONFIG:
            batch.settings = FeedSettings.layered(self._config.defaults, message)
            batch.books.config = dict(message)
            self._configure(batch)
        else:
            self._command(message, _encoding_of(item), batch)

    def _command(self, message: Mapping[str, Any], encoding: str, batch: Batch) -> None:
        action, old = message.get("action"), batch.books
        if action not in ACTIONS:
            raise StageError("bad_command", unknown("action", action, ACTIONS))
        try:
            self._flush(batch)
        except Exception:  # This is the way out for a feed whose window cannot be solved.
            log.exception("window_dropped", feed=batch.feed)
        engine = self.keeper.engine
        self.keeper.forget()
        told = engine.ledger.previous if engine and old.workers_told else None
        batch.books = Books(old.config, deliveries=old.deliveries, retained=old.retained)
        batch.history, batch.latest = [], None
        batch.wipe, batch.deleted = True, action == "delete"
        batch.messages += clearing(("matching", *INPUT_LEAVES * batch.deleted), told)
        done = {"version": MESSAGE_VERSION, "feed": batch.feed, "action": action}
        batch.messages.append(Outgoing("done", encode(done | {"id": message.get("id")}, encoding)))
        log.info(str(action), feed=batch.feed)


def _encoding_of(item: Input) -> str:
    """What a refusal of the input is written in."""
    return item.payload.split()[1].decode() if item.kind is Kind.OVERSIZE else sniff(item.payload)


def _points_of(engine: Engine) -> PointGraph | None:
    """Of the last stage that was accepted, with any delta applied."""
    last = engine.cursor.base
    return last.graph if last and isinstance(last.graph, PointGraph) else None
