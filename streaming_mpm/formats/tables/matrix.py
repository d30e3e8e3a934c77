"""A matrix with labels: a row for each worker, a column for each task, and perhaps a stage."""

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.body import Text
from streaming_mpm.formats.tables.dialect import is_total
from streaming_mpm.formats.tables.edges import indexed_edges
from streaming_mpm.formats.tables.headings import Headings, rank, words
from streaming_mpm.formats.tables.sheet import Sheet, not_utf8
from streaming_mpm.formats.tables.spelling import ABSENT, decimal_marks
from streaming_mpm.formats.tables.stages import split_stages, stage_columns, stage_record
from streaming_mpm.formats.tables.values import Labels, read_labels, read_numbers
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.errors import StageError, show

_OTHER_TABLES = ("cost", "latitude", "longitude", "x", "y")
"""A heading that is just one of these names is a sign of another kind of table."""


def _label_columns(headings: Headings) -> tuple[list[int], int]:
    """Return the columns of the stage, and the column of the row labels.

    They come before the costs, unless the last column is named for the labels.
    """
    given, names = headings.given, headings.names
    if not given.keys() & {"stage", "time"} and not any(words(n) == ("stage",) for n in names[:2]):
        names = list(takewhile(lambda name: _ranks(name, ("stage", "time", "date")), names))
    when = stage_columns(Headings(names, given))
    if "worker" in given:
        return when, headings.need("worker")
    free = [k for k in range(len(headings.names)) if k not in when] or [0]
    is_last = words(headings.names[free[-1]]) in (("worker",), ("node",))
    return when, free[-1 if is_last and headings.names[free[0]] else 0]


def _ranks(name: str, roles: tuple[str, ...]) -> list[int]:
    return [found for role in roles if (found := rank(name, role)) is not None]


def is_matrix(sheet: Sheet) -> bool:
    """Say whether the header and the first rows can only be those of a matrix."""
    when, label = _label_columns(sheet.headings)
    names, rows = sheet.headings.names, [row.cells for row in sheet.dialect.sample]
    others = [k for k in range(len(names)) if k != label and k not in when][:50]
    corner = names[label]
    if not others or not corner:
        return bool(others)
    is_named = "/" in corner or "\\" in corner or "worker" in sheet.headings.given
    is_named |= bool(_ranks(corner, ("worker", "id", "first")))
    foreign = not sheet.headings.are_lettered() and any(
        min(_ranks(names[k], _OTHER_TABLES), default=2) < 2 for k in others
    )
    foreign |= any(words(names[k]) in (("task",), ("task", "id")) for k in others)
    cells = [row[k] for row in rows for k in others if k < len(row)]
    has_costs = 4 * sum(map(_is_number, cells)) >= 3 * len(cells)
    has_labels = not any(_is_number(row[label]) for row in rows if label < len(row))
    has_header = not all(_is_number(names[k]) for k in others)
    return has_costs and not foreign and (is_named or (has_labels and has_header))


def _is_number(cell: str) -> bool:
    return cell.lower() in ABSENT or bool(decimal_marks(cell))


def matrix_records(sheet: Sheet) -> Iterator[Record]:
    """Yield the stages of a matrix table. An empty cell forbids its pair."""
    when, label = _label_columns(sheet.headings)
    names = sheet.headings.names
    columns = [k for k in range(len(names)) if k != label and k not in when]
    if columns and is_total(names[columns[-1]]):
        sheet.note(f"skipped the column {show(names[columns.pop()])}")
    sheet.load([label, *when], columns)
    costs = read_numbers(sheet, columns, "cost")
    (rows,) = read_labels(sheet, sheet.text(label))
    (tasks,) = read_labels(sheet, Text(np.arange(len(columns)), [names[k] for k in columns]))
    _check_labels(sheet, rows, label, tasks, columns)
    costs = costs[:, np.argsort(tasks.codes)]
    stages = [(keys, at[np.argsort(rows.codes[at])]) for keys, at in split_stages(sheet, when)]
    general = _is_general(sheet, names[label], rows.names == tasks.names, costs[stages[0][1]])
    if not general:
        sheet.note_rows(np.isnan(costs).sum(axis=1) > 0, "forbade the empty cells of {}")

    def form(at: Ints) -> dict[str, Any]:
        _refuse_repeats(sheet, rows, label, at)
        return _form(rows.named(rows.codes[at]), tasks.names, costs[at], general)

    yield from (stage_record(sheet, *stage, form) for stage in stages)


def _check_labels(sheet: Sheet, rows: Labels, label: int, tasks: Labels, at: list[int]) -> None:
    sheet.refuse(rows.codes == NONE, label, "the row has no label")
    line = sheet.dialect.header.start + 1
    for k in np.flatnonzero(tasks.codes == NONE):
        raise StageError("bad_table", f"line {line}: column {at[k] + 1} has no label")
    for code in np.flatnonzero(np.bincount(tasks.codes) > 1):
        name = show(tasks.names[code])
        raise StageError("duplicate_id", f"line {line}: two columns have the label {name}")
    for name in tasks.names:
        if "\ufffd" in name:
            raise StageError("ambiguous", f"line {line}: {not_utf8(name)}")


def _refuse_repeats(sheet: Sheet, rows: Labels, label: int, at: Ints) -> None:
    for k in np.flatnonzero(np.diff(rows.codes[at]) == 0):
        first, again = sorted(at[k : k + 2].tolist())
        problem = (
            f"{show(rows.names[rows.codes[first]])} already has a row, on line "
            f"{sheet.line(first)}; for several stages, put a column 'stage' in front"
        )
        raise sheet.error(again, label, problem, "duplicate_id")


def _is_general(sheet: Sheet, corner: str, same_labels: bool, first: Floats) -> bool:
    """Say whether the matrix is a general graph.

    The option decides, or else the corner's heading. Failing those, a symmetric matrix with no
    diagonal is taken as distances between nodes.
    """
    if sheet.options.general is not None:
        return sheet.options.general
    if rank(corner, "node") is not None:
        return True
    if not same_labels or first.shape[0] != first.shape[1] or "worker" in words(corner):
        return False
    agrees = (first == first.T) | np.isnan(first) | np.isnan(first.T)
    diagonal = first.diagonal()
    general = bool(agrees.all() and ((diagonal == 0) | ~np.isfinite(diagonal)).all())
    read, flag = ("nodes of one set", "--two-sided") if general else ("two sides", "--general")
    sheet.note(f"rows and columns have the same labels: read as {read}; {flag} says otherwise")
    return general


def _form(workers: list[str], tasks: list[str], costs: Floats, general: bool) -> dict[str, Any]:
    """Build a stage's message: a matrix, or a list of edges if any cell is empty.

    A general matrix may give only one triangle.
    """
    sides: dict[str, Any] = {"workers": workers, "tasks": tasks}
    if general:
        position = {name: k for k, name in enumerate(tasks)}
        for name in workers:
            if name not in position:
                raise StageError("unknown_id", f"the node {show(name)} has a row but no column")
        sides, costs = {"nodes": workers}, costs[:, [position[name] for name in workers]]
        costs = np.where(np.isnan(costs), costs.T, costs)
        np.fill_diagonal(costs, 0)
    present = ~np.isnan(costs)
    if present.all():
        return sides | {"costs": costs}
    rows, columns = np.nonzero(present)
    return sides | {"edges": indexed_edges(rows, columns, costs[present])}
