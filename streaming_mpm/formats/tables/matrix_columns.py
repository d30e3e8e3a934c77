"""Which columns of a matrix hold its stage, its labels and its costs."""

import re
from itertools import takewhile
from typing import NamedTuple

from streaming_mpm.formats.tables.headings import Headings
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.spelling import is_number
from streaming_mpm.formats.tables.stage_columns import StageColumns, period_of, stage_columns
from streaming_mpm.model.parse.column_names import is_summary, rank, words

_OTHER_TABLES = ("cost", "latitude", "longitude", "x", "y")
"""A heading that is just one of these names is a sign of another kind of table."""
_COUNTER = re.compile(r"|unnamed: ?\d+|level_0|#|index|idx|row|rowid|id|s\.? ?no\.?|no\.?|nr\.?")
"""In front of the labels, a column with such a heading may only count the rows."""
_NUMBERING = ("id", "no", "nr", "number")
_JUDGED_COLUMNS = 50
"""Only this many columns are looked at to tell a matrix, which keeps wide ones quick."""


class MatrixColumns(NamedTuple):
    when: StageColumns
    label: int
    costs: list[int]


def matrix_columns(sheet: Sheet) -> MatrixColumns:
    """Find each column's role. Row counters, further ids and summaries are left out."""
    names = sheet.headings.names
    counters = len(list(takewhile(lambda k: _is_counter(sheet, k), range(len(names) - 1))))
    when, label = _label_columns(sheet, counters)
    if any(any(sheet.sample(k)) for k in range(counters)) and not _holds_labels(sheet, label):
        counters, (when, label) = 0, _label_columns(sheet, 0)
    others = [k for k in range(counters, len(names)) if k != label and k not in when.all]
    ids = set(takewhile(lambda k: _identifies(sheet, k), (k for k in others if k > label)))
    ids.update(takewhile(lambda k: _identifies(sheet, k), others[::-1]))
    ids.update(k for k in others if k < label and _identifies(sheet, k))
    return MatrixColumns(
        when, label, [k for k in others if k not in ids and not is_summary(names[k])]
    )


def is_matrix(sheet: Sheet) -> bool:
    """Say whether the header and the first rows can only be those of a matrix."""
    _, label, others = matrix_columns(sheet)
    headings, others = sheet.headings, others[:_JUDGED_COLUMNS]
    names, corner = headings.names, headings.names[label]
    if not others:
        return False
    if not corner:
        return any(names)
    is_named = "/" in corner or "\\" in corner or "worker" in headings.given
    is_named |= bool(_ranks(corner, ("worker", "id", "first")))
    foreign = not headings.are_lettered() and any(
        min(_ranks(names[k], _OTHER_TABLES), default=2) < 2 for k in others
    )
    numeric = [k for k in others if not _is_text(sheet, k) or _ranks(names[k], ("worker", "task"))]
    allows_remarks = is_named and len(numeric) > 1 and not sheet.options.for_tracks()
    cells = [cell for k in (numeric if allows_remarks else others) for cell in sheet.sample(k)]
    has_costs = 4 * sum(map(is_number, cells)) >= 3 * len(cells)
    has_labels = not any(map(is_number, sheet.sample(label)))
    has_header = not all(is_number(names[k]) for k in others)
    return has_costs and not foreign and (is_named or (has_labels and has_header))


def has_two_ends(sheet: Sheet) -> bool:
    """Say whether the columns are named as the ends of edges, whose ids may look like costs."""
    _, label, others = matrix_columns(sheet)
    headings, names = sheet.headings, sheet.headings.names
    firsts, seconds = headings.candidates("first"), headings.candidates("second")
    if len(firsts) == len(seconds) == 1 and not headings.are_lettered():
        level = rank(names[firsts[0]], "first")
        follows_counter = level == 0 and _is_counter(sheet, label)
        if level == rank(names[seconds[0]], "second") and (firsts[0] == label or follows_counter):
            return True
    if not names[label]:
        return False
    is_lone_kind = len(others) == 1 and _names_a_kind(names[others[0]])
    if is_lone_kind and _are_digits(sheet, label) and _are_digits(sheet, others[0]):
        return True
    is_keyed = words(names[label])[-1:] == ("id",)
    for k in range(min(len(names), _JUDGED_COLUMNS)):
        parts = words(names[k])
        if k == label or not parts:
            continue
        is_task, is_numbered = rank(names[k], "task") is not None, parts[-1] in _NUMBERING
        is_plain = parts == ("task",) or (is_task and is_numbered)
        is_likely = is_task and (others == [k] or parts in (("job",), ("order",)))
        is_other_key = is_keyed and parts[1:] == ("id",) and rank(parts[0], "id") is None
        if is_plain or ((is_likely or is_other_key) and _are_digits(sheet, k)):
            return True
    return False


def _names_a_kind(heading: str) -> bool:
    """Say whether a heading is a usual one for ids, such as `rider`, and so is no task's label."""
    return bool(_ranks(heading, ("worker", "task", "id", "second")))


def _label_columns(sheet: Sheet, start: int) -> tuple[StageColumns, int]:
    """Return the columns of the stage and the column of the row labels, from column `start` on.

    They come before the costs, unless the last column is named for the labels.
    """
    given, names = sheet.headings.given, sheet.headings.names
    front = names[start:]
    if not given.keys() & {"stage", "time"} and not any(words(n) == ("stage",) for n in front[:2]):
        front = list(
            takewhile(lambda n: _ranks(n, ("stage", "time", "date")) or period_of(n), front)
        )
    when = stage_columns(sheet, Headings([*names[:start], *front], given))
    if "worker" in given:
        label = sheet.headings.need("worker")
        return when._replace(inner=tuple(k for k in when.inner if k != label)), label
    free = [k for k in range(start, len(names)) if k not in when.all] or [0]
    last = names[free[-1]]
    is_last = bool(_ranks(last, ("worker", "id"))) and not all(
        map(is_number, sheet.sample(free[-1]))
    )
    is_last = (
        is_last
        and not _holds_labels(sheet, free[0])
        and not _ranks(names[free[0]], ("id", "first"))
    )
    if (is_last or words(last) in (("worker",), ("node",))) and names[free[0]]:
        return when, free[-1]
    if when.inner and not _holds_labels(sheet, free[0]):  # Such as the shifts of each date.
        return when._replace(inner=when.inner[:-1]), when.inner[-1]
    return when, free[0]


def _is_counter(sheet: Sheet, column: int) -> bool:
    is_named = _COUNTER.fullmatch(sheet.headings.names[column].lower()) is not None
    return is_named and (_are_digits(sheet, column) or not any(sheet.sample(column)))


def _are_digits(sheet: Sheet, column: int) -> bool:
    return all(cell.removesuffix(".0").isdigit() for cell in sheet.sample(column))


def _holds_labels(sheet: Sheet, column: int) -> bool:
    name = sheet.headings.names[column]
    is_named = words(name) in (("worker",), ("node",)) or _identifies(sheet, column)
    return is_named or not any(map(is_number, sheet.sample(column)))


def _identifies(sheet: Sheet, column: int) -> bool:
    """Say whether a column is named for an id or a name, and does not hold what only costs do."""
    name = sheet.headings.names[column]
    if all(re.fullmatch("[A-Z]{2}", code) for code in (name, *sheet.headings.names[-2:])):
        return False  # Among such codes, ID is Idaho and NO is Norway.
    parts, cells = words(name), sheet.sample(column)
    if name and _is_counter(sheet, column) and len(cells) > 1:
        counts = (list(map(str, range(first, first + len(cells)))) for first in (0, 1))
        if cells in counts:
            return True
    is_named = name == "#" or (parts and parts[-1] in (*_NUMBERING, "name", "surname"))
    is_named = is_named or (len(parts) > 1 and rank(name, "worker") is not None)
    return bool(is_named) and not any(
        re.fullmatch(r"-\d.*|\d*[.,]\d*[1-9]\d*", cell) for cell in cells
    )


def _is_text(sheet: Sheet, column: int) -> bool:
    cells = list(filter(None, sheet.sample(column)))
    return bool(cells) and not any(map(is_number, cells))


def _ranks(name: str, roles: tuple[str, ...]) -> list[int]:
    return [found for role in roles if (found := rank(name, role)) is not None]
