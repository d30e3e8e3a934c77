"""One report: who sent it, and where they are."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from streaming_mpm.dispatch.roster import ROLES, Device, Report
from streaming_mpm.formats.codec import decode
from streaming_mpm.model.errors import StageError, show, unknown
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.forms import LARGEST_COORDINATE
from streaming_mpm.protocol.topics import escape

REPORT_BYTES = 4096
"""Reports are read on the event loop, so they must be small."""
_LIMITS = Limits(decompressed_bytes=REPORT_BYTES)
_POSITIONS = (("point",), ("x", "y"), ("lat", "lon"))
REPORT_KEYS = frozenset({"fixed", "time", "meta"}.union(*_POSITIONS))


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


def read_report(payload: bytes) -> Report:
    if len(payload) > REPORT_BYTES:
        raise StageError(
            "too_large", f"{len(payload):,} bytes is past the limit for a report, {REPORT_BYTES:,}"
        )
    message, encoding = decode(payload, _LIMITS)
    for key in message:
        if key not in REPORT_KEYS:
            raise StageError(
                "unknown_key", f"{unknown('key', key, REPORT_KEYS)}; put extras under meta"
            )
    given = {key: value for key, value in message.items() if value is not None}
    fixed = given.get("fixed", False)
    if not isinstance(fixed, bool):
        raise _bad(f"fixed must be true or false, not {show(fixed)}")
    return Report(_read_point(given), "lat" in given, fixed, encoding)


def _read_point(given: Mapping[str, Any]) -> tuple[float, ...]:
    keys = tuple(key for spelling in _POSITIONS for key in spelling if key in given)
    if keys not in _POSITIONS:
        found = ", ".join(keys) or "none"
        raise _bad(f"give one position: lat and lon, x and y, or point (found: {found})")
    values = given["point"] if keys == ("point",) else [given[key] for key in keys]
    if not isinstance(values, list | tuple) or not 1 <= len(values) <= 3:
        raise _bad(f"point must be a list of 1 to 3 numbers, not {show(values)}")
    for value in values:
        if type(value) not in (int, float) or not abs(value) <= LARGEST_COORDINATE:
            raise _bad(f"{' and '.join(keys)} must hold numbers within ±1e150, not {show(value)}")
    return tuple(map(float, values))


def _bad(message: str) -> StageError:
    return StageError("bad_report", message)
