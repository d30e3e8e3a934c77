"""The messages of devices: a report, with the topic that says whose it is, and an event."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import unquote

from streaming_mpm.dispatch.lifecycle import check_event
from streaming_mpm.dispatch.reports import POSITION_KEYS, ROLES
from streaming_mpm.formats.codec import decode
from streaming_mpm.model.errors import StageError, show, unknown
from streaming_mpm.model.limits import Limits
from streaming_mpm.protocol.topics import escape

REPORT_BYTES = 4096
"""Reports and events are read on the event loop, so they must be small."""
_LIMITS = Limits(decompressed_bytes=REPORT_BYTES)
EVENT_KEYS = ("event", "task", "worker", "time", "meta")
_PASSING_KEYS = frozenset({*POSITION_KEYS, "time", "meta"})


class Device(NamedTuple):
    role: str
    id: str

    def __str__(self) -> str:
        return f"{self.role} {show(self.id)}"


class Report(NamedTuple):
    """It is stored in inputs as a list, so its fields keep their order."""

    role: str
    id: str
    message: dict[str, Any] | None
    """None takes the device out."""
    encoding: str = "json"
    is_translated: bool = False
    """It came in the device's own format. Such a worker may speak before it knows its position, and
    cannot repeat its skills when it comes back."""

    @property
    def has_position(self) -> bool:
        return any(key in POSITION_KEYS for key in self.message or ())


class Event(NamedTuple):
    event: str
    task: str
    worker: str | None


def read_device(leaf: str, limits: Limits) -> Device:
    """The device that a report's topic names. `leaf` is the topic after the feed's name."""
    levels = leaf.split("/")
    if len(levels) != 3 or levels[1] not in ROLES or not levels[2]:
        raise StageError(
            "bad_topic",
            f"{show(leaf)} is not report/worker/<id> or report/task/<id>; in an id, write / as %2F",
        )
    _, role, level = levels
    name = unquote(level)
    limits.check("id_length", len(name), f"the id in {show(leaf)}")
    if escape(name) != level:
        raise StageError(
            "bad_topic",
            f"write the id in {show(leaf)} as {show(escape(name))}, as it is in the worker's own "
            "topic: only %, /, +, # and unprintable characters are percent-encoded",
        )
    return Device(role, name)


def decode_small(payload: bytes, what: str = "a report") -> tuple[dict[str, Any], str]:
    """Return a report or an event, and its encoding."""
    check_size(len(payload), REPORT_BYTES, what)
    return decode(payload, _LIMITS)


def check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise StageError("too_large", f"{size:,} bytes is past the limit for {what}, {limit:,}")


def profile_of(report: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a report says besides where its device is just now."""
    return {key: report[key] for key in report.keys() - _PASSING_KEYS}


def read_event(message: Mapping[str, Any]) -> Event:
    """Check an event. A whole number stands for its digits, since an id in a topic is text."""
    for key in message:
        if key not in EVENT_KEYS:
            raise StageError(
                "unknown_key", f"{unknown('key', key, EVENT_KEYS)}; put extras under meta"
            )
    check_event(message.get("event"))
    worker = None if message.get("worker") is None else _id_in(message, "worker")
    return Event(message["event"], _id_in(message, "task"), worker)


def _id_in(message: Mapping[str, Any], key: str) -> str:
    value = message.get(key)
    if type(value) not in (str, int):
        raise StageError("bad_event", f"an event's {key} must be an id, not {show(value)}")
    return str(value)
