"""Which columns say when a row holds: one, or several such as a year and a week."""

import re
from collections.abc import Collection
from itertools import takewhile
from typing import NamedTuple

from streaming_mpm.formats.tables.headings import Headings
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.model.parse.column_names import words

_PERIODS = (
    *("year", "season", "quarter", "month", "week", "date", "day", "weekday", "half", "shift"),
    *("hour", "minute", "second"),
)
"""These are the periods of the calendar, from the longest."""
_SPELLINGS = {
    **dict.fromkeys(("yr", "fy"), "year"),
    **dict.fromkeys(("q", "qtr"), "quarter"),
    **dict.fromkeys(("w", "wk", "cw", "kw", "weekofyear"), "week"),
    **dict.fromkeys(("dayofweek", "dow"), "weekday"),
    "dayofmonth": "day",
}
_FILLERS = frozenset({"iso", "fiscal", "calendar", "no", "nr", "num", "number", "name"})


class StageColumns(NamedTuple):
    """`main` is one column, or a date with its time of day. It is empty if there is one stage."""

    main: list[int]
    outer: tuple[int, ...] = ()
    """These are longer periods, the longest first, in each of which `main` may start again."""
    inner: tuple[int, ...] = ()
    """These are shorter periods, which divide those of `main`."""

    @property
    def all(self) -> list[int]:
        return [*self.outer, *self.main, *self.inner]


def period_of(name: str, shortest: int = 2) -> str | None:
    """Return the period of the calendar that a heading names. Shorter words do not count."""
    word = "".join(part for part in words(name) if part not in _FILLERS)
    period = _SPELLINGS.get(word, word)
    return period if period in _PERIODS and len(word) >= shortest else None


def stage_columns(
    sheet: Sheet, headings: Headings, taken: Collection[int] = (), by_time: bool = False
) -> StageColumns:
    """Find the columns of the stage among those not `taken`. With `by_time`, a time goes first.

    The stage's flag is the last word, and may list several columns.
    """
    if "stage" in headings.given and not (by_time and "time" in headings.given):
        is_list = "," in headings.given["stage"]
        *outer, main = (is_list and headings.candidates("stage")) or [headings.need("stage")]
        return StageColumns([main], tuple(outer))
    periods = {k: period_of(name) for k, name in enumerate(headings.names) if k not in taken}
    levels = {k: _PERIODS.index(period) for k, period in periods.items() if period}
    main_columns = [k for k in _main_columns(headings, levels, by_time) if k not in taken]
    if not main_columns or (len(main_columns) == 2 and is_date_and_clock(sheet, *main_columns)):
        return StageColumns(main_columns)
    main = main_columns[-1]
    before = list(takewhile(levels.__contains__, range(main - 1, -1, -1)))
    after = list(takewhile(levels.__contains__, range(main + 1, len(headings.names))))
    years = [k for k in levels if periods[k] == "year"]
    if main in levels:
        near = [k for k in {*before, *after, *years} if periods[k] != "date"]
        outer = [k for k in near if levels[k] < levels[main] and periods[main] != "date"]
        inner = [k for k in near if levels[k] > levels[main]]
    else:
        # On its right, a period more often describes the row, as a due date does.
        dates = [k for k in levels if k < main and periods[k] in ("year", "date")]
        seasons = [k for k in after if periods[k] == "season"]
        outer, inner = list({*main_columns[:-1], *before, *dates, *seasons}), []

    def in_order(columns: list[int]) -> tuple[int, ...]:
        return tuple(sorted(columns, key=lambda k: (levels.get(k, _PERIODS.index("date")), k)))

    return StageColumns([main], in_order(outer), in_order(inner))


def _main_columns(headings: Headings, levels: dict[int, int], by_time: bool) -> list[int]:
    """Return the column with a stage's or a time's usual name, or else the last of two periods."""
    if by_time and (clock := headings.clock()):
        return clock
    stages = headings.candidates("stage")
    if stages:
        are_periods = len({levels[k] for k in stages if k in levels}) == len(stages)
        return [max(stages, key=levels.__getitem__) if are_periods else headings.need("stage")]
    paired = [k for k in levels if k - 1 in levels]
    return headings.clock() or paired[-1:]


def is_date_and_clock(sheet: Sheet, date: int, time: int) -> bool:
    """Say whether one column holds whole dates, and another times of day."""
    day, clock = (next(filter(None, sheet.sample(k)), "") for k in (date, time))
    is_clock = not clock or re.match(r"\d\d?:\d\d", clock)
    return bool(is_clock and not re.fullmatch(r"\D*\d{1,3}|\D+", day))
