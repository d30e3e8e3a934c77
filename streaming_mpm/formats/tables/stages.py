"""Group the rows of an edge table or of a matrix into stages."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.headings import Headings, words
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.spelling import decimal_mark_of, number
from streaming_mpm.formats.tables.times import NEVER, read_times
from streaming_mpm.formats.tables.values import natural
from streaming_mpm.model.arrays import Ints
from streaming_mpm.model.errors import StageError, show

Keys = list[dict[str, Any]]
"""Each stage, in order, has its `stage` and perhaps its `time`."""
_MISSING = "the stage is missing; give it on every row"
_DATED = re.compile(r"\d[-/.:]\d|\d{8}T|\d[ -][A-Za-z]{3,9}[ -]\d|[A-Za-z]{3} \d\d?,? \d")


def stage_columns(headings: Headings) -> list[int]:
    stage = headings.find("stage")
    return headings.clock() if stage is None else [stage]


def split_stages(sheet: Sheet, columns: list[int]) -> list[tuple[dict[str, Any], Ints]]:
    """Return the keys and the rows of each stage. Without a column, the table is one stage."""
    if not columns:
        return [({"stage": 0}, np.arange(len(sheet)))]
    ranks, keys = _ranked(sheet, columns)
    order = np.argsort(ranks, kind="stable")
    return list(zip(keys, np.split(order, np.cumsum(np.bincount(ranks))[:-1]), strict=True))


def stage_record(
    sheet: Sheet, keys: dict[str, Any], rows: Ints, form: Callable[[Ints], dict[str, Any]]
) -> Record:
    """Make a stage's record from its rows. If `form` refuses them, the record holds the error."""
    place = f"stage {keys['stage']} (from line {sheet.line(rows.min())})"
    try:
        return Record(place, keys | form(rows))
    except StageError as error:
        return Record(place, error)


def _ranked(sheet: Sheet, columns: list[int]) -> tuple[Ints, Keys]:
    """Return each row's stage index, and each stage's keys.

    Integers are used as the stages' numbers. Other numbers, dates and names only give their order.
    """
    text = sheet.text(columns[-1])
    sheet.refuse(text.blank(), columns[-1], _MISSING)
    cells = [cell or "0" for cell in text.values]
    mark = sheet.options.decimal or decimal_mark_of(cells) or "."
    values: list[Any] = [number(cell, mark) for cell in cells]
    is_date = "date" in words(sheet.headings.names[columns[-1]])
    if None not in values and not is_date and (np.abs(values) < 2**53).all():
        distinct, ranks = np.unique(np.array(values)[text.codes], return_inverse=True)
        if not (distinct % 1).any():
            return ranks, [{"stage": int(value)} for value in distinct]
        return ranks, _numbered(distinct.tolist())
    if any(map(_DATED.search, cells)) or any(cell.isdigit() for cell in filter(None, text.values)):
        times = read_times(sheet, columns)
        sheet.refuse(times.moments == NEVER, columns[-1], _MISSING)
        moments, ranks = np.unique(times.moments, return_inverse=True)
        return ranks, _numbered([times.format(moment) for moment in moments.tolist()])
    return _by_name(sheet, columns[-1])


def _by_name(sheet: Sheet, column: int) -> tuple[Ints, Keys]:
    """Order named stages by their numbers, as in week 9 and week 10, or else as the file does."""
    text = sheet.text(column)
    names = list(dict.fromkeys(filter(None, text.values)))
    are_numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
    if are_numbered:
        names.sort(key=natural)
    position = {name: k for k, name in enumerate(names)}
    ranks = np.array([position.get(cell, 0) for cell in text.values], np.int64)[text.codes]
    for row in () if are_numbered else np.flatnonzero(np.diff(ranks) < 0) + 1:
        problem = (
            f"the stage {show(names[ranks[row]])} comes back after another, so the order of the "
            "stages is unclear; number them, or keep the rows of each together"
        )
        raise sheet.error(int(row), column, problem, "ambiguous")
    return ranks, _numbered(names)


def _numbered(times: list[Any]) -> Keys:
    return [{"stage": k, "time": time} for k, time in enumerate(times)]
