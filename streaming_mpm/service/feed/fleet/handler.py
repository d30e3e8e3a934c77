"""Applies reports, events and ticks to a feed's dispatcher, and publishes what they change."""

import time
from datetime import UTC, datetime
from typing import Any

from streaming_mpm.dispatch.fleet import in_order
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.ids import Id
from streaming_mpm.model.matching import Matching
from streaming_mpm.protocol.reports import Device, Report, decode_small, read_event
from streaming_mpm.protocol.topics import worker_leaf
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.feed.batch import Batch
from streaming_mpm.service.feed.fleet.log import FleetLog
from streaming_mpm.service.feed.fleet.notices import Notices
from streaming_mpm.service.feed.fleet_figures import FleetFigures, position_age
from streaming_mpm.service.feed.messages import clearing_messages
from streaming_mpm.service.logs import log
from streaming_mpm.service.store.base import Input, Kind, Store
from streaming_mpm.service.store.packing import unpack

_PATIENT_TICKS = 3
"""After a restart, a feed with a `speed` waits at most this many ticks for its workers to report.
Waiting longer would use fewer old positions, and leave new tasks without offers for longer."""


class FleetHandler:
    """Call `save` at the end of each batch. After any exception it must be thrown away.

    `awaited` is the number of devices that the first tick waits for, if none were stored.
    """

    def __init__(self, batch: Batch, store: Store, config: ServiceConfig, awaited: int) -> None:
        self.log, self._router = FleetLog(), config.router
        self.dispatcher = self.log.load(store, batch.feed, config.limits)
        self.configure(batch)
        self._figures = figures = batch.state.fleet or FleetFigures()
        self._notices = Notices(batch.feed, self.dispatcher, figures.tasks_notified)
        self._changed_workers: set[Id] = set()
        self._with_topics = self._present()
        """These workers were present at the last tick, and so may have a retained message."""
        self._awaited, self._unheard = awaited, self._devices(only_moving=True)
        self._msgpack = self._devices() if figures.encoding == "msgpack" else set()
        """These devices last wrote MessagePack."""
        self._listening_since: float | None = None
        self._now = time.time()
        self._was_empty = not figures.needs_ticks

    @property
    def encoding(self) -> str:
        return self._figures.encoding

    def configure(self, batch: Batch) -> None:
        had_speed = self.dispatcher.settings.timed
        self.dispatcher.use_router(self._router if batch.settings.dispatch.timed else None)
        self.dispatcher.configure(**batch.settings.for_dispatcher())
        if had_speed != self.dispatcher.settings.timed:
            self.log.require_snapshot()  # Only a snapshot tells the next start of the speed.
            if had_speed:
                log.warning("speed_removed", feed=batch.feed, effect="costs are now distances")

    def apply(self, item: Input, batch: Batch) -> None:
        """Apply a report, gathered positions or an event."""
        self._set_clock(item)
        if item.kind is Kind.EVENT:
            self._apply_event(item.payload, batch)
        elif item.kind is Kind.REPORT:
            report = Report(*unpack(item.payload))
            if item.retained and self._is_placed(report):
                return  # The broker replays it at each connection, which would undo later changes.
            self._apply_report(report, item.received, batch)
            # Its sender is told that it is stored, even if it has only moved its device.
            self.dispatcher.schedule().fleet.unsaved[report.role].add(report.id)
        else:
            for received, report in unpack(item.payload):
                self._apply_report(Report(*report), received, batch)

    def stage(self, tick: Input, batch: Batch) -> dict[str, Any] | None:
        """Return a tick's stage message, unless devices are awaited or there is nothing to say."""
        details = unpack(tick.payload)
        self._set_clock(tick, details["listening_since"])
        if details["republish"]:
            batch.state.workers_notified = False
            self._notices.doubt_tasks()
            self._figures = self._figures._replace(tasks_notified=False)
        self._publish(batch)
        if self._is_waiting():
            return None
        dispatcher = self.dispatcher
        message = dispatcher.stage(self._now)
        self._note_routing(batch)
        was_empty, self._was_empty = self._was_empty, not len(dispatcher)
        if self._msgpack:
            self._msgpack &= self._devices()
        is_packed = bool(self._msgpack) and len(self._msgpack) == len(dispatcher)
        self._figures = self._figures._replace(
            needs_ticks=bool(dispatcher.workers or dispatcher.tasks),
            encoding="msgpack" if is_packed else "json",
        )
        if was_empty and self._was_empty:
            self._measure()
            return None
        moment = datetime.fromtimestamp(self._now, UTC)
        return message | {"time": moment.isoformat(timespec="milliseconds")}

    def assign(self, matching: Matching, batch: Batch) -> None:
        """Make the offers of a tick's matching. The batch's state must have its number."""
        self.dispatcher.assign(matching.pairs, self._now)
        self._measure()
        also = set() if batch.state.workers_notified else self._notices.busy_workers()
        if not self.dispatcher.settings.timed:  # Their offers may be from before the dispatcher's.
            also |= {worker for worker, _ in matching.removed}
        self._publish(batch, also)
        if batch.settings.worker_topics and batch.settings.expire_workers:
            before, self._with_topics = self._with_topics, self._present()
            departed = in_order(before - self._with_topics)
            batch.messages += clearing_messages(map(worker_leaf, departed))

    def clear_topics(self, batch: Batch) -> None:
        """Empty the topics that a deleted feed would leave behind."""
        batch.messages += self._notices.clear_tasks()
        if batch.state.workers_notified:
            batch.messages += clearing_messages(map(worker_leaf, in_order(self._present())))

    def reset(self) -> None:
        """Start the totals again. The workers and tasks stay."""
        old = self._figures
        self._figures = FleetFigures(old.needs_ticks, old.encoding, old.tasks_notified)

    def save(self, batch: Batch) -> tuple[bytes | None, bool]:
        """Finish the batch's messages, and return its part of the log, as `FleetLog.save` does."""
        self._publish(batch)
        return self.log.save(self.dispatcher)

    def _present(self) -> set[Id]:
        return self._notices.busy_workers() | self.dispatcher.workers.keys()

    def _set_clock(self, item: Input, listening_since: float = 0.0) -> None:
        """Take the time from an input. Silence counts only while the service is listening."""
        self._now = item.received
        if self._listening_since is None or listening_since > self._listening_since:
            self._listening_since = listening_since or item.received
            self.dispatcher.resume(self._listening_since)

    def _is_waiting(self) -> bool:
        """After a restart, give the devices time to say where they are now."""
        settings = self.dispatcher.settings
        patience = min(settings.stale, _PATIENT_TICKS * settings.tick)
        since = self._listening_since or self._now
        is_in_time = self._now < since + (patience if settings.timed else settings.stale)
        if is_in_time and (self._unheard or len(self.dispatcher) < self._awaited):
            return True
        self._awaited, self._unheard = 0, set()
        return False

    def _devices(self, only_moving: bool = False) -> set[tuple[str, Id]]:
        dispatcher = self.dispatcher
        tasks = () if only_moving and dispatcher.settings.timed else dispatcher.tasks.values()
        devices = (*dispatcher.workers.values(), *(t for t in tasks if t.ended_at is None))
        return {(d.role, d.id) for d in devices if not (only_moving and d.fixed)}

    def _is_placed(self, report: Report) -> bool:
        dispatcher = self.dispatcher
        return dispatcher.settings.timed and report.role == "task" and report.id in dispatcher.tasks

    def _apply_report(self, report: Report, now: float, batch: Batch) -> None:
        (role, name, message, encoding, is_translated), dispatcher = report, self.dispatcher
        try:
            if message is None and role == "task":
                dispatcher.remove_task(name, now)
            elif message is None:
                dispatcher.remove_worker(name, now, keep_profile=is_translated)
            elif role == "worker":
                if is_translated and name not in dispatcher.workers and not report.has_position:
                    return
                dispatcher.report_worker(name, message, now)
            else:
                known = dispatcher.tasks.get(name)
                if known and known.fixed and dispatcher.settings.timed:
                    message["fixed"] = True  # The broker still retains its first report.
                dispatcher.report_task(name, message, now)
        except StageError as error:
            batch.refuse(_about(role, name, error), None, encoding, {role: name})
            return
        if message is not None and (self._was_empty or not self._figures.needs_ticks):
            self._figures, self._was_empty = self._figures._replace(needs_ticks=True), False
        self._unheard.discard((role, name))
        (self._msgpack.add if encoding == "msgpack" else self._msgpack.discard)((role, name))
        self.log.note_position(now)

    def _apply_event(self, payload: bytes, batch: Batch) -> None:
        message, encoding = decode_small(payload)
        named = {}
        try:
            event = read_event(message)
            named = event._asdict()
            self.dispatcher.event(*event, now=self._now)
        except StageError as error:
            batch.refuse(error, None, encoding, named)
        if not self.dispatcher.settings.timed:
            self._publish(batch, set())

    def _note_routing(self, batch: Batch) -> None:
        before, routing = self._figures.routing, self.dispatcher.routing
        self._figures = self._figures.with_routing(routing)
        if routing is None:
            return
        batch.cpu_seconds += routing.seconds
        if routing.failure and routing.failure != (before and before.failure):
            effect = "trips go straight, at speed, until it answers"
            log.warning("router_failed", feed=batch.feed, error=routing.failure, effect=effect)
        elif before and before.failure and not routing.failure:
            log.info("router_recovered", feed=batch.feed)

    def _measure(self) -> None:
        dispatcher = self.dispatcher
        self._figures = self._figures._replace(
            workers=len(dispatcher.workers),
            tasks=dispatcher.counts(),
            oldest_wait=dispatcher.oldest_wait(self._now),
            position_age=position_age(dispatcher.workers, time.time()),
        )

    def _publish(self, batch: Batch, also: set[Id] | None = None) -> None:
        """Store, count and publish the dispatcher's changes, and write to the workers in `also`.

        Without a `speed`, workers hear only at ticks and events, which pass `also`.
        """
        changes, figures = self.dispatcher.take_changes(), self._figures
        timed, self._notices.now = self.dispatcher.settings.timed, max(self._now, self._notices.now)
        self.log.add(changes.record)
        for role, name, error in changes.refusals:
            batch.refuse(_about(role, name, error), None, self.encoding, {role: name})
        self._changed_workers |= changes.workers
        if timed or also is not None:
            workers, self._changed_workers = self._changed_workers, set()
            if batch.settings.worker_topics:
                workers = workers if timed else self._notices.with_other_tasks(workers)
                told = workers | (also or set())
                batch.messages += self._notices.to_workers(told, batch.state.stage, self.encoding)
        self._publish_tasks(changes.tasks, batch)
        self._figures = batch.state.fleet = figures.with_waits(changes.waits)._replace(
            moves=figures.moves + changes.moves,
            dropped=figures.dropped + changes.dropped,
            tasks_notified=batch.settings.task_topics,
        )

    def _publish_tasks(self, changed: set[Id], batch: Batch) -> None:
        notices, was_on = self._notices, self._figures.tasks_notified
        if batch.settings.task_topics:
            names = changed if was_on else changed.union(notices.live_tasks())
            batch.messages += notices.of_tasks(names, self.encoding)
        elif was_on:
            batch.messages += notices.clear_tasks()
        batch.messages += notices.clear_reports(changed)


def _about(role: str, name: Id, error: StageError) -> StageError:
    return StageError(error.reason, f"the report of {Device(role, str(name))}: {error}")
