"""Passes devices' reports to their feed's roster, and submits its stage at every tick."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from streaming_mpm.dispatch.roster import Device, Roster
from streaming_mpm.formats.codec import encode, sniff
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import Limits
from streaming_mpm.protocol.mqtt.connection import Delivery
from streaming_mpm.protocol.reports import read_device, read_report
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.pipeline.pipeline import Pipeline
from streaming_mpm.service.store.base import Kind

_MIN_POLL_SECONDS, _MAX_POLL_SECONDS = 0.01, 0.5
"""A feed is polled at its next tick, within these limits, so that a new `tick` soon applies."""
_MAX_QUEUED_REFUSALS = 32
"""A feed with this many inputs waiting records no more bad reports, so a flood cannot fill it."""


@dataclass
class _Fleet:
    feed: str
    roster: Roster
    settings: FeedSettings
    """These are the feed's settings as of the last poll."""
    awaited: int
    """After a restart, the first stage waits for as many devices as the last one had."""
    last_tick: float
    listening_since: float
    """No device counts as silent before this time, because it could not have been heard."""


class DeviceTicker:
    """A feed has a fleet, and one timer, from its first good report until it has no devices."""

    def __init__(self, pipeline: Pipeline, limits: Limits) -> None:
        self._pipeline, self._limits = pipeline, limits
        self._fleets: dict[str, _Fleet] = {}

    def receive(self, feed: str, leaf: str, delivery: Delivery) -> None:
        """Take a report. Raise StageError for a bad one that its feed cannot record."""
        device, payload = None, delivery.payload
        try:
            device = read_device(leaf, self._limits)
            if payload:
                self._update(feed, device, delivery)
            elif feed in self._fleets:
                self._fleets[feed].roster.remove(device)
        except StageError as error:
            if payload:  # An empty message may be clearing a retained mistake.
                self._refuse(feed, device, error, sniff(payload))

    def _update(self, feed: str, device: Device, delivery: Delivery) -> None:
        report, now = read_report(delivery.payload), time.monotonic()
        if delivery.retained and not report.fixed:  # The broker may have kept it for months.
            return
        fleet = self._fleets.get(feed) or self._new_fleet(feed, now)
        fleet.roster.update(device, report, now, fleet.settings.distance)
        if feed not in self._fleets:
            self._fleets[feed] = fleet
            self._poll_later(fleet)

    def _new_fleet(self, feed: str, now: float) -> _Fleet:
        view = self._pipeline.open_queue(feed).view()
        awaited = 2 * view.state.pairs + view.state.unmatched if view.latest is None else 0
        return _Fleet(feed, Roster(self._limits), view.settings, awaited, now, now)

    def _refuse(self, feed: str, device: Device | None, error: StageError, encoding: str) -> None:
        """Have the feed record and publish a refusal, or raise it if the feed has no room."""
        if device is not None:
            error = StageError(error.reason, f"the report of {device}: {error}")
        if self._pipeline.open_queue(feed).depth >= _MAX_QUEUED_REFUSALS:
            raise error
        payload = encode({"reason": error.reason, "message": error.message}, encoding)
        self._pipeline.submit(feed, Kind.REFUSAL, payload)

    def _poll_later(self, fleet: _Fleet) -> None:
        wait = fleet.last_tick + fleet.settings.tick - time.monotonic()
        wait = min(max(wait, _MIN_POLL_SECONDS), _MAX_POLL_SECONDS)
        asyncio.get_running_loop().call_later(wait, self._poll, fleet)

    def _poll(self, fleet: _Fleet) -> None:
        queue, now = self._pipeline.queues.get(fleet.feed), time.monotonic()
        if queue is None or self._pipeline.is_closing:
            del self._fleets[fleet.feed]
            return
        self._follow_settings(fleet, queue.processor.settings)
        tick = fleet.settings.tick
        if self._pipeline.outbox.connection is None:
            fleet.last_tick = fleet.listening_since = now
        elif now >= fleet.last_tick + tick:
            fleet.last_tick = now - (now - fleet.last_tick) % tick
            if not queue.is_busy and self._tick(fleet, now) and not fleet.roster:
                del self._fleets[fleet.feed]
                return
        self._poll_later(fleet)

    def _follow_settings(self, fleet: _Fleet, settings: FeedSettings) -> None:
        if settings.distance != fleet.settings.distance:
            for device, error in fleet.roster.drop_unmeasurable(settings.distance):
                with suppress(StageError):  # The first few refusals say enough.
                    self._refuse(fleet.feed, device, error, fleet.roster.encoding)
        fleet.settings = settings

    def _tick(self, fleet: _Fleet, now: float) -> bool:
        """Submit the fleet's stage, unless devices are still awaited. Tell whether it did."""
        roster, silent_since = fleet.roster, now - fleet.settings.stale
        if fleet.listening_since <= silent_since:
            roster.drop_silent(silent_since)
        elif len(roster) < fleet.awaited:
            return False
        fleet.awaited = 0
        stage = roster.stage(fleet.settings.distance, fleet.settings.max_distance)
        stage["time"] = datetime.now(UTC).isoformat(timespec="milliseconds")
        self._pipeline.submit(fleet.feed, Kind.STAGE, encode(stage, roster.encoding))
        return True
