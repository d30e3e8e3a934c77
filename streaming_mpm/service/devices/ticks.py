"""Routes reports to their feed's roster, and sends each roster's stage at every tick."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from streaming_mpm.formats.codec import encode, sniff
from streaming_mpm.model.errors import StageError
from streaming_mpm.protocol.mqtt.connection import Delivery
from streaming_mpm.protocol.reports import Device, read_device, read_report
from streaming_mpm.protocol.settings import FeedSettings
from streaming_mpm.service.devices.roster import Roster
from streaming_mpm.service.pipeline.queues import FeedView
from streaming_mpm.service.service import Service

_SHORTEST_WAIT, _LONGEST_WAIT = 0.01, 0.5
"""Seconds between looks at a feed. Looking often lets a new `tick` take effect at once."""


def listen_to_devices(service: Service) -> None:
    """Call it before `service.run`."""
    service.routes["report/#"] = _Ticker(service).receive


@dataclass
class _Fleet:
    roster: Roster
    settings: FeedSettings
    """As of the last look at the feed."""
    awaited: int
    """Vertices in the last stage before a restart. The first stage waits for as many devices."""
    last_tick: float
    listening_since: float
    """Nobody counts as silent for the time before, in which they could not be heard."""


class _Ticker:
    """A feed has a fleet, and one timer, from its first good report until it has no devices."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._fleets: dict[str, _Fleet] = {}

    def receive(self, feed: str, leaf: str, delivery: Delivery) -> None:
        device, payload = None, delivery.payload
        try:
            device = read_device(leaf, self._service.config.limits)
            if payload:
                self._hear(feed, device, delivery)
            elif feed in self._fleets:
                self._fleets[feed].roster.remove(device)
        except StageError as error:
            if payload:  # An empty one may be clearing a retained mistake.
                self._service.refuse(feed, _blamed(device, error), sniff(payload))

    def _hear(self, feed: str, device: Device, delivery: Delivery) -> None:
        report, now = read_report(delivery.payload), time.monotonic()
        if delivery.retained and not report.fixed:  # The broker may have kept it for months.
            return
        fleet = self._fleets.get(feed) or self._muster(feed, now)
        fleet.roster.hear(device, report, now, fleet.settings)
        if feed not in self._fleets:
            self._fleets[feed] = fleet
            self._look_later(feed, fleet)

    def _muster(self, feed: str, now: float) -> _Fleet:
        view = self._service.open_feed(feed)
        awaited = 2 * view.books.pairs + view.books.unmatched if view.latest is None else 0
        return _Fleet(Roster(self._service.config.limits), view.settings, awaited, now, now)

    def _look_later(self, feed: str, fleet: _Fleet) -> None:
        wait = fleet.last_tick + fleet.settings.tick - time.monotonic()
        wait = min(max(wait, _SHORTEST_WAIT), _LONGEST_WAIT)
        asyncio.get_running_loop().call_later(wait, self._look, feed, fleet)

    def _look(self, feed: str, fleet: _Fleet) -> None:
        view, now = self._service.feed(feed), time.monotonic()
        if view is None or self._service.is_stopping:
            del self._fleets[feed]
            return
        self._follow_settings(view, fleet)
        tick = fleet.settings.tick
        if not self._service.subscribed.is_set():
            fleet.last_tick = fleet.listening_since = now
        elif now >= fleet.last_tick + tick:
            fleet.last_tick = now - (now - fleet.last_tick) % tick
            if self._tick(feed, fleet, now) and not fleet.roster:
                del self._fleets[feed]
                return
        self._look_later(feed, fleet)

    def _follow_settings(self, view: FeedView, fleet: _Fleet) -> None:
        if view.settings.distance != fleet.settings.distance:
            for device, error in fleet.roster.drop_unmeasurable(view.settings.distance):
                with suppress(StageError):  # The first few say enough.
                    self._service.refuse(view.name, _blamed(device, error), fleet.roster.encoding)
        fleet.settings = view.settings

    def _tick(self, feed: str, fleet: _Fleet, now: float) -> bool:
        """Whether a stage was sent."""
        if self._service.is_busy(feed):
            return False
        roster, silent_since = fleet.roster, now - fleet.settings.stale
        if fleet.listening_since <= silent_since:
            roster.drop_silent(silent_since)
        elif len(roster) < fleet.awaited:
            return False
        fleet.awaited = 0
        stage = roster.stage(fleet.settings)
        stage["time"] = datetime.now(UTC).isoformat(timespec="milliseconds")
        self._service.inject(feed, encode(stage, roster.encoding))
        return True


def _blamed(device: Device | None, error: StageError) -> StageError:
    return error if device is None else StageError(error.reason, f"the report of {device}: {error}")
