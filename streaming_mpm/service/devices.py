"""Turns devices' reports and events into inputs, and submits each feed's ticks.

Most reports only move a device. Those are acknowledged at once and gathered into one input, which
goes in before the feed's next other one. Any other report, and every event, is an input of its own,
and so is stored before it is acknowledged. `feed/fleet/` applies them.
"""

import asyncio
import time
from dataclasses import dataclass, field
from typing import Any

from streaming_mpm.dispatch.reports import read_report
from streaming_mpm.formats.codec import encode, sniff
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import Limits
from streaming_mpm.protocol.mqtt.connection import Connection, Delivery
from streaming_mpm.protocol.reports import Device, Report, decode_small, profile_of, read_device
from streaming_mpm.service.pipeline.pipeline import Pipeline
from streaming_mpm.service.pipeline.queues import FeedQueue
from streaming_mpm.service.store.base import Kind
from streaming_mpm.service.store.packing import pack

_MIN_POLL_SECONDS, _MAX_POLL_SECONDS = 0.01, 0.5
"""A feed is polled at its next tick, within these limits, so that a new `tick` soon applies."""
_PAUSE_SECONDS = 5.0
"""A longer gap between two polls means that the process stood still, or the clock was set."""
_MAX_QUEUED_REFUSALS = 32
"""A feed with this many inputs waiting records no more bad reports, so a flood cannot fill it."""
_MAX_GATHERED = 1000
"""Positions go in once there are this many. More save commits, and make the next tick later."""


@dataclass
class _Inlet:
    """Holds what the event loop knows of one feed's devices."""

    feed: str
    last_tick: float = field(default_factory=time.monotonic)
    polled_at: float = field(default_factory=time.time)
    listening_since: float = field(default_factory=time.time)
    """No device counts as silent before this time, because it could not have been heard."""
    connection: Connection | None = None
    """The last tick was made during this connection."""
    positions: list[tuple[float, Report]] = field(default_factory=list)
    profiles: dict[Device, dict[str, Any]] = field(default_factory=dict)
    """This has what each device last said besides its position. A repeat need not be stored."""


class DeviceInputs:
    """A feed has an inlet, and one timer, for as long as it has workers or tasks.

    Each method that takes a message returns the seq of the input that it became, or None if it
    became none. A message with no `delivery` did not come from the broker. It always becomes an
    input, or else raises StageError.
    """

    def __init__(self, pipeline: Pipeline, limits: Limits) -> None:
        self._pipeline, self._limits = pipeline, limits
        self._inlets: dict[str, _Inlet] = {}

    def start(self) -> None:
        """Tick the feeds that had workers or tasks when the last process ended."""
        for name, queue in self._pipeline.queues.items():
            if queue.depth or queue.processor.state.needs_ticks:
                self._inlet(name)

    def receive(
        self, feed: str, leaf: str, payload: bytes, delivery: Delivery | None
    ) -> int | None:
        """Take a message on a report's topic. Raise StageError if its feed cannot record it."""
        device = None
        try:
            device = read_device(leaf, self._limits)
            message, encoding = decode_small(payload) if payload else (None, "json")
            return self.report(feed, Report(*device, message, encoding), delivery)
        except StageError as error:
            if device is not None:
                error = StageError(error.reason, f"the report of {device}: {error}")
            if delivery is None:
                raise error from None
            if payload:  # An empty message may be clearing a retained mistake.
                self.refuse(feed, error, sniff(payload), device)
            return None

    def report(self, feed: str, report: Report, delivery: Delivery | None) -> int | None:
        """Take a decoded report, or raise StageError if it is malformed."""
        device, message = Device(report.role, report.id), report.message
        if message is None:
            if delivery is not None and feed not in self._inlets:
                return None
            self._inlet(self._pipeline.known_queue(feed).name).profiles.pop(device, None)
            return self._submit(feed, Kind.REPORT, pack(report), delivery)
        values = read_report(device.role, message)
        if delivery is not None and delivery.retained and not values["fixed"]:
            return None  # The broker may have kept it for months.
        settings = self._pipeline.open_queue(feed).processor.settings.dispatch
        if "position" in values:
            values["position"].check(settings.distance)
        inlet, profile = self._inlet(feed), profile_of(message)
        is_sent_once = values["fixed"] or (settings.timed and device.role == "task")
        if delivery is None or is_sent_once or inlet.profiles.get(device) != profile:
            if len(inlet.profiles) > self._limits.vertices:
                inlet.profiles.clear()
            inlet.profiles.pop(device, None)
            if not is_sent_once:
                inlet.profiles[device] = profile
            return self._submit(feed, Kind.REPORT, pack(report), delivery)
        inlet.positions.append((time.time(), report))
        if len(inlet.positions) >= _MAX_GATHERED:
            self.flush(feed)
        return None

    def event(self, feed: str, payload: bytes, delivery: Delivery | None) -> int | None:
        """Take an event. One that the broker had retained has been obeyed already, or is late."""
        if delivery is not None and (delivery.retained or not payload):
            return None
        decode_small(payload, "an event")
        self._inlet(self._pipeline.known_queue(feed).name)
        return self._submit(feed, Kind.EVENT, payload, delivery)

    def flush(self, feed: str) -> None:
        """Submit the positions that a feed has gathered. Call it before any other input."""
        if (inlet := self._inlets.get(feed)) and inlet.positions:
            positions, inlet.positions = inlet.positions, []
            if feed in self._pipeline.queues:
                self._pipeline.submit(feed, Kind.POSITIONS, pack(positions))

    def _submit(self, feed: str, kind: Kind, payload: bytes, delivery: Delivery | None) -> int:
        self.flush(feed)
        return self._pipeline.submit(feed, kind, payload, delivery)

    def refuse(self, feed: str, error: StageError, encoding: str, device: Device | None) -> None:
        """Have the feed record and publish a refusal, or raise it if the feed has no room."""
        if self._pipeline.open_queue(feed).depth >= _MAX_QUEUED_REFUSALS:
            raise error
        about = {} if device is None else {device.role: device.id}
        payload = encode({"reason": error.reason, "message": error.message, **about}, encoding)
        self._pipeline.submit(feed, Kind.REFUSAL, payload)

    def _inlet(self, feed: str) -> _Inlet:
        if feed not in self._inlets:
            self._inlets[feed] = _Inlet(feed)
            self._poll_later(self._inlets[feed], self._pipeline.queues[feed])
        return self._inlets[feed]

    def _poll_later(self, inlet: _Inlet, queue: FeedQueue) -> None:
        wait = inlet.last_tick + queue.processor.settings.dispatch.tick - time.monotonic()
        wait = min(max(wait, _MIN_POLL_SECONDS), _MAX_POLL_SECONDS)
        asyncio.get_running_loop().call_later(wait, self._poll, inlet)

    def _poll(self, inlet: _Inlet) -> None:
        queue = self._pipeline.queues.get(inlet.feed)
        is_wanted = queue and (queue.depth or inlet.positions or queue.processor.state.needs_ticks)
        if queue is None or not is_wanted:
            del self._inlets[inlet.feed]
            return
        now, clock, tick = time.monotonic(), time.time(), queue.processor.settings.dispatch.tick
        if not self._pipeline.is_listening or clock > inlet.polled_at + _PAUSE_SECONDS:
            inlet.listening_since = clock
        inlet.polled_at = clock
        if (connection := self._pipeline.outbox.connection) is None or self._pipeline.is_closing:
            inlet.last_tick = now
        elif now >= inlet.last_tick + tick:
            inlet.last_tick = now - (now - inlet.last_tick) % tick
            if not queue.is_busy:
                self._tick(inlet, connection)
        self._poll_later(inlet, queue)

    def _tick(self, inlet: _Inlet, connection: Connection) -> None:
        """A broker that has forgotten the session may have lost its retained messages too."""
        republish = connection is not inlet.connection and not connection.grant.session_present
        inlet.connection = connection
        payload = pack({"listening_since": inlet.listening_since, "republish": republish})
        self._submit(inlet.feed, Kind.TICK, payload, None)
