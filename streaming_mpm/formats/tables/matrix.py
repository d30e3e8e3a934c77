"""A matrix with labels: a row for each worker, a column for each task, and perhaps a stage."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.body import Text
from streaming_mpm.formats.tables.edges import indexed_edges
from streaming_mpm.formats.tables.matrix_columns import matrix_columns
from streaming_mpm.formats.tables.sheet import Sheet, not_utf8
from streaming_mpm.formats.tables.stages import read_stages, stage_record
from streaming_mpm.formats.tables.values import Labels, read_labels, read_numbers
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.parse.column_names import is_summary, rank, words

_STATISTICS = {
    **dict.fromkeys(("min", "lowest", "cheapest"), ("min",)),
    **dict.fromkeys(("max", "highest"), ("max",)),
    **dict.fromkeys(("best", "worst"), ("min", "max")),
    **dict.fromkeys(("all", "overall"), ("sum", "mean", "min", "max")),
    "count": ("count",),
}
"""Max may be a person, so these labels mark a summary only if it is such a statistic."""


def matrix_records(sheet: Sheet) -> Iterator[Record]:
    """Yield the stages of a matrix table. An empty cell forbids its pair."""
    when, label, columns = matrix_columns(sheet)
    names = sheet.headings.names
    if not columns:
        raise StageError("bad_table", "the matrix has no column of costs")
    sheet.load([label, *when.all], columns)
    text = sheet.text(label)
    summaries = np.array(list(map(is_summary, text.values)))[text.codes]
    if not summaries.all():
        sheet.drop(summaries, "skipped {} of totals or averages")
    costs = read_numbers(sheet, columns, "cost")
    kept = ~_are_statistics([names[k] for k in columns], costs)
    columns, costs = [k for k, keep in zip(columns, kept, strict=True) if keep], costs[:, kept]
    if not when.main:
        text = sheet.text(label)
        summaries = _are_statistics([text.values[code] for code in text.codes], costs.T)
        sheet.drop(summaries, "skipped {} of statistics")
        costs = costs[~summaries]
    (rows,) = read_labels(sheet, sheet.text(label))
    (tasks,) = read_labels(sheet, Text(np.arange(len(columns)), [names[k] for k in columns]))
    _check_labels(sheet, rows, label, tasks, columns)
    costs = costs[:, np.argsort(tasks.codes)]
    found = read_stages(sheet, when)
    stages = [(keys, at[np.argsort(rows.codes[at])]) for keys, at in found.split()]
    general = _is_general(sheet, names[label], rows.names == tasks.names, costs[stages[0][1]])
    down, across = ("node", "nodes") if general else ("worker", "tasks")
    sheet.note_understood("a matrix", {"stage": found.columns, down: label, across: columns})
    if not general:
        sheet.note_rows(np.isnan(costs).sum(axis=1) > 0, "forbade the empty cells of {}")

    def form(at: Ints) -> dict[str, Any]:
        _refuse_repeats(sheet, rows, label, at)
        return _form(rows.named(rows.codes[at]), tasks.names, costs[at], general)

    yield from (stage_record(sheet, *stage, form) for stage in stages)


def _are_statistics(labels: Sequence[str], costs: Floats) -> Flags:
    """Say which columns are named for a statistic of the others, and hold it in every row."""
    kinds = [_STATISTICS.get(label.lower().rstrip(".:"), ()) for label in labels]
    found = np.array(list(map(bool, kinds)))
    if not found.any() or np.count_nonzero(~found) < 2:
        return np.zeros_like(found)
    others = np.ma.masked_invalid(costs[:, ~found])
    for k in np.flatnonzero(found):
        statistics = (getattr(others, kind)(axis=1) for kind in kinds[k])
        found[k] = any(np.ma.allclose(costs[:, k], value, atol=0.005) for value in statistics)
    return found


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
            f"{sheet.line(first)}; for several stages, put a column 'stage' in front, and for "
            "a table of edges, give --task-column and --cost-column"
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
