"""Group the rows of a table into stages, and put those in order."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.cycles import CYCLES, note_restart, note_wrap, unwrap
from streaming_mpm.formats.tables.dates import month_number, weekday_number
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.spelling import decimal_mark_of, number
from streaming_mpm.formats.tables.stage_columns import StageColumns, period_of
from streaming_mpm.formats.tables.times import NEVER, read_times
from streaming_mpm.formats.tables.values import natural
from streaming_mpm.model.arrays import Ints
from streaming_mpm.model.errors import StageError, show, show_some
from streaming_mpm.model.parse.column_names import rank, words

_MISSING = "the stage is missing; give it on every row"
_DATED = re.compile(r"\d[-/.:]\d|\d{8}T|\d[ -][A-Za-z]{3,9}[ -]\d|[A-Za-z]{3} \d\d?,? \d")
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


class Stages(NamedTuple):
    ranks: Ints
    """This gives each row's position in `keys`."""
    keys: list[dict[str, Any]]
    """Each stage, in order, has its `stage` and perhaps its `time`."""
    columns: list[int]
    """These columns told the stages apart."""

    def split(self) -> list[tuple[dict[str, Any], Ints]]:
        """Return the keys and the rows of each stage."""
        order = np.argsort(self.ranks, kind="stable")
        rows = np.split(order, np.cumsum(np.bincount(self.ranks))[:-1])
        return list(zip(self.keys, rows, strict=True))


def read_stages(sheet: Sheet, when: StageColumns) -> Stages:
    """Find each row's stage. Without a column, the table is one stage.

    The periods beside the main column count only if they change the stages or their order.
    """
    if not when.main:
        return Stages(np.zeros(len(sheet), np.int64), [{"stage": 0}], [])
    outer, inner = ([[k] for k in side if varies(sheet, k)] for side in (when.outer, when.inner))
    ranks, parts = None, []
    for columns in (*outer, when.main, *inner):
        part = _ranked(sheet, columns, ranks)
        combined = part.ranks if ranks is None else ranks * len(part.keys) + part.ranks
        _, firsts, ranks = np.unique(combined, return_index=True, return_inverse=True)
        parts.append(part)
    main = parts[len(outer)]
    if len(parts) == 1 or not _adds_to(sheet, main, firsts):
        return main
    assert ranks is not None
    used = [k for part in parts for k in part.columns]
    cells = [[text.values[code] for code in text.codes[firsts]] for text in map(sheet.text, used)]
    names = (" ".join(c.removesuffix(".0") for c in row) for row in zip(*cells, strict=True))
    return Stages(ranks, _numbered(names), used)


def varies(sheet: Sheet, column: int) -> bool:
    """Say whether a column has several values."""
    return len(set(sheet.text(column).values) - {""}) > 1


def _adds_to(sheet: Sheet, main: Stages, firsts: Ints) -> bool:
    """Say whether the stages that start at the rows `firsts` are needed in place of `main`.

    A plain count of stages may run across days or years, so there it must start again.
    """
    steps, heading = np.diff(main.ranks[firsts]), sheet.headings.names[main.columns[-1]]
    is_count = rank(heading, "stage") is not None and period_of(heading) is None
    return bool((steps < 0).any() or (not is_count and (steps == 0).any()))


def stage_record(
    sheet: Sheet, keys: dict[str, Any], rows: Ints, form: Callable[[Ints], dict[str, Any]]
) -> Record:
    """Make a stage's record from its rows. If `form` refuses them, the record holds the error."""
    place = f"stage {keys['stage']} (from line {sheet.line(rows.min())})"
    try:
        return Record(place, keys | form(rows))
    except StageError as error:
        return Record(place, error)


def _ranked(sheet: Sheet, columns: list[int], outer: Ints | None) -> Stages:
    """Order the values of one period. `outer` ranks the longer periods, if there are any.

    Integers are used as the stages' numbers. Other numbers, dates and names only give their order.
    """
    column, text = columns[-1], sheet.text(columns[-1])
    sheet.refuse(text.blank(), column, _MISSING)
    cells = [cell or "0" for cell in text.values]
    mark = sheet.options.decimal or decimal_mark_of(cells) or "."
    values: list[Any] = [number(cell, mark) for cell in cells]
    heading = sheet.headings.names[column]
    if None not in values and "date" not in words(heading) and (np.abs(values) < 2**53).all():
        distinct, ranks = np.unique(np.array(values)[text.codes], return_inverse=True)
        if (distinct % 1).any():
            return Stages(ranks, _numbered(distinct.tolist()), columns)
        if outer is None and (cycle := CYCLES.get(period_of(heading) or "")):
            note_wrap(sheet, column, distinct.astype(np.int64)[ranks], cycle)
        elif outer is None:
            note_restart(sheet, column, pd.unique(distinct.astype(np.int64)[ranks]), None)
        return Stages(ranks, [{"stage": int(value)} for value in distinct], columns)
    if any(map(_DATED.search, cells)) or any(cell.isdigit() for cell in filter(None, text.values)):
        times = read_times(sheet, columns)
        moments = times.moments
        sheet.refuse(moments == NEVER, column, _MISSING)
        if outer is None and times.kind == "clock":
            moments = unwrap(sheet, column, moments, CYCLES["clock"])
        moments, ranks = np.unique(moments, return_inverse=True)
        return Stages(ranks, _numbered(map(times.format, moments.tolist())), columns)
    return _by_name(sheet, column, outer)


def _by_name(sheet: Sheet, column: int, outer: Ints | None) -> Stages:
    """Order named stages by the calendar or their numbers, or else as the file does."""
    text = sheet.text(column)
    names = list(dict.fromkeys(filter(None, text.values)))
    position = {name: k for k, name in enumerate(names)}
    codes = np.array([position.get(cell, 0) for cell in text.values], np.int64)[text.codes]
    period, numbers = _calendar_numbers(names, sheet.headings.names[column])
    if period is not None:
        order = np.array(numbers, np.int64)[codes]
        if outer is None:
            order = unwrap(sheet, column, order, CYCLES[period])
        elif period == "weekday" and ((np.diff(order) == -6) & (np.diff(outer) == 0)).any():
            order = (order + 1) % 7  # These weeks start on a Sunday.
    elif (places := _numbered_places(names)) is not None:
        order = places[codes]
    else:
        order = _file_order(sheet, column, codes, outer)
    _, firsts, ranks = np.unique(order, return_index=True, return_inverse=True)
    return Stages(ranks, _numbered(names[code] for code in codes[firsts]), [column])


def _calendar_numbers(names: list[str], heading: str) -> tuple[str | None, list[Any]]:
    """Return the cycle that names such as Mar, Tue or week 9 belong to, and their numbers."""
    for period, number_of in (("month", month_number), ("weekday", weekday_number)):
        if None not in (numbers := list(map(number_of, names))):
            return period, numbers
    parts = [re.fullmatch(r"(\D*)([0-9]{1,2})", name) for name in names]
    if None not in parts and len(prefixes := {part[1] for part in parts if part}) == 1:
        named = period_of(prefixes.pop(), shortest=1) or period_of(heading)
        if named in CYCLES:
            return named, [int(part[2]) for part in parts if part]
    return None, []


def _numbered_places(names: list[str]) -> Ints | None:
    """Return each name's place, if they differ only in their numbers or their months and years."""
    keys = names
    if all(map(_YEAR.search, names)):
        keys = [
            re.sub(r"[A-Za-z]+\.?", lambda m: str(month_number(m[0]) or m[0]), n) for n in names
        ]
        keys = [f"{year[0]} {key}" for key in keys if (year := _YEAR.search(key))]
    if len(keys) < len(names) or len({re.sub(r"\d+", "", key) for key in keys}) > 1:
        return None
    return np.argsort(sorted(range(len(keys)), key=lambda k: natural(keys[k])))


def _file_order(sheet: Sheet, column: int, codes: Ints, outer: Ints | None) -> Ints:
    """Number the names as they first come, in each longer period. Refuse one that comes back."""
    text = sheet.text(column)
    outer = np.zeros_like(codes) if outer is None else outer
    order = pd.factorize(outer * len(text.values) + codes)[0]
    rows = np.argsort(outer, kind="stable")
    for row in rows[1:][(np.diff(order[rows]) < 0) & (np.diff(outer[rows]) == 0)]:
        problem = (
            f"the stage {show(text.values[text.codes[row]])} comes back after another, so the "
            "order of the stages is unclear; number them, or keep the rows of each together"
        )
        raise sheet.error(int(row), column, problem, "ambiguous")
    if len(names := list(dict.fromkeys(filter(None, text.values)))) > 1:
        sheet.note(
            f"played {sheet.headings.show([column])} in the file's order: {show_some(names)}"
        )
    return order


def _numbered(times: Iterable[Any]) -> list[dict[str, Any]]:
    return [{"stage": k, "time": time} for k, time in enumerate(times)]
