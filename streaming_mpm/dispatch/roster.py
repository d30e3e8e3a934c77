"""The devices of one feed, their last reports, and the stage that they make."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import Limits

ROLES = ("worker", "task")


class Device(NamedTuple):
    role: str
    id: str

    def __str__(self) -> str:
        return f"{self.role} {show(self.id)}"


class Report(NamedTuple):
    point: tuple[float, ...]
    geographic: bool
    """This is true if the point was given as lat and lon."""
    fixed: bool
    encoding: str

    @property
    def space(self) -> str:
        """Name the kind of position, on which the reports of one feed must agree."""
        return "lat and lon" if self.geographic else f"a point in {len(self.point)}-D"

    def check(self, distance: str) -> None:
        """Refuse a point that `distance` cannot measure."""
        if distance == "haversine" or self.geographic:
            point = self.point
            if len(point) != 2 or abs(point[0]) > 90 or abs(point[1]) > 360:
                raise StageError(
                    "bad_report",
                    f"{list(point)} is not a latitude (±90) and a longitude, in degrees",
                )


class _Sighting(NamedTuple):
    report: Report
    at: float


class Roster:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._last: dict[Device, _Sighting] = {}
        """This holds each device's last good report. All have the same `space`."""

    def __len__(self) -> int:
        return len(self._last)

    @property
    def encoding(self) -> str:
        """The stage, and so its answers, are in MessagePack only if every device writes that."""
        written = {last.report.encoding for last in self._last.values()}
        return "msgpack" if written == {"msgpack"} else "json"

    def update(self, device: Device, report: Report, now: float, distance: str) -> None:
        """Record a report. If it raises StageError, nothing has changed."""
        report.check(distance)
        other = next((known for known in self._last if known != device), None)
        if other is not None and (space := self._last[other].report.space) != report.space:
            raise StageError(
                "bad_report",
                f"it gives {report.space}, but {other} gives {space}; a feed's devices must agree",
            )
        if device not in self._last:
            self._limits.check("vertices", len(self) + 1, "one more device")
        self._last[device] = _Sighting(report, now)

    def remove(self, device: Device) -> None:
        self._last.pop(device, None)

    def drop_silent(self, since: float) -> None:
        self._last = {
            device: last
            for device, last in self._last.items()
            if last.report.fixed or last.at >= since
        }

    def drop_unmeasurable(self, distance: str) -> Iterator[tuple[Device, StageError]]:
        """Drop the devices that a new `distance` cannot measure, as they would spoil each stage."""
        for device, last in list(self._last.items()):
            try:
                last.report.check(distance)
            except StageError as error:
                self.remove(device)
                yield device, error

    def stage(self, distance: str, max_distance: float | None) -> dict[str, Any]:
        """Make a stage message, sorted by id so that the order of the reports breaks no tie."""
        geographic = any(last.report.geographic for last in self._last.values())
        message: dict[str, Any] = {
            "distance": "haversine" if geographic else distance,
            "max_distance": max_distance,
        }
        for role in ROLES:
            devices = sorted(device for device in self._last if device.role == role)
            message[f"{role}s"] = [device.id for device in devices]
            message[f"{role}_points"] = [self._last[device].report.point for device in devices]
        return message
