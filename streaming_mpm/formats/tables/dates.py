"""Dates and times of day in other spellings than ISO 8601."""

import re
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser

from streaming_mpm.formats.tables.spelling import ABSENT
from streaming_mpm.model.arrays import Flags, Ints

_CLOCK = re.compile(
    r"(?:^|[ T_]|(?<=/\d{4}):)(\d\d?):([0-5]\d)(?::([0-5]\d|60)(?:[.,](\d+))?)?"
    r" ?(?:([AP])\.?M\.?)? ?(Z|UTC|GMT)? ?(?:([+-])(\d\d?):?([0-5]\d)?(?!\d))?",
    re.IGNORECASE | re.ASCII,
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)(?:[T _]?(\d\d)(\d\d)(\d\d))?(?![\d])")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.年]) ?(\d\d?)[-/.月] ?(\d{1,4})[.日]?", re.ASCII)
_ENGLISH = parser.parserinfo()
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_HINT = "is not a date or a time; write it as 2024-03-21 07:30:00, with any zone as +01:00"


class UnreadableError(Exception):
    """A cell that is not a time. Its arguments are its index, a reason code, and the problem."""


class Stamps(NamedTuple):
    """Parsed times, before those with no zone have been given one."""

    moments: Ints
    """These are microseconds since 1970, in UTC where `zoned`. An empty cell has the least int64.
    """
    zoned: Flags
    has_dates: bool


def month_number(name: str) -> int | None:
    """Return the number, from 1, of a month with an English name such as Sep or September."""
    return _ENGLISH.month(name.rstrip("."))


def weekday_number(name: str) -> int | None:
    """Return the number, from 0 for Monday, of a weekday with an English name."""
    short = name[:3] if name.rstrip(".").lower() in ("tues", "thur", "thurs") else name
    return _ENGLISH.weekday(short.rstrip("."))


def read_stamps(cells: list[str], order: str | None) -> Stamps:
    """Each cell is split into its date and its time, and each distinct date is read once."""
    moments = np.full(len(cells), np.iinfo(np.int64).min)
    zoned = np.zeros(len(cells), np.bool_)
    holders: dict[str, list[int]] = {}
    for code, cell in enumerate(cells):
        if cell.lower() not in ABSENT:
            day, moments[code], zoned[code] = _split(code, cell)
            holders.setdefault(day, []).append(code)
    if set(holders) <= {""}:
        return Stamps(moments, zoned, has_dates=False)
    order = order or _day_order({day: codes[0] for day, codes in holders.items()})
    for day, codes in holders.items():
        found = _date(day, order)
        if found is None:
            misordered = f"is not a date in the order {order}; see --date-order"
            is_open = re.match(r"\d\d?[-/.]\d", day)
            raise UnreadableError(codes[0], "bad_time", misordered if is_open else _HINT)
        moments[codes] += (found.toordinal() - _EPOCH_DAY) * 86_400 * 10**6
    return Stamps(moments, zoned, has_dates=True)


def _split(code: int, cell: str) -> tuple[str, int, bool]:
    """Return a cell's date as text, its microseconds past midnight, and whether it has a zone."""
    if len(cell) > 80:
        raise UnreadableError(code, "bad_time", _HINT)
    if not cell.isascii():
        cell = " ".join(cell.split())
    if compact := _COMPACT.match(cell):
        parts = compact.groups("00")
        cell = "{}-{}-{} {}:{}:{}".format(*parts) + cell[compact.end() :]
    clock = _CLOCK.search(cell)
    if clock is None:
        return cell, 0, False
    hour, minute, second, fraction, half, utc, sign, zone_hour, zone_minute = clock.groups("")
    if int(hour) > (12 if half else 47):  # Timetables count past midnight.
        raise UnreadableError(code, "bad_time", _HINT)
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    minutes = 60 * hours + int(minute)
    if sign:
        minutes -= int(sign + "1") * (60 * int(zone_hour) + int(zone_minute or 0))
    moment = (60 * minutes + int(second or 0)) * 10**6 + int(fraction[:6].ljust(6, "0"))
    day = f"{cell[: clock.start()]} {cell[clock.end() :]}".strip(" ,")
    return day, moment, bool(utc or sign)


def _day_order(days: dict[str, int]) -> str:
    """Find the only order that every date allows. With dots, as in 01.02.2024, the day is first."""
    numeric = [found for day in days if (found := _NUMERIC_DATE.fullmatch(day))]
    open_ones = [found for found in numeric if len(found[1]) < 3]
    for found in open_ones:
        if found[2] == "." or int(found[1]) > 12 >= int(found[3]):
            return "dmy"
        if int(found[3]) > 12 >= int(found[1]):
            return "mdy"
    for found in open_ones:
        if int(found[1]) != int(found[3]):
            problem = "could start with the day or the month; give --date-order dmy or mdy"
            raise UnreadableError(days[found[0]], "ambiguous", problem)
    return "dmy"


def _date(text: str, order: str) -> date | None:
    try:
        if numeric := _NUMERIC_DATE.fullmatch(text):
            letters = "ymd" if len(numeric[1]) > 2 else order
            part = dict(zip(letters, map(int, numeric.group(1, 3, 4)), strict=True))
            century = 0 if part["y"] > 99 else 1900 if part["y"] > 68 else 2000
            return date(century + part["y"], part["m"], part["d"])
        return _named_month(text)
    except (ValueError, OverflowError):
        return None


def _named_month(text: str) -> date | None:
    """Parse a date such as 21 March 2024, or return None if part of it is missing.

    dateutil fills in what a text lacks, so a whole date is one that two defaults agree on.
    """
    if not re.search(r"[A-Za-z]{3}", text) or ":" in text:
        return None
    first, second = (
        parser.parse(text, default=datetime(2000 + 4 * k, k, k), dayfirst=True, ignoretz=True)
        for k in (1, 3)
    )
    return first.date() if first == second and first.time() == datetime.min.time() else None
