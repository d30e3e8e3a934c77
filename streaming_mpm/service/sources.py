"""Passes the messages of devices in their own format on to their feeds, as reports."""

from collections import Counter

from streaming_mpm.formats.codec import sniff
from streaming_mpm.model.errors import StageError, placed, show
from streaming_mpm.protocol.device_formats.sources import Source
from streaming_mpm.protocol.mqtt.connection import Delivery
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.devices import DeviceInputs
from streaming_mpm.service.logs import log

_OUTCOMES = ("position", "no_position", "left", "ignored", "refused")


class SourceInputs:
    def __init__(self, config: ServiceConfig, devices: DeviceInputs) -> None:
        self._limits, self._devices = config.limits, devices
        self.counts: Counter[tuple[str, str]] = Counter()
        """This counts messages by feed and outcome. Zeros show a source that is never heard."""
        for source in config.own_sources:
            log.info("devices", feed=source.feed, format=source.format.name, topic=source.filter)
            self.counts.update({(source.feed, outcome): 0 for outcome in _OUTCOMES})

    def receive(self, source: Source, delivery: Delivery) -> int | None:
        """Take a message, as `DeviceInputs.receive` does."""
        outcome = "refused"
        try:
            outcome, seq = self._report(source, delivery)
            return seq
        except StageError as error:
            device = source.sender(delivery.topic, delivery.payload, delivery.size, self._limits)
            whose = f" of {device}" if device else ""
            place = f"the {source.format.name} message{whose} on {show(delivery.topic)}"
            self._devices.refuse(source.feed, placed(place, error), sniff(delivery.payload), device)
            return None
        finally:
            self.counts[source.feed, outcome] += 1

    def _report(self, source: Source, delivery: Delivery) -> tuple[str, int | None]:
        """A retained message is of unknown age, and an empty one only clears such a message."""
        if delivery.retained or not delivery.payload:
            return "ignored", None
        report = source.read(delivery.topic, delivery.payload, delivery.size, self._limits)
        if report.message == {}:
            return "ignored", None
        seq = self._devices.report(source.feed, report, delivery)
        if report.message is None:
            return "left", seq
        return "position" if report.has_position else "no_position", seq
