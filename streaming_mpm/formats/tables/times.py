"""Columns as moments, however their dates are spelt."""

import re
import warnings
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from streaming_mpm.formats.tables.body import Text
from streaming_mpm.formats.tables.dates import Stamps, UnreadableError, read_stamps
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.spelling import ABSENT, decimal_mark_of, decimal_marks, number
from streaming_mpm.model.arrays import Flags, Floats, Ints
from streaming_mpm.model.errors import show
from streaming_mpm.model.parse.column_names import words

SECOND = 10**6
"""Moments are whole microseconds."""
NEVER = np.iinfo(np.int64).min
"""An empty cell has this moment."""
_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400
_SPREADSHEET_EPOCH = (date(1899, 12, 30) - _EPOCH.date()).days
_FIRST_UNIX_TIME = 10**8
"""This second was in 1973. Smaller numbers are taken to count from a start of the user's own."""
_FURTHEST_SECOND = 4 * 10**10
"""Times further from 1970 than this, about 1,270 years, are refused as mistakes."""
_UNITS = {
    **dict.fromkeys(("ms", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "seconds"), 1.0),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86_400.0),
}
_ZONED = re.compile(r"[T ]\d.*[Z+-]")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{6})?")


class Times(NamedTuple):
    moments: Ints
    kind: str
    """This is `utc`, `local` (no zone), `clock` (no date either), `seconds` or `periods`."""
    names: Sequence[str] = ()
    """For `periods`, each second stands for the one that has this name."""

    def format(self, moment: int) -> str | float:
        """Write a moment as a stage's `time`: in ISO 8601, or as a number of seconds."""
        if self.names:
            return self.names[moment // SECOND]
        if self.kind == "seconds":
            return moment / SECOND if moment % SECOND else moment // SECOND
        when = _EPOCH + timedelta(microseconds=moment)
        if self.kind == "clock":
            return when.time().isoformat()
        return when.isoformat() + "Z" * (self.kind == "utc")


def read_times(sheet: Sheet, columns: list[int], like: str = "") -> Times:
    """Read the times of one column, or of a column of dates and a column of times of day.

    Numbers whose heading names no unit take any that the heading `like` names.
    """
    parsed = sheet.columns[columns[-1]]
    try:
        if isinstance(parsed, pd.DatetimeIndex):
            return _in_one_zone(_stamps(parsed), sheet.options.timezone)
        text = _joined(sheet, columns)
        times = _distinct_times(
            sheet, text.values, f"{like} {sheet.headings.names[columns[-1]]}".strip()
        )
    except UnreadableError as error:
        at, reason, problem = error.args
        if isinstance(parsed, pd.DatetimeIndex):
            raise sheet.error(at, columns[-1], f"{parsed[at]} {problem}", reason) from None
        problem = f"{show(text.values[at])} {problem}"
        raise sheet.error(text.first_row(at), columns[-1], problem, reason) from None
    return times._replace(moments=times.moments[text.codes])


def _joined(sheet: Sheet, columns: list[int]) -> Text:
    time = sheet.text(columns[-1])
    first = next(filter(None, time.values), "")
    if len(columns) == 1 or not re.match(r"\d\d?:\d\d", first):
        return time
    day, count = sheet.text(columns[0]), len(time.values)
    codes, pairs = pd.factorize(day.codes * count + time.codes)
    parts = ((day.values[pair // count], time.values[pair % count]) for pair in pairs.tolist())
    return Text(codes, [" ".join(both) if all(both) else "" for both in parts])


def _distinct_times(sheet: Sheet, cells: list[str], heading: str) -> Times:
    first = next((cell for cell in cells if cell.lower() not in ABSENT), "")
    if decimal_marks(first) and not _COMPACT_DATE.fullmatch(first):
        return _from_numbers(sheet, _numbers(sheet, cells), heading)
    stamps = _iso_stamps(cells) or read_stamps(cells, sheet.options.date_order)
    return _in_one_zone(stamps, sheet.options.timezone)


def _iso_stamps(cells: list[str]) -> Stamps | None:
    """Parse ISO 8601 in a single zone quickly. Return None for anything else."""
    if "now" in cells or "today" in cells:  # pandas would look at the clock.
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = pd.to_datetime(np.array(cells, object), format="ISO8601", cache=False)
    except (ValueError, OverflowError):
        return None
    # pandas 3 raises on mixed zones. pandas 2 returns objects, or lends one row another's zone.
    if not isinstance(parsed, pd.DatetimeIndex):
        return None
    has_zones = parsed.tz is None or all(map(_ZONED.search, filter(None, cells)))
    return _stamps(parsed) if has_zones else None


def _stamps(parsed: pd.DatetimeIndex) -> Stamps:
    zoned = np.full(len(parsed), parsed.tz is not None)
    return Stamps(parsed.as_unit("us").asi8, zoned, has_dates=True)


def _in_one_zone(stamps: Stamps, zone: str | None) -> Times:
    moments, known = stamps.moments.copy(), stamps.moments != NEVER
    local = known & ~stamps.zoned
    _refuse_distant(known & (np.abs(moments) > _FURTHEST_SECOND * SECOND))
    if not stamps.has_dates:
        return Times(moments, "clock")
    if not local.any():
        return Times(moments, "utc")
    if zone is None:
        if stamps.zoned.any():
            problem = "names no time zone, though other rows do; give its zone with --timezone"
            raise UnreadableError(np.argmax(local), "ambiguous", problem)
        return Times(moments, "local")
    naive = pd.DatetimeIndex(moments[local].view("M8[us]"))
    placed = naive.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if placed.hasnans:
        problem = f"comes twice or never in {zone}, as the clocks change; write its offset"
        raise UnreadableError(np.flatnonzero(local)[np.argmax(placed.isna())], "ambiguous", problem)
    moments[local] = placed.asi8
    return Times(moments, "utc")


def _refuse_distant(distant: Flags) -> None:
    if distant.any():
        raise UnreadableError(np.argmax(distant), "bad_time", "is over a thousand years away")


def _numbers(sheet: Sheet, cells: list[str]) -> Floats:
    mark = sheet.options.decimal or decimal_mark_of(cells)
    if mark is None and sheet.dialect.separator == ";":
        mark = _mark_between_semicolons(sheet, cells)
    if mark != ",":
        try:
            return np.array(cells, np.float64)
        except ValueError:
            mark = mark or ("," if sheet.dialect.separator == ";" else ".")
    values: list[Any] = [np.nan if cell.lower() in ABSENT else number(cell, mark) for cell in cells]
    if None in values:
        raise UnreadableError(values.index(None), "bad_time", "is not a number, as other times are")
    return np.array(values, np.float64)


def _mark_between_semicolons(sheet: Sheet, cells: list[str]) -> str | None:
    """Decide whether times such as 1.250 group thousands, by the other columns, or refuse them."""
    pointed = [k for k, cell in enumerate(cells) if "." in cell and decimal_marks(cell)]
    if pointed and decimal_mark_of(c for row in sheet.dialect.sample for c in row.cells) == ",":
        return ","
    if pointed and any(map(str.isdigit, cells)):
        problem = "could have a decimal point or group thousands; give --decimal . or --decimal ,"
        raise UnreadableError(pointed[0], "ambiguous", problem)
    return None


def _from_numbers(sheet: Sheet, values: Floats, heading: str) -> Times:
    """Read seconds, unless the heading has a unit or they are Unix times or spreadsheet dates."""
    known = values[np.isfinite(values)]
    typical = np.median(np.abs(known)) if len(known) else 0.0
    unit = next((_UNITS[word] for word in words(heading)[::-1] if word in _UNITS), None)
    if unit is None and _are_spreadsheet_dates(known, heading, sheet.options.every):
        sheet.note(f"read {show(heading)} as a spreadsheet's dates, which count days from 1900")
        seconds, kind = np.round((values + _SPREADSHEET_EPOCH) * _DAY, 2), "local"
    else:
        unit = unit or next((1e3**-k for k in (3, 2, 1) if typical >= _FIRST_UNIX_TIME * 1e3**k), 1)
        seconds, kind = values * unit, "utc" if typical * unit >= _FIRST_UNIX_TIME else "seconds"
    _refuse_distant(np.abs(seconds) > _FURTHEST_SECOND)
    absent = np.isnan(seconds)
    moments = np.where(absent, NEVER, np.rint(np.nan_to_num(seconds) * SECOND).astype(np.int64))
    if kind == "local":
        return _in_one_zone(Stamps(moments, np.zeros_like(absent), True), sheet.options.timezone)
    return Times(moments, kind)


def _are_spreadsheet_dates(values: Floats, heading: str, every: float | None) -> bool:
    """Detect days from 1982 to 2064 that are called dates, or whose fractions only suit days."""
    if not len(values) or values.min() < 30_000 or values.max() > 60_000:
        return False
    if "date" in words(heading) or not (values % 1).any():
        return "date" in words(heading)
    seconds, hundredths = values * _DAY, values * 100
    is_fine = np.abs(hundredths - np.rint(hundredths)).max() > 1e-6
    is_whole = np.abs(seconds - np.rint(seconds)).max() < 0.05
    return bool((is_fine and is_whole) or np.ptp(values) < (every or 0))
