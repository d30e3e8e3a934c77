"""The devices of one feed, and the stage that they make. Time arrives as data."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import Limits
from streaming_mpm.protocol.reports import ROLES, Device, Report
from streaming_mpm.protocol.settings import FeedSettings


class _Heard(NamedTuple):
    report: Report
    at: float


class Roster:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._heard: dict[Device, _Heard] = {}
        """Each device's last good report. All have the same `space`."""

    def __len__(self) -> int:
        return len(self._heard)

    @property
    def encoding(self) -> str:
        """That of the stage, and so of its answers: MessagePack only if every device writes it."""
        written = {heard.report.encoding for heard in self._heard.values()}
        return "msgpack" if written == {"msgpack"} else "json"

    def hear(self, device: Device, report: Report, now: float, settings: FeedSettings) -> None:
        """A refused report changes nothing."""
        report.check(settings.distance)
        other = next((known for known in self._heard if known != device), None)
        if other is not None and (space := self._heard[other].report.space) != report.space:
            raise StageError(
                "bad_report",
                f"it gives {report.space}, but {other} gives {space}; a feed's devices must agree",
            )
        if device not in self._heard:
            self._limits.check("vertices", len(self) + 1, "one more device")
        self._heard[device] = _Heard(report, now)

    def remove(self, device: Device) -> None:
        self._heard.pop(device, None)

    def drop_silent(self, since: float) -> None:
        self._heard = {
            device: heard
            for device, heard in self._heard.items()
            if heard.report.fixed or heard.at >= since
        }

    def drop_unmeasurable(self, distance: str) -> Iterator[tuple[Device, StageError]]:
        """After a change of `distance`, so that one device cannot have every stage refused."""
        for device, heard in list(self._heard.items()):
            try:
                heard.report.check(distance)
            except StageError as error:
                self.remove(device)
                yield device, error

    def stage(self, settings: FeedSettings) -> dict[str, Any]:
        """Sorted by id, so that the order in which reports came breaks no tie."""
        geographic = any(heard.report.geographic for heard in self._heard.values())
        message: dict[str, Any] = {
            "distance": "haversine" if geographic else settings.distance,
            "max_distance": settings.max_distance,
        }
        for role in ROLES:
            devices = sorted(device for device in self._heard if device.role == role)
            message[f"{role}s"] = [device.id for device in devices]
            message[f"{role}_points"] = [self._heard[device].report.point for device in devices]
        return message
