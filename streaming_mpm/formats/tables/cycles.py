"""Periods that start again, such as the weeks of a year and the times of a day."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.model.arrays import Ints

_LATE_ROWS = 0.05
"""Rows count as in order if at most this share go back, as reports that arrive late do. A larger
share would take more shuffled files for ordered ones."""
_FIRST_ROWS = 4_096
"""If a quarter of these go back, the file is shuffled, and the order of the rest is not studied."""


class Cycle(NamedTuple):
    length: int
    name: str
    turn: str
    """This says, for a note, what happens at the end of the cycle."""
    outer: str
    """A column of this name would tell one cycle from the next."""
    unit: int = 1
    """The cycle's length counts so many of the values' units. A coarse one leaves few to sort."""


CYCLES = {
    "quarter": Cycle(4, "quarters", "start again", "year"),
    "month": Cycle(12, "months", "start again", "year"),
    "week": Cycle(53, "weeks", "start again", "year"),
    "day": Cycle(31, "days", "start again", "month"),
    "weekday": Cycle(7, "weekdays", "start again", "week"),
    "clock": Cycle(24 * 60, "times", "pass midnight", "date", unit=60 * 10**6),
}


def unwrap(
    sheet: Sheet, column: int, values: Ints, cycle: Cycle, owners: Ints | None = None
) -> Ints:
    """Add a cycle's length to the values that come after it starts again, with a note.

    `values` has one for each row. `owners` says whose row it is, and is negative for a row to skip.
    """
    known = np.ones(len(values), np.bool_) if owners is None else owners >= 0
    places, owners = values[known] // cycle.unit, None if owners is None else owners[known]
    if not len(places) or np.ptp(places) >= cycle.length:
        return values
    start = _start(places, cycle.length, owners)
    if start is not None:
        places = places + cycle.length * (places < start)
        values = values + cycle.length * cycle.unit * (known & (values < start * cycle.unit))
        line = sheet.line(np.flatnonzero(known)[np.argmin(values[known])])
        heading = sheet.headings.show([column])
        sheet.note(f"the {cycle.name} in {heading} {cycle.turn}: took line {line} for the earliest")
    note_wrap(sheet, column, places, cycle, owners)
    return values


def note_wrap(
    sheet: Sheet, column: int, values: Ints, cycle: Cycle, owners: Ints | None = None
) -> None:
    """Warn if values that are played in rising order seem to start again."""
    if np.ptp(values) >= cycle.length or not 0 <= values.min() <= cycle.length:
        return
    has_gap = 3 * _inner_gap(pd.unique(values), cycle.length)[0] > cycle.length
    if has_gap or _jumps_back(_steps(values, owners), cycle.length):
        sheet.note(
            f"the {cycle.name} in {sheet.headings.show([column])} seem to {cycle.turn}, but were "
            f"played in rising order; if they do, put a column '{cycle.outer}' in front of them"
        )


def note_restart(sheet: Sheet, column: int, values: Ints, owners: Ints | None) -> None:
    """Warn if a count, such as of frames or of seconds, seems to start again for some owner."""
    steps = _steps(values, owners)
    if not _jumps_back(steps, max(int(np.ptp(values)), 1)):
        return
    rises = steps[steps > 0]
    if len(rises) >= np.count_nonzero(steps < 0) and -steps.min() >= 3 * np.median(rises):
        sheet.note(
            f"the numbers in {sheet.headings.show([column])} seem to start again, but were played "
            "in rising order; if they do, add the longer period, as in --stage-column day,period"
        )


def _jumps_back(steps: Ints, length: int) -> bool:
    """Say whether rows go back by half of `length` or more, and are otherwise in order."""
    jumps = np.count_nonzero(2 * steps <= -length)
    return bool(jumps and np.count_nonzero(steps < 0) - jumps <= _LATE_ROWS * len(steps))


def _start(values: Ints, length: int, owners: Ints | None) -> int | None:
    """Return the value at which the stream starts, or None if it starts at the least.

    A file that is in rising order is believed. Otherwise the stream starts where that puts the rows
    in order, or else after a gap of over half a cycle.
    """
    seen = pd.unique(values)
    if (np.diff(seen) > 0).all():
        return None
    gap, after_gap = _inner_gap(seen, length)
    ordered = seen if owners is None else values
    if _jumps_back(_steps(ordered, owners), length):
        for start in (after_gap, int(values[0])):
            if (2 * _steps((ordered - start) % length, owners) > -length).all():
                return start
    return after_gap if 2 * gap > length else None


def _inner_gap(distinct: Ints, length: int) -> tuple[int, int]:
    """Return the widest gap between values, and the value after it.

    The gap is 0 unless it is over twice the one from the greatest value round to the least.
    """
    distinct = np.sort(distinct)
    gaps = np.diff(distinct, prepend=distinct[0])
    k = int(np.argmax(gaps))
    return int(gaps[k] * (gaps[k] > 2 * (length - np.ptp(distinct)))), int(distinct[k])


def _steps(values: Ints, owners: Ints | None) -> Ints:
    """Return the differences from each row to its owner's next."""
    if owners is None:
        return np.diff(values)
    if len(values) > _FIRST_ROWS:
        first = _steps(values[:_FIRST_ROWS], owners[:_FIRST_ROWS])
        if 4 * np.count_nonzero(first < 0) > len(first):
            return first
    order = np.argsort(owners.astype(np.min_scalar_type(owners.max())), kind="stable")
    return np.diff(values[order]).compress(np.diff(owners[order]) == 0)
