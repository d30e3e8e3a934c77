"""Find columns by their usual names, or by the names or positions that the user gave."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from streaming_mpm.model.errors import StageError, show, unknown

_WORKERS = (
    "worker vehicle driver courier agent bus truck car taxi rider robot drone device employee "
    "technician staff person user unit asset tracker resource veh"
)
_TASKS = (
    "task job order stop site station customer request shift slot delivery depot location route"
)
_NODES = "node vertex"


def _named(things: str) -> list[str]:
    """Return three ranks of names for a column, as in vehicle_id, vehicle and vehicle_name."""
    return [
        " ".join(thing + ending for thing in things.split() for ending in endings)
        for endings in (("id",), ("", "s", "no", "number", "code"), ("name", "label"))
    ]


def _timed(events: str) -> str:
    """Return the names for the time of an event, as in placed, placed_at and time_placed."""
    forms: tuple[str, ...] = (
        "{}",
        "{}at",
        "{}on",
        "{}time",
        "{}timestamp",
        "{}ts",
        "{}date",
        "{}datetime",
    )
    forms += ("time{}", "date{}")
    names = (form.format(event) for event in events.split() for form in forms)
    return " ".join(name for name in names if name not in _TASKS.split())


_USUAL = {
    "stage": [
        *_named("stage"),
        *_named("step period round tick frame timestep snapshot"),
        "week month wave batch",
    ],
    "time": [
        "timestamp datetime",
        "time t ts epoch unixtime when recordedat seconds minutes hours",
        "*timestamp *datetime *time *at",
    ],
    "date": ["date day", "*date"],
    "worker": [*_named("worker"), *_named(_WORKERS)],
    "task": [*_named("task"), *_named(_TASKS)],
    "first": ["u source src from node1 nodea id1 person1 persona origin left", "a i"],
    "second": ["v target dst to node2 nodeb id2 person2 personb destination right", "b j"],
    "cost": [
        "cost costs profit",
        "weight price score value benefit utility *cost *profit",
        "distance dist duration traveltime eta minutes seconds km metres meters w *distance",
    ],
    "id": [*_named(f"{_WORKERS} {_NODES} track object"), "id mmsi imei", "name label", "*id"],
    "site": [*_named(_TASKS), "id", "name label", "*id", "*name"],
    "latitude": ["latitude lat", "*latitude *lat"],
    "longitude": ["longitude lon lng long", "*longitude *lon *lng *long"],
    "x": ["x easting", "*x xcoord xcoordinate xpos"],
    "y": ["y northing", "*y ycoord ycoordinate ypos"],
    "z": ["z"],
    "node": _named(_NODES),
    "placed": [
        _timed("placed placement ordered order orderplaced requested request"),
        _timed("created creation received submitted booked posted release released"),
        _timed("start started opened") + " availablefrom validfrom activefrom",
    ],
    "ended": [
        _timed("end ended completed completion done finished delivered closed resolved")
        + " "
        + _timed("cancelled canceled expires expired expiry")
        + " until availableuntil validuntil validto activeuntil"
    ],
}
"""Each role has its usual names, from the best rank to the worst. A star stands for any words."""
_RANKS = {
    role: {name: rank for rank, names in reversed([*enumerate(ranks)]) for name in names.split()}
    for role, ranks in _USUAL.items()
}
_FLAGGED_AS = {"site": "task", "first": "worker", "second": "task", "date": "time"}
_UNITS = frozenset("ms s sec min h utc local m km deg degrees dd wgs84 eur usd gbp".split())  # noqa: SIM905


def words(heading: str) -> tuple[str, ...]:
    """Split a heading into words, so that `Stop Lat`, `stop_lat` and `stopLat` are equal."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", heading[:200]))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def rank(heading: str, role: str) -> int | None:
    """Rank a heading as a name for `role`, from 0 (best), or return None. A unit may follow it."""
    whole, ending = _keys(heading[:200])
    return _RANKS[role].get(whole, _RANKS[role].get(ending))


@lru_cache(maxsize=4096)
def _keys(heading: str) -> tuple[str, str]:
    parts = words(re.sub(r"[(\[].*", "", heading))
    if len(parts) > 1 and parts[-1] in _UNITS:
        parts = parts[:-1]
    return "".join(parts), "*" + "".join(parts[-1:])


def flag(role: str) -> str:
    """Return the command-line flag that names the column of a role."""
    return f"--{_FLAGGED_AS.get(role, role)}-column"


class Headings:
    """A header row, and the roles of its columns."""

    def __init__(self, names: Sequence[str], given: Mapping[str, str]) -> None:
        self.names = names
        self.given = given

    def candidates(self, role: str) -> list[int]:
        """Return the columns that fit `role` best."""
        if role in self.given:
            return self._called(self.given[role])
        taken = {k for name in self.given.values() for k in self._called(name)}
        ranks = {k: rank(name, role) for k, name in enumerate(self.names) if k not in taken}
        best = min((found for found in ranks.values() if found is not None), default=-1)
        return [k for k, found in ranks.items() if found == best]

    def _called(self, wanted: str) -> list[int]:
        exact = [k for k, name in enumerate(self.names) if name == wanted]
        joined = "".join(words(wanted))
        alike = [k for k, name in enumerate(self.names) if "".join(words(name)) == joined]
        placed = [k for k in range(len(self.names)) if str(k + 1) == wanted]
        listed = wanted.split(",") if "," in wanted else []
        parts = [self._called(part.strip()) for part in listed]
        several = [k for part in parts for k in part] if all(parts) else []
        return exact or alike or placed or several

    def show(self, columns: Sequence[int], most: int = 8) -> str:
        """Name the first of these columns, by their headings or else by their positions."""
        shown = (
            show(self.names[k]) if self.names[k] else f"column {k + 1}" for k in columns[:most]
        )
        more = len(columns) - most
        return ", ".join(shown) + f" and {more:,} more" * (more > 0)

    def has(self, *roles: str) -> bool:
        return all(self.candidates(role) for role in roles)

    def find(self, role: str) -> int | None:
        """Return the one column of a role, or None. Refuse a header in which several fit."""
        found = self.candidates(role)
        if len(found) > 1:
            raise StageError(
                "ambiguous",
                f"the columns {self.show(found)} could each be the "
                f"{role}; choose one with {flag(role)}",
            )
        if not found and role in self.given:
            name = self.given[role]
            raise StageError("bad_table", f"{flag(role)}: {unknown('column', name, self.names)}")
        return found[0] if found else None

    def need(self, role: str) -> int:
        """Return the one column of a role. Refuse a header that has none."""
        found = self.find(role)
        if found is None:
            raise StageError(
                "bad_table",
                f"no column for the {_FLAGGED_AS.get(role, role)} among "
                f"{self.show(range(len(self.names)))}; name it with {flag(role)}",
            )
        return found

    def clock(self) -> list[int]:
        """Return the columns that give the time: none, one, or a date and a time of day."""
        time = self.find("time")
        dates = self.candidates("date") if time is not None else [self.find("date")]
        return [k for k in [*dates[: len(dates) == 1], time] if k is not None]

    def axes(self) -> tuple[str, ...]:
        """Return the roles of the coordinates."""
        planar, degrees = (sum(map(self.has, roles)) for roles in ("xy", ("latitude", "longitude")))
        if degrees >= planar and not self.given.keys() & {"x", "y"}:
            return "latitude", "longitude"
        return ("x", "y", "z") if self.has("z") else ("x", "y")

    def are_lettered(self) -> bool:
        """Say whether the headings are labels such as A to Z, where t, x and y mean nothing."""
        letters = sum(len(name) == 1 for name in self.names)
        return not self.given and letters >= max(7, len(self.names) - 2)

    def layout(self) -> str | None:
        """Return the kind of table that has such headings, or None if they leave it open."""
        if self.are_lettered():
            return None
        ends = self.has("worker", "task") or (
            self.has("first", "second") and rank(self.names[0], "worker") is None
        )
        when = any(self.has(role) for role in ("time", "date", "stage"))
        if self.has(*self.axes()) and when and not (ends and "cost" in self.given):
            is_costed = ends and any(rank(name, "cost") == 0 for name in self.names)
            return "edges" if is_costed and not self.given.keys() & {"id", "time"} else "tracks"
        return "edges" if ends and self.has("cost") else None


def check_distinct(headings: Headings, columns: Sequence[int]) -> None:
    for k in columns:
        if columns.count(k) > 1:
            raise StageError(
                "ambiguous",
                f"{headings.show([k])} cannot serve twice; name each column "
                "with its --…-column flag",
            )
