"""The two tables that `simulate` plays: orders, and the shifts of workers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streaming_mpm.dispatch.reports import Arrival
from streaming_mpm.formats.tables.day_table import DayTable
from streaming_mpm.formats.tables.headings import flag
from streaming_mpm.formats.tables.options import ORDER_ROLES, WORKER_ROLES, TableOptions
from streaming_mpm.formats.tables.positions import (
    DEGREES,
)
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.model.arrays import Flags, Floats
from streaming_mpm.model.errors import StageError, errors_at, show, show_some
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.column_names import words

_DAY = 86_400
_DEADLINES = {"ready": "ready_at", "due": "due", "expires": "expires_at"}
_DURATIONS = {"service": "service", "to-service": "to_service"}
"""These two give the report's key for each role."""
_SPEED_UNITS = {"kmh": 1 / 3.6, "kph": 1 / 3.6, "kmperhour": 1 / 3.6, "mph": 0.44704}


def read_day(
    orders_path: str,
    workers_path: str,
    options: TableOptions,
    limits: Limits,
    note: Callable[[str], None],
    unit: str = "",
) -> tuple[list[Arrival], list[Arrival]]:
    """Return the orders and the shifts. `unit` is that of the times that are plain numbers."""
    with errors_at(orders_path):
        table = DayTable(orders_path, ORDER_ROLES, options, limits, note, unit)
        orders = _orders(table)
    with errors_at(workers_path):
        staff = DayTable(workers_path, WORKER_ROLES, options, limits, note, unit, table)
        shifts = _shifts(staff, orders)
    for role in options.columns.keys() - table.at.keys() - staff.at.keys():
        name = show(options.columns[role])
        raise StageError("bad_table", f"{flag(role)}: neither table has a use for a column {name}")
    needed, on_hand = ({s for a in side for s in a.report["skills"]} for side in (orders, shifts))
    if missing := sorted(needed - on_hand):
        note(f"no worker has the skills {show_some(missing)}, which some orders need")
    return orders, shifts


def _orders(table: DayTable) -> list[Arrival]:
    sheet = table.sheet
    reports, usable = table.reports()
    placed = table.times("placed").seconds
    sheet.note_rows(usable & np.isnan(placed), "dropped {} with no time of placing")
    usable &= ~np.isnan(placed)
    for role, key in _DEADLINES.items():
        times, is_clock, _ = table.times(role)
        if is_clock:  # A time of day is the first such from six hours before the order is placed.
            times = placed + (times - placed + _DAY / 4) % _DAY - _DAY / 4
        if role != "ready":
            sheet.note_rows(times < placed, f"the time '{role}' is before the placing in {{}}")
        table.fill(reports, key, times.tolist())
    for role in _DURATIONS.keys() & table.at.keys():
        table.fill(reports, _DURATIONS[role], table.durations(role).tolist())
    if "priority" in table.at:
        table.fill(reports, "priority", table.numbers("priority")[:, 0].tolist())
    if f"to-{table.axes[0]}" in table.at:
        usable &= _add_destinations(table, reports, usable)
    rows = np.flatnonzero(usable).tolist()
    if not rows:
        raise StageError("bad_table", "no row has both a time of placing and a position")
    names = table.names("order")
    orders = [Arrival(names[row], float(placed[row]), reports[row]) for row in rows]
    return _distinct(sheet, rows, orders, "order", lambda order: order.id)


def _add_destinations(table: DayTable, reports: list[dict[str, Any]], usable: Flags) -> Flags:
    """Return which rows have a whole destination, or none at all."""
    points = table.numbers(*(f"to-{axis}" for axis in table.axes))
    is_whole = np.isfinite(points).all(axis=1)
    if table.axes == DEGREES:
        is_whole &= points.any(axis=1) & (np.abs(points) <= (90, 360)).all(axis=1)
    is_broken = ~is_whole & ~np.isnan(points).all(axis=1)
    table.sheet.note_rows(usable & is_broken, "dropped {} whose destination is no position")
    for row in np.flatnonzero(is_whole).tolist():
        reports[row]["to"] = table.position(points[row].tolist())
    return np.logical_not(is_broken)


def _shifts(table: DayTable, orders: list[Arrival]) -> list[Arrival]:
    sheet, names = table.sheet, table.names("id")
    reports, usable = table.reports()
    if "speed" in table.at:
        heading = "".join(words(sheet.headings.names[table.at["speed"]]))
        factor = next((size for unit, size in _SPEED_UNITS.items() if heading.endswith(unit)), 1)
        speeds = table.numbers("speed")[:, 0] * factor
        sheet.refuse(speeds <= 0, table.at["speed"], "a speed must be above 0")
        table.fill(reports, "speed", speeds.tolist())
    first, last = min(order.time for order in orders), max(order.time for order in orders)
    begins, _, is_daily = table.times("from")
    ends, ends_by_clock, ends_undated = table.times("until")
    if ends_undated and np.isnan(begins).all():
        begins, is_daily = np.zeros(len(sheet)), True
    if ends_by_clock:  # A shift that ends before it begins goes past midnight.
        begins = np.nan_to_num(begins, nan=0.0 if is_daily else first)
        ends = begins + _DAY - (begins - ends) % _DAY
    elif "until" in table.at:
        problem = "the shift must begin before it ends, and with a date if it ends with one"
        sheet.refuse((ends < begins) | (is_daily & ~np.isnan(ends)), table.at["until"], problem)
    midnights = np.arange(first // _DAY - 1, last // _DAY + 1) * _DAY if is_daily else np.zeros(1)
    sheet.limits.check("vertices", len(midnights) * len(sheet), "the shifts of all days")
    rows, shifts = [], []
    for row in np.flatnonzero(usable).tolist():
        for begin, end in _spells(begins[row], ends[row], midnights, first):
            rows.append(row)
            shifts.append(Arrival(names[row], begin, reports[row] | {"until": end}))
    if not any(shift.time <= last for shift in shifts):
        sheet.note("no shift falls between the first order and the last; check the dates")
    return _distinct(sheet, rows, shifts, "id", lambda shift: (shift.id, shift.time))


def _spells(
    begin: float, end: float, midnights: Floats, first: float
) -> list[tuple[float, float | None]]:
    """Return a row's shifts that last until the first order. One with no end is not repeated."""
    if np.isnan(begin):
        begin, midnights = min(first, end), np.zeros(1)
    if np.isnan(end):
        return [(float(begin + midnights[:2][-1]), None)]
    return [(float(begin + at), float(end + at)) for at in midnights if end + at >= first]


def _distinct(
    sheet: Sheet,
    rows: list[int],
    arrivals: list[Arrival],
    role: str,
    key: Callable[[Arrival], object],
) -> list[Arrival]:
    """Drop repeated rows, refuse those that contradict another, and sort the rest by time."""
    seen: dict[object, tuple[int, Arrival]] = {}
    is_repeat = np.zeros(len(sheet), np.bool_)
    for row, arrival in zip(rows, arrivals, strict=True):
        earlier, other = seen.setdefault(key(arrival), (row, arrival))
        if other != arrival:
            raise StageError(
                "duplicate_id",
                f"line {sheet.line(row)}: {show(arrival.id)} is also on line "
                f"{sheet.line(earlier)}, with other values; if that is no id, name "
                f"the ids with {flag(role)}",
            )
        is_repeat[row] |= earlier != row
    sheet.note_rows(is_repeat, "dropped {} that repeated an earlier one")
    return sorted((arrival for _, arrival in seen.values()), key=lambda a: (a.time, str(a.id)))
