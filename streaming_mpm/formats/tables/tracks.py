"""A table of tracks: who was where when, cut into stages."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.cycles import CYCLES, note_restart, note_wrap, unwrap
from streaming_mpm.formats.tables.headings import check_distinct
from streaming_mpm.formats.tables.positions import (
    DEGREES,
    looks_like_degrees,
    note_swapped,
    read_points,
    usual_box,
)
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.sites import Surroundings, read_sites
from streaming_mpm.formats.tables.stage_columns import StageColumns, period_of, stage_columns
from streaming_mpm.formats.tables.stages import read_stages, varies
from streaming_mpm.formats.tables.times import NEVER, SECOND, Times, read_times
from streaming_mpm.formats.tables.values import Labels, read_labels
from streaming_mpm.model.arrays import NONE, Floats, Ints, spans
from streaming_mpm.model.errors import SettingsError, StageError
from streaming_mpm.model.parse.column_names import rank

STALE_AFTER_STAGES = 3
"""Without `--stale`, a position counts for this many stages. More would bridge longer gaps in a
track, and keep those who have left for longer."""
MOST_STAGES = 1_000_000
_LONGEST_SILENCE = 1_000
"""More stages than this in a row with nobody in them shrink to one."""
_FOREVER = 2**62
_BATCH_POINTS = 2**15
"""Stages are cut in batches of about this many points, which trades memory against calls to NumPy.
"""


class Reports(NamedTuple):
    """The usable rows in order of time. Each counts from `start` to `end`, both included."""

    rows: Ints
    start: Ints
    end: Ints


def track_records(sheet: Sheet) -> Iterator[Record]:
    """Yield stages that hold each id's latest position, unless that has gone stale."""
    options, axes = sheet.options, sheet.headings.axes()
    if options.general is (options.tasks is not None):
        raise SettingsError("tracks are two-sided with --tasks, and general without it")
    columns = [sheet.headings.need(role) for role in axes]
    label = sheet.headings.need("id")
    when = stage_columns(sheet, sheet.headings, [label, *columns], by_time=True)
    check_distinct(sheet.headings, [label, *(when.main or [sheet.headings.need("time")]), *columns])
    sheet.load([label, *when.outer, *when.inner], columns, when.main)
    (ids,) = read_labels(sheet, sheet.text(label))
    times, timed = _read_times(sheet, when, ids)
    points, usable = read_points(sheet, axes, columns)
    axes = axes[: points.shape[1]]
    roles = {"id": label} | dict(zip(axes, columns, strict=False))
    sheet.note_understood("tracks", {"time": timed, **roles})
    named = (ids.codes != NONE) & (times.moments != NEVER)
    sheet.note_rows(usable & ~named, "dropped {} with no id or no time")
    rows = np.flatnonzero(usable & named)
    if not len(rows):
        raise StageError("bad_table", "no row has a time, an id and a position")
    _note_row_counter(sheet, label, ids, times.moments[rows])
    box = usual_box(points, rows)
    in_degrees = axes == DEGREES or _note_degrees(sheet, box)
    note_swapped(sheet, points, usable, box, in_degrees)
    stale = options.stale or STALE_AFTER_STAGES * (options.every or 0)
    reports = _reports(sheet, rows, ids.codes, times.moments, points, round(stale * SECOND))
    ticks = _ticks(sheet, reports) if options.every else _shared_times(sheet, reports, ids, timed)
    sites = None
    if options.tasks is not None:
        heading = sheet.headings.names[timed[-1]]
        around = Surroundings(axes, box, in_degrees, times, ticks, heading)
        sites = read_sites(options.tasks, sheet, around)
        points = points[:, : sites.points.shape[1]]
    side, placed = ("workers", "worker_points") if sites else ("nodes", "points")
    measure: dict[str, Any] = {
        "distance": options.distance or ("haversine" if axes == DEGREES else "euclidean")
    }
    if options.max_distance is not None:
        measure["max_distance"] = options.max_distance
    for number, (tick, names, places) in enumerate(_snapshots(reports, ticks, ids, points)):
        time, tasks = times.format(tick), sites.at(tick) if sites else {}
        message = {"stage": number, "time": time, side: names, placed: places, **tasks, **measure}
        yield Record(f"stage {number} (at {time})", message)


def _read_times(sheet: Sheet, when: StageColumns, ids: Labels) -> tuple[Times, list[int]]:
    """Return each row's time, and the columns that gave it."""
    column, heading = when.main[-1], sheet.headings.names[when.main[-1]]
    is_split = any(varies(sheet, k) for k in (*when.outer, *when.inner))
    times = None if is_split and period_of(heading) else read_times(sheet, when.main)
    if is_split and (times is None or times.kind in ("clock", "seconds")):
        stages = read_stages(sheet, when)
        if stages.columns != when.main:
            if sheet.options.every:
                raise SettingsError(
                    f"the time is split over {sheet.headings.show(stages.columns)}; join them into "
                    "one column, or leave out --every to make a stage of each time"
                )
            names = [keys["time"] for keys in stages.keys]
            return Times(stages.ranks * SECOND, "periods", names), stages.columns
    times = times or read_times(sheet, when.main)
    if times.kind in ("clock", "seconds") and not is_split:
        times = _unwrapped(sheet, column, times, ids.codes)
    return times, when.main


def _unwrapped(sheet: Sheet, column: int, times: Times, owners: Ints) -> Times:
    """Carry times of day past midnight, and warn of numbers that seem to start again."""
    moments = times.moments
    known = (moments != NEVER) & (owners != NONE)
    if times.kind == "clock":
        owners = np.where(known, owners, NONE)
        return times._replace(moments=unwrap(sheet, column, moments, CYCLES["clock"], owners))
    if not known.all():
        moments, owners = moments[known], owners[known]
    cycle = CYCLES.get(period_of(sheet.headings.names[column]) or "")
    if len(moments) and cycle:
        note_wrap(sheet, column, moments // SECOND, cycle, owners)
    elif len(moments):
        note_restart(sheet, column, moments, owners)
    return times


def _note_row_counter(sheet: Sheet, label: int, ids: Labels, moments: Ints) -> None:
    if len(ids.names) >= len(moments) > 2 and np.ptp(moments) > 0:
        sheet.note(
            f"no id in {sheet.headings.show([label])} ever repeats, so each row is a track of its "
            "own; if it only counts the rows, name who moves with --id-column"
        )


def _note_degrees(sheet: Sheet, box: Floats) -> bool:
    """Say whether x and y look like degrees, with a note unless they are plainly meant so."""
    if sheet.options.distance == "haversine":
        sheet.note("haversine takes x for the latitude, and y for the longitude")
    elif looks_like_degrees(box) and sheet.options.distance is None:
        sheet.note(
            "x and y look like degrees, but are measured as a plane; for metres, name them with "
            "--longitude-column and --latitude-column"
        )
    return looks_like_degrees(box)


def _reports(
    sheet: Sheet, rows: Ints, codes: Ints, moments: Ints, points: Floats, stale: int
) -> Reports:
    """Sort the rows by time. Each ends when it goes stale, or when its id next reports."""
    rows = rows[_order(moments[rows])]
    start, who = moments[rows], codes[rows]
    by_id = _order(who)
    same, in_turn = np.diff(who[by_id]) == 0, start[by_id]
    tied = np.flatnonzero(same & (in_turn[1:] == in_turn[:-1]))
    if len(tied):
        # Of two positions at one time the greater counts, whichever the file has first.
        slots = np.union1d(tied, tied + 1)
        group = by_id[slots]
        by_id[slots] = group[np.lexsort((*points[rows[group]].T, start[group], who[group]))]
        dropped, kept = rows[by_id[tied]], rows[by_id[tied + 1]]
        differing = np.zeros(len(sheet), np.bool_)
        differing[dropped] = (points[dropped] != points[kept]).any(axis=1)
        sheet.note_rows(differing, "dropped {} whose id has another position at the same time")
    following = np.empty_like(start)
    following[by_id] = np.append(np.where(same, in_turn[1:], _FOREVER), _FOREVER)
    return Reports(rows, start, np.minimum(start + stale, following - 1))


def _order(keys: Ints) -> Ints:
    """Return a stable argsort, in linear time: NumPy sorts 16-bit digits by counting."""
    keys = keys - keys.min(initial=_FOREVER)
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    for shift in range(16, int(keys.max(initial=0)).bit_length(), 16):
        order = order[np.argsort((keys >> shift).astype(np.uint16)[order], kind="stable")]
    return order


def _ticks(sheet: Sheet, reports: Reports) -> Ints:
    """Return the multiples of `--every` on the clock that cover all the reports."""
    every = max(1, round((sheet.options.every or 0) * SECOND))
    first = -(-reports.start // every)
    covered = np.maximum(np.maximum.accumulate(reports.end) // every, first)
    gaps = np.flatnonzero(first[1:] - covered[:-1] - 1 > _LONGEST_SILENCE)
    starts, stops = first[np.append(0, gaps + 1)], np.append(covered[gaps] + 2, first[-1] + 1)
    if (count := (stops - starts).sum()) > MOST_STAGES:
        raise StageError(
            "too_large",
            f"--every makes {count:,} stages, and a table gives at most {MOST_STAGES:,}; "
            "choose a longer time",
        )
    resumed = np.zeros(len(sheet), np.bool_)
    resumed[reports.rows[gaps + 1]] = True
    sheet.note_rows(resumed, "made one empty stage of the long silence before {}")
    return spans(starts, stops - starts) * every


def _shared_times(sheet: Sheet, reports: Reports, ids: Labels, timed: list[int]) -> Ints:
    """Return the distinct times. Without `--every`, each must have a good part of the ids.

    An id counts only from its first time to its last, since members may come and go.
    """
    ticks, count = np.unique(reports.start), len(reports.start)
    is_crowded = count >= len(ticks) * min(len(ids.names), 1.5)
    are_stages = rank(sheet.headings.names[timed[-1]], "stage") is not None
    if are_stages or (is_crowded and 4 * count >= len(ticks) * len(ids.names)):
        return ticks
    at, who = ticks.searchsorted(reports.start), ids.codes[reports.rows]
    first, last = np.full(len(ids.names), len(ticks)), np.full(len(ids.names), -1)
    np.minimum.at(first, who, at)
    np.maximum.at(last, who, at)
    if not is_crowded or 4 * count < np.maximum(last - first + 1, 0).sum():
        raise SettingsError(
            "these tracks have no common times; say how to cut them into stages, as in "
            "--every 120s --stale 360s"
        )
    return ticks


def _snapshots(
    reports: Reports, ticks: Ints, ids: Labels, points: Floats
) -> Iterator[tuple[int, list[str], Floats]]:
    """Yield each tick with the ids and the points that count at it, in order of id."""
    names = np.array(ids.names, object)
    size = max(1, _BATCH_POINTS // len(names))
    live, seen = np.empty(0, np.int64), 0
    for batch in np.split(ticks, range(size, len(ticks), size)):
        arrived = int(reports.start.searchsorted(batch[-1], "right"))
        live = np.concatenate([live, np.arange(seen, arrived)])
        live, seen = live[reports.end[live] >= batch[0]], arrived
        first = batch.searchsorted(reports.start[live])
        count = np.maximum(batch.searchsorted(reports.end[live], "right") - first, 0)
        at, rows = spans(first, count), np.repeat(reports.rows[live], count)
        rows = rows[_order(at * len(names) + ids.codes[rows])]
        listed, placed = names[ids.codes[rows]].tolist(), points.take(rows, axis=0)
        stops = np.cumsum(np.bincount(at, minlength=len(batch))).tolist()
        for tick, start, stop in zip(batch.tolist(), [0, *stops], stops, strict=False):
            yield tick, listed[start:stop], placed[start:stop]
