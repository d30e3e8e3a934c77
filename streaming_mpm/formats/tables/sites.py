"""The table of `--tasks`: sites that are always there, or orders that come and go."""

import re
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.formats.tables.headings import Headings
from streaming_mpm.formats.tables.positions import DEGREES, note_misplaced, read_points
from streaming_mpm.formats.tables.sheet import Sheet, open_sheet
from streaming_mpm.formats.tables.stage_columns import is_date_and_clock
from streaming_mpm.formats.tables.times import NEVER, SECOND, Times, read_times
from streaming_mpm.formats.tables.values import read_labels
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.errors import StageError, errors_at, show
from streaming_mpm.model.parse.column_names import rank, words

_DAY = 86_400 * SECOND
_ALWAYS = np.iinfo(np.int64).max
_ORDERS = ("order", "task", "job", "request")
"""In a table of such things, a column that is just called `time` says when each was placed."""
_BARE_DATE = re.compile(r"(\d+[-/. ]\w+[-/. ]\d+)?")
_TURN_OFF = "--no-task-times keeps every task in every stage"
When = tuple[int, ...]
"""One column of times, or a column of dates and one of times of day."""


class Surroundings(NamedTuple):
    """What the tracks say about where and when the tasks should be."""

    axes: tuple[str, ...]
    box: Floats
    in_degrees: bool
    times: Times
    ticks: Ints
    time_heading: str


class Spells(NamedTuple):
    """Row k says that `task[k]` exists from `start[k]` until just before `end[k]`."""

    task: Ints
    start: Ints
    end: Ints


class Sites(NamedTuple):
    names: list[str]
    points: Floats
    spells: Spells | None

    def at(self, moment: int) -> dict[str, Any]:
        """Return the keys of a stage message for the tasks that exist at a moment."""
        if self.spells is None:
            return {"tasks": self.names, "task_points": self.points}
        task, start, end = self.spells
        live = np.unique(task[(start <= moment) & (moment < end)])
        return {"tasks": [self.names[k] for k in live.tolist()], "task_points": self.points[live]}


def read_sites(path: str, tracks: Sheet, around: Surroundings) -> Sites:
    """Read `--tasks`, with the tracks' options where the headings match."""
    with errors_at(f"--tasks {path}"):
        sheet = open_sheet(
            path,
            replace(tracks.options, columns={}, separator=None),
            tracks.limits,
            lambda text: tracks.note(f"--tasks {path}: {text}"),
            lambda found: _site_headings(found, tracks).has(*around.axes[:2]),
        )
        sheet.headings = _site_headings(sheet.headings, tracks)
        return _sites(sheet, around)


def _site_headings(found: Headings, tracks: Sheet) -> Headings:
    """Carry over the flags that name one of these headings. The tracks' positions mean nothing."""
    flagged = Headings(found.names, tracks.options.columns)
    named = {role: n for role, n in flagged.given.items() if n in found.names or not n.isdigit()}
    given = {role: name for role, name in named.items() if flagged.has(role)}
    kept = {role: name for role, name in given.items() if role in (*DEGREES, "x", "y")}
    if "task" in flagged.given:
        kept["site"] = flagged.given["task"]
    elif "id" in given and not Headings(found.names, {}).has("site"):
        kept["site"] = given["id"]
    return Headings(found.names, kept)


def _sites(sheet: Sheet, around: Surroundings) -> Sites:
    axes = around.axes
    if len(axes) == 3 and not sheet.headings.has("z"):
        sheet.note("left z out of every position, since this table has none")
        axes = axes[:2]
    columns = [sheet.headings.need(role) for role in axes]
    label = sheet.headings.need("site")
    placed, ended = _time_columns(sheet, label) if sheet.options.task_times else ([], [])
    sheet.load([label, *chain(*placed, *ended)], columns)
    starts, ends = (_usable_moments(sheet, label, times, around) for times in (placed, ended))
    points, usable = read_points(sheet, axes, columns)
    roles = {"task": label} | dict(zip(axes[: points.shape[1]], columns, strict=False))
    sheet.note_understood("tasks", {**roles, "placed": [*chain(*starts)], "ended": [*chain(*ends)]})
    (ids,) = read_labels(sheet, sheet.text(label))
    sheet.note_rows(usable & (ids.codes == NONE), "dropped {} with no id")
    rows = np.flatnonzero(usable & (ids.codes != NONE))
    if not len(rows):
        raise StageError("bad_table", "no row has both an id and a position")
    note_misplaced(sheet, points, usable, around.box, around.axes, around.in_degrees, "tracks")
    codes, first, group = np.unique(ids.codes[rows], return_index=True, return_inverse=True)
    earlier = rows[first][group]
    for k in np.flatnonzero((points[rows] != points[earlier]).any(axis=1)):
        problem = (
            f"{show(ids.names[codes[group[k]]])} has another position on line "
            f"{sheet.line(earlier[k])}; a site has one"
        )
        raise sheet.error(int(rows[k]), label, problem, "duplicate_id")
    spells = None
    if starts or ends:
        start, end = _lifetimes(sheet, starts, ends, around.ticks)
        spells = Spells(group, start[rows], end[rows])
    return Sites(ids.named(codes), points[rows[first]], spells)


def _time_columns(sheet: Sheet, label: int) -> tuple[list[When], list[When]]:
    """Return the time at which a task was placed, if there is one, and those at which it ended."""
    names = sheet.headings.names

    def holds_times(column: int) -> bool:
        cells = set(sheet.sample(column)) - {""}
        is_yes_or_no = cells <= {"0", "1"} and names[column].lower().endswith(("ed", "done"))
        return not cells or (any(re.search(r"\d", cell) for cell in cells) and not is_yes_or_no)

    free = [k for k in range(len(names)) if k != label]
    ranks = {k: found for k in free if (found := rank(names[k], "placed")) is not None}
    placed = sorted(ranks, key=ranks.__getitem__)
    if _holds_orders(sheet, label):
        placed += [k for k in free if words(names[k]) in (("time",), ("timestamp",), ("datetime",))]
    ended = [k for k in free if rank(names[k], "ended") is not None]
    starts, ends = (_dated(sheet, list(filter(holds_times, found))) for found in (placed, ended))
    return starts[:1], ends


def _holds_orders(sheet: Sheet, label: int) -> bool:
    return "".join(words(sheet.headings.names[label])[:1]) in _ORDERS


def _dated(sheet: Sheet, columns: list[int]) -> list[When]:
    """Join each time of day, such as `end_time`, to its date, such as `end_date`."""
    names = [words(name) for name in sheet.headings.names]
    dates = {}
    for k in columns:
        name = tuple("date" if word == "time" else word for word in names[k])
        if name != names[k] and name in names and is_date_and_clock(sheet, names.index(name), k):
            dates[k] = names.index(name)
    return [(dates[k], k) if k in dates else (k,) for k in columns if k not in dates.values()]


def _usable_moments(
    sheet: Sheet, label: int, times: list[When], around: Surroundings
) -> dict[When, Ints]:
    """Read these times. One that cannot be used is refused for orders, and gets a note for sites.

    A depot's `created_at` need not stop anyone, but an order's time decides the result.
    """
    found = {}
    for when in times:
        try:
            moments = _moments(sheet, when, around)
        except StageError as error:
            if _holds_orders(sheet, label):
                raise StageError(error.reason, f"{error} ({_TURN_OFF})") from None
            sheet.note(f"{sheet.headings.show(when)} does not limit the tasks: {error}")
            continue
        if (moments != NEVER).any():
            found[when] = moments
    return found


def _moments(sheet: Sheet, when: When, around: Surroundings) -> Ints:
    """Read a time on the tracks' clock."""
    ours, (first, last) = around.times.kind, around.ticks[[0, -1]].tolist()
    times = read_times(sheet, list(when), like=around.time_heading if ours == "seconds" else "")
    moments, known = times.moments, times.moments != NEVER
    if times.kind == "clock" and ours in ("clock", "local") and last - first < _DAY:
        return np.where(known, _on_day(moments, first, last), NEVER)
    if {times.kind, ours} == {"utc", "local"}:
        problem = (
            "of the tasks' times and the tracks', only one names a time zone; give the other's "
            "with --timezone"
        )
        sheet.refuse(known & (moments > first - _DAY) & (moments < last + _DAY), when[-1], problem)
    elif times.kind != ours:
        example = show(around.times.format(first))
        sheet.refuse(known, when[-1], f"write it as the tracks' times are, such as {example}")
    is_end = rank(sheet.headings.names[when[-1]], "ended") is not None
    if is_end and all(map(_BARE_DATE.fullmatch, sheet.text(when[-1]).values)):
        return np.where(known, moments + _DAY, NEVER)  # The task lasts through that date.
    return moments


def _on_day(clocks: Ints, first: int, last: int) -> Ints:
    """Put times of day on the date of the tracks. If those pass midnight, take the nearer date."""
    dawn = first // _DAY * _DAY
    if last - dawn >= _DAY:
        dawn = (first + last - _DAY) // 2
    return dawn + (clocks - dawn) % _DAY


def _lifetimes(
    sheet: Sheet, starts: dict[When, Ints], ends: dict[When, Ints], ticks: Ints
) -> tuple[Ints, Ints]:
    """Return when each row's task starts and ends. An empty cell sets no limit."""
    start = next(iter(starts.values()), np.full(len(sheet), NEVER))
    end = np.full(len(sheet), _ALWAYS)
    for moments in ends.values():
        end = np.minimum(end, np.where(moments == NEVER, _ALWAYS, moments))
    limits = [f"from {sheet.headings.show([*chain(*starts)])}"] * bool(starts)
    limits += [f"until {sheet.headings.show([*chain(*ends)])}"] * bool(ends)
    sheet.note(f"each task exists only {' and '.join(limits)}; {_TURN_OFF}")
    absent = ticks.searchsorted(start) >= ticks.searchsorted(end)
    sheet.note_rows(absent, "no stage falls within the times of {}")
    return start, end
