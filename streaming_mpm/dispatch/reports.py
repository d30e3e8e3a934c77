"""Read the keys of a worker's or a task's report, each on its own."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.dispatch.settings import SLOWEST
from streaming_mpm.model.errors import StageError, errors_at, show, unknown
from streaming_mpm.model.ids import Id
from streaming_mpm.model.parse.forms import LARGEST_COORDINATE

ROLES = ("worker", "task")
_SPELLINGS = (("point",), ("x", "y"), ("lat", "lon"))
_USUAL_KEYS = tuple(key for spelling in _SPELLINGS for key in spelling)
ALIASES = {"latitude": "lat", "longitude": "lon", "lng": "lon"}
POSITION_KEYS = (*_USUAL_KEYS, *ALIASES)
_QUOTED_NUMBER = re.compile(r" *[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)? *")
LATEST = 1e11
"""The largest time or duration, in seconds. It is the year 5138, so it catches milliseconds."""
_MOST_SKILLS = 256
GEOGRAPHIC = "lat and lon"


class Position(NamedTuple):
    point: tuple[float, ...]
    geographic: bool
    """This is true if the point was given as lat and lon."""

    @property
    def space(self) -> str:
        """Name the kind of position, on which the reports of one feed must agree."""
        return GEOGRAPHIC if self.geographic else f"a point in {len(self.point)}-D"

    def check(self, distance: str) -> None:
        """Refuse a point that `distance` cannot measure."""
        if distance == "haversine" or self.geographic:
            point = self.point
            if len(point) != 2 or abs(point[0]) > 90 or abs(point[1]) > 360:
                raise bad(f"{list(point)} is not a latitude (±90) and a longitude, in degrees")
            if not any(point):
                raise bad("latitude and longitude 0, 0 is what a device with no fix sends")

    def to_dict(self) -> dict[str, Any]:
        """Return the position as a report gives it."""
        if len(self.point) != 2:
            return {"point": list(self.point)}
        return dict(zip(("lat", "lon") if self.geographic else ("x", "y"), self.point, strict=True))


class Arrival(NamedTuple):
    """An order that is placed, or a worker who begins a shift, with its first report."""

    id: Id
    time: float
    report: Mapping[str, Any]


def bad(message: str) -> StageError:
    return StageError("bad_report", message)


def read_report(role: str, report: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes that a report sets. A null sets its attribute back to the default."""
    if type(report) is not dict and not isinstance(report, Mapping):
        raise bad(f"a report is a map or an object, not {show(report)}")
    readers = _READERS[role]
    values: dict[str, Any] = {"fixed": False}
    has_position = False
    for key, value in report.items():
        if key in readers:
            read, default = readers[key]
            values[key] = default if value is None else read(value, key)
        elif key in POSITION_KEYS:
            has_position |= value is not None
        else:
            known = REPORT_KEYS[role]
            raise StageError("unknown_key", f"{unknown('key', key, known)}; put extras under meta")
    if has_position:
        values["position"] = read_position(report)
    return values


def read_position(given: Mapping[str, Any]) -> Position:
    keys = tuple([key for key in POSITION_KEYS if given.get(key) is not None])
    if keys not in _SPELLINGS:
        keys = tuple(sorted(keys))  # Each name of the latitude sorts before each of the longitude.
        if tuple(ALIASES.get(key, key) for key in keys) != ("lat", "lon"):
            found = ", ".join(keys) or "none"
            raise bad(f"give one position: lat and lon, x and y, or point (found: {found})")
    values = _listed(given["point"]) if keys == ("point",) else (given[keys[0]], given[keys[1]])
    for value in values:
        if not is_number(_unquoted(value), LARGEST_COORDINATE):
            raise bad(f"{' and '.join(keys)} must hold numbers within ±1e150, not {show(value)}")
    return Position(tuple(map(float, values)), keys[0].startswith("lat"))


def _unquoted(value: Any) -> Any:
    """Return the number that a string spells, or else the value as it is."""
    return float(value) if isinstance(value, str) and _QUOTED_NUMBER.fullmatch(value) else value


def _listed(point: Any) -> Sequence[Any]:
    values = point.tolist() if isinstance(point, np.ndarray) else point
    if not isinstance(values, list | tuple) or not 1 <= len(values) <= 3:
        raise bad(f"point must be a list of 1 to 3 numbers, not {show(values)}")
    return values


def is_number(value: Any, largest: float) -> bool:
    kind = type(value)
    if kind not in (int, float):
        if kind is bool or not issubclass(kind, Real):
            return False
        if isinstance(value, np.generic):  # `largest` would overflow in a narrow float's type.
            value = value.item()
    return bool(abs(value) <= largest)


def _seconds_since_1970(value: Any, _key: str = "") -> float | None:
    """Read a number, or ISO 8601 (in UTC if it names no zone). Anything else gives None."""
    if isinstance(value, str) and len(value) != len("YYYYMMDD"):
        value = _unquoted(value)
    if isinstance(value, str):
        with suppress(ValueError):
            value = datetime.fromisoformat(value)
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).timestamp()
    return float(value) if is_number(_unquoted(value), 1e300) else None


def _time(value: Any, key: str) -> float:
    seconds = _seconds_since_1970(value)
    if seconds is None or abs(seconds) > LATEST:
        raise bad(
            f"{key} must be seconds (not milliseconds) since 1970, or ISO 8601, not {show(value)}"
        )
    return seconds


def _number(least: float, what: str) -> Callable[[Any, str], float]:
    def read(value: Any, key: str) -> float:
        if not (is_number(_unquoted(value), LATEST) and float(value) >= least):
            raise bad(f"{key} must be {what}, not {show(value)}")
        return float(value)

    return read


def _flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise bad(f"{key} must be true or false, not {show(value)}")
    return bool(value)


def _skills(value: Any, key: str) -> frozenset[str]:
    is_list = isinstance(value, list | tuple | set | frozenset) and len(value) <= _MOST_SKILLS
    if not is_list or not all(isinstance(skill, str) for skill in value):
        raise bad(f"{key} must be a list of at most {_MOST_SKILLS} strings, not {show(value)}")
    return frozenset(value)


def _map(value: Any, key: str) -> str:
    if not isinstance(value, str) and type(value) is not int:
        raise bad(f"{key} must be a string or a whole number, not {show(value)}")
    return str(value)


def _destination(value: Any, key: str) -> Position:
    if not isinstance(value, Mapping) or not value.keys() <= set(POSITION_KEYS):
        raise bad(f'{key} must be a position and no more, as in {{"x": 1, "y": 2}}: {show(value)}')
    with errors_at(key):
        return read_position(value)


_duration = _number(0, "a number of seconds ≥ 0")
_Readers = dict[str, tuple[Callable[[Any, str], Any], Any]]
_SHARED: _Readers = {
    "time": (_seconds_since_1970, None),
    "meta": (lambda value, _: value, None),
    "fixed": (_flag, False),
    "skills": (_skills, frozenset()),
    "map": (_map, None),
}
_READERS: dict[str, _Readers] = {
    "worker": _SHARED
    | {
        "speed": (_number(SLOWEST, "a number above 0"), None),
        "available": (_flag, True),
        "until": (_time, None),
    },
    "task": _SHARED
    | {
        "ready_at": (_time, None),
        "service": (_duration, 0.0),
        "to": (_destination, None),
        "to_service": (_duration, 0.0),
        "due": (_time, None),
        "priority": (_number(-LATEST, "a number"), 0.0),
        "expires_at": (_time, None),
    },
}
"""For each key besides the position, its reader and its default."""
REPORT_KEYS = {role: frozenset((*readers, *_USUAL_KEYS)) for role, readers in _READERS.items()}
