"""A table of orders or of workers: which column is what, and its cells as values."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.formats.tables.cycles import CYCLES, unwrap
from streaming_mpm.formats.tables.headings import Headings, check_distinct
from streaming_mpm.formats.tables.options import AXES, SHARED_ROLES, TableOptions
from streaming_mpm.formats.tables.positions import (
    DEGREES,
    looks_like_degrees,
    note_misplaced,
    read_points,
    usual_box,
)
from streaming_mpm.formats.tables.sheet import open_sheet
from streaming_mpm.formats.tables.spelling import ABSENT
from streaming_mpm.formats.tables.times import NEVER, SECOND, read_times
from streaming_mpm.formats.tables.values import read_labels, read_numbers
from streaming_mpm.model.arrays import NONE, Flags, Floats
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.column_names import words

_KINDS = {
    "utc": "times with a zone",
    "local": "times with no zone",
    "clock": "times of day",
    "seconds": "plain numbers",
}


class Moments(NamedTuple):
    seconds: Floats
    """It is NaN where a cell is empty."""
    is_clock: bool
    """Whether the cells are times of day, which may belong to the day after their row's date."""
    is_undated: bool
    """Whether they are times of day, and the table has no column of dates."""


class DayTable:
    """One of the two tables, loaded. That of the workers follows the axes and times of `orders`."""

    def __init__(
        self,
        path: str,
        roles: tuple[str, ...],
        options: TableOptions,
        limits: Limits,
        note: Callable[[str], None],
        unit: str,
        orders: "DayTable | None" = None,
    ) -> None:
        def headings(found: Headings) -> Headings:
            return _headings(found.names, options.columns, roles)

        self.sheet = sheet = open_sheet(
            path,
            replace(options, columns={}),
            limits,
            lambda text: note(f"{path}: {text}"),
            lambda found: headings(found).has(*headings(found).axes()[:2]),
        )
        sheet.headings = headings(sheet.headings)
        self.axes: tuple[str, ...] = orders.axes if orders else sheet.headings.axes()[:2]
        self.kind: str = orders.kind if orders else ""
        """How times are written, as in `Times`. The column of `placed` sets it."""
        self._unit, self._orders = unit, orders
        self._box: Floats = np.zeros((2, 2))
        """Where most rows are, once `reports` has read them."""
        self._like: str = orders._like if orders else unit
        """Plain numbers take the unit that these words name, if their heading has none."""
        self.at = _columns(sheet.headings, self.axes, roles)
        """The column of each role that the table has."""
        numeric = {*self.axes, "priority", "speed", *(f"to-{axis}" for axis in self.axes)}
        check_distinct(sheet.headings, list(self.at.values()))
        sheet.note_understood("workers" if orders else "orders", self.at)
        sheet.load(
            [k for role, k in self.at.items() if role not in numeric],
            [k for role, k in self.at.items() if role in numeric],
        )

    def reports(self) -> tuple[list[dict[str, Any]], Flags]:
        """Return each row's position and skills as a report, and which rows can be used."""
        points, usable = read_points(self.sheet, self.axes, [self.at[axis] for axis in self.axes])
        if not usable.any():
            raise StageError("bad_table", "no row has a position")
        self._box = usual_box(points, np.flatnonzero(usable))
        if self._orders is not None:
            box, in_degrees = self._orders._box, self.axes == DEGREES
            note_misplaced(self.sheet, points, usable, box, self.axes, in_degrees, "orders")
        if self.axes != DEGREES and looks_like_degrees(self._box):
            self.sheet.note(
                "x and y look like degrees; if they are, name them with --longitude-column and "
                "--latitude-column, so that distances are metres"
            )
        reports = [self.position(point) | {"skills": ()} for point in points.tolist()]
        if "skills" in self.at:
            text = self.sheet.text(self.at["skills"])
            listed = list(map(_skills, text.values))
            self.fill(reports, "skills", [listed[code] for code in text.codes.tolist()])
        return reports, usable

    def position(self, point: list[float]) -> dict[str, Any]:
        return dict(zip(("lat", "lon") if self.axes == DEGREES else "xy", point, strict=True))

    @staticmethod
    def fill(reports: list[dict[str, Any]], key: str, values: list[Any]) -> None:
        """Give each report its value, unless that is NaN."""
        for report, value in zip(reports, values, strict=True):
            if value == value:
                report[key] = value

    def names(self, role: str) -> list[str]:
        """Return each row's id, or else its line."""
        sheet = self.sheet
        ids = read_labels(sheet, sheet.text(self.at[role]))[0] if role in self.at else None
        return [
            ids.names[ids.codes[row]]
            if ids and ids.codes[row] != NONE
            else f"line {sheet.line(row)}"
            for row in range(len(sheet))
        ]

    def numbers(self, *roles: str) -> Floats:
        kind = "degrees" if len(roles) == 2 and self.axes == DEGREES else "position"
        return read_numbers(self.sheet, [self.at[role] for role in roles], kind)

    def times(self, role: str) -> Moments:
        """Read a column of times, which must be written as the times of placing are."""
        sheet, column = self.sheet, self.at.get(role)
        if column is None:
            return Moments(np.full(len(sheet), np.nan), False, False)
        date = [self.at["date"]] if "date" in self.at else []
        moments, kind = read_times(sheet, [*date, column], self._like)[:2]
        if not self.kind:
            self.kind, self._like = kind, f"{self._unit} {sheet.headings.names[column]}"
            if kind == "clock":
                owners = np.where(moments == NEVER, NONE, 0)
                moments = unwrap(sheet, column, moments, CYCLES["clock"], owners)
            self._note_unit(column, kind)
        elif kind != self.kind and (kind, self.kind) != ("clock", "local"):
            advice = (
                "give --timezone" if {kind, self.kind} == {"utc", "local"} else "write them alike"
            )
            problem = f"these are {_KINDS[kind]}, but orders are placed at {_KINDS[self.kind]}; "
            sheet.refuse(moments != NEVER, column, problem + advice)
        seconds = np.where(moments == NEVER, np.nan, moments / SECOND)
        is_clock = bool(re.match(r"\d\d?:\d\d", next(filter(None, sheet.text(column).values), "")))
        return Moments(seconds, is_clock or kind == "clock", kind == "clock")

    def durations(self, role: str) -> Floats:
        sheet, column = self.sheet, self.at[role]
        text = sheet.text(column)
        is_short = np.array([cell.count(":") == 1 for cell in text.values])[text.codes]
        sheet.refuse(is_short, column, "this could be hours or minutes; write it as 0:05:00")
        moments, kind = read_times(sheet, [column], self._unit)[:2]
        is_bad = (moments != NEVER) & ((moments < 0) | (kind not in ("seconds", "clock")))
        sheet.refuse(is_bad, column, "this is not a length of time, such as 300 or 0:05:00")
        self._note_unit(column, kind)
        return np.where(moments == NEVER, np.nan, moments / SECOND)

    def _note_unit(self, column: int, kind: str) -> None:
        heading = self.sheet.headings.names[column]
        has_unit = {*words(heading)} & {"s", "sec", "seconds", "min", "minutes", "h", "hours", "ms"}
        if kind == "seconds" and not has_unit and not self._unit:
            self.sheet.note(f"took {show(heading)} for seconds; --time-unit says otherwise")


def _headings(names: Any, flagged: Mapping[str, str], roles: tuple[str, ...]) -> Headings:
    """Apply the flags that concern this table, and keep a destination's columns for it."""
    fits = Headings(names, flagged).has
    given = {r: n for r, n in flagged.items() if r in roles or (r in SHARED_ROLES and fits(r))}
    found = Headings(names, given)
    ends = {f"to-{a}": found.candidates(f"to-{a}") for a in AXES if f"to-{a}" in roles}
    apart = Headings(names, {r: names[at[0]] for r, at in ends.items() if len(at) == 1} | given)
    return apart if apart.has(*apart.axes()[:2]) else found


def _columns(headings: Headings, axes: tuple[str, ...], roles: tuple[str, ...]) -> dict[str, int]:
    found = {axis: headings.need(axis) for axis in axes}
    dates = headings.candidates("date")[:2]
    for role in (*roles, "skills"):
        is_end = role.removeprefix("to-") in AXES
        if is_end and (role.removeprefix("to-") not in axes or role not in headings.given):
            continue
        fitting = [k for k in headings.candidates(role) if [k] != dates]
        column = fitting[0] if len(fitting) == 1 else headings.find(role)
        if column is not None:
            found[role] = column
    if "id" in found and "id" not in headings.given:
        found["id"] = _name_rather_than_vehicle(headings, found["id"])
    if "placed" in roles and "placed" not in found:
        others = {role: headings.names[k] for role, k in found.items()}
        found["placed"] = (Headings(headings.names, others).clock() or [headings.need("placed")])[
            -1
        ]
    if len(dates) == 1 and dates[0] not in found.values():
        found["date"] = dates[0]
    ends = [f"to-{axis}" for axis in axes]
    if any(role in found for role in ends):
        found |= {role: headings.need(role) for role in ends}
    return found


def _name_rather_than_vehicle(headings: Headings, column: int) -> int:
    """Beside a worker's name or id, a column `vehicle` holds a kind, such as bike or van."""
    if words(headings.names[column]) != ("vehicle",):
        return column
    others = Headings(headings.names, {**headings.given, "kind": headings.names[column]})
    return next(iter(others.candidates("id")), column)


def _skills(cell: str) -> tuple[str, ...]:
    """Split a list such as `fridge; van` or `["fridge", "van"]`. Case does not count."""
    text = unicodedata.normalize("NFKC", cell).casefold().strip("[]{}")
    return tuple(sorted({part.strip(" .'\"") for part in re.split(r"[;,|+\n]", text)} - ABSENT))
