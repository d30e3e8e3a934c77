"""A table of tracks: who was where when, cut into stages."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.headings import check_distinct
from streaming_mpm.formats.tables.positions import DEGREES, read_points, read_sites
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.times import NEVER, SECOND, read_times
from streaming_mpm.formats.tables.values import Labels, read_labels
from streaming_mpm.model.arrays import NONE, Floats, Ints, spans
from streaming_mpm.model.errors import SettingsError, StageError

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
    columns = [sheet.headings.need(role) for role in axes]
    label, when = sheet.headings.need("id"), _time_columns(sheet)
    check_distinct(sheet.headings, [label, *when, *columns])
    form = _fixed_keys(sheet, axes)
    sheet.load([label], columns, when)
    (ids,) = read_labels(sheet, sheet.text(label))
    times = read_times(sheet, when)
    points, usable = read_points(sheet, axes, columns)
    named = (ids.codes != NONE) & (times.moments != NEVER)
    sheet.note_rows(usable & ~named, "dropped {} with no id or no time")
    rows = np.flatnonzero(usable & named)
    if not len(rows):
        raise StageError("bad_table", "no row has a time, an id and a position")
    stale = options.stale or STALE_AFTER_STAGES * (options.every or 0)
    reports = _reports(sheet, rows, ids.codes, times.moments, points, round(stale * SECOND))
    ticks = _ticks(sheet, reports) if options.every else _shared_times(reports, len(ids.names))
    side, placed = ("workers", "worker_points") if options.tasks else ("nodes", "points")
    for number, (tick, names, places) in enumerate(_snapshots(reports, ticks, ids, points)):
        time = times.format(tick)
        message = {"stage": number, "time": time, side: names, placed: places, **form}
        yield Record(f"stage {number} (at {time})", message)


def _time_columns(sheet: Sheet) -> list[int]:
    headings = sheet.headings
    if "stage" in headings.given and "time" not in headings.given:
        return [headings.need("stage")]
    return headings.clock() or [headings.need("stage" if headings.has("stage") else "time")]


def _fixed_keys(sheet: Sheet, axes: tuple[str, ...]) -> dict[str, Any]:
    """Return the keys that every stage's message has in common."""
    options = sheet.options
    if options.general is (options.tasks is not None):
        raise SettingsError("tracks are two-sided with --tasks, and general without it")
    keys: dict[str, Any] = {}
    if options.tasks is not None:
        keys["tasks"], keys["task_points"] = read_sites(options.tasks, sheet)
    keys["distance"] = options.distance or ("haversine" if axes == DEGREES else "euclidean")
    if options.max_distance is not None:
        keys["max_distance"] = options.max_distance
    return keys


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


def _shared_times(reports: Reports, id_count: int) -> Ints:
    """Return the distinct times. Without `--every`, each must have a good part of the ids."""
    ticks = np.unique(reports.start)
    if len(reports.start) < len(ticks) * max(id_count / 4, min(id_count, 1.5)):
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
