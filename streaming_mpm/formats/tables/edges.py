"""An edge table: a row for each allowed pair of each stage."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.headings import check_distinct
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.stage_columns import stage_columns
from streaming_mpm.formats.tables.stages import read_stages, stage_record
from streaming_mpm.formats.tables.values import Labels, read_labels, read_numbers
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.errors import StageError, show


def edge_records(sheet: Sheet) -> Iterator[Record]:
    """Yield the stages of an edge table.

    A row with no cost forbids its pair, and a row with one end lists a vertex on its own.
    """
    cost = sheet.headings.need("cost")
    ends, general = _ends(sheet)
    when = stage_columns(sheet, sheet.headings, taken=[*ends, cost])
    check_distinct(sheet.headings, [*ends, cost, *when.all])
    sheet.load([*ends, *when.all], [cost])
    stages = read_stages(sheet, when)
    named: dict[str, Any] = {"nodes": ends} if general else {"worker": ends[0], "task": ends[1]}
    sheet.note_understood("edges", {"stage": stages.columns, **named, "cost": cost})
    if not when.main and sum(map(bool, sheet.headings.names)) > 3:
        sheet.note("read all rows as one stage; --stage-column names a column of stages")
    texts = [sheet.text(k) for k in ends]
    left, right = (
        read_labels(sheet, *texts) if general else [read_labels(sheet, text)[0] for text in texts]
    )
    costs = read_numbers(sheet, [cost], "cost")[:, 0]
    absent = np.isnan(costs)
    for column, labels in zip(ends, (left, right), strict=True):
        missing = (labels.codes == NONE) & ~absent
        sheet.refuse(missing, column, "the row has a cost, but this id is missing")
    forbidden = absent & (left.codes != NONE) & (right.codes != NONE)
    sheet.refuse_short(forbidden, cost)
    sheet.note_rows(forbidden, "forbade the pairs of {} with no cost")

    def form(rows: Ints) -> dict[str, Any]:
        priced = rows[~absent[rows]]
        _refuse_conflicts(sheet, priced, left, right, costs, bool(when.main))
        return _message(rows, priced, left, right, costs)

    yield from (stage_record(sheet, *stage, form) for stage in stages.split())


def _ends(sheet: Sheet) -> tuple[list[int], bool]:
    """Return the columns of the two ends, and whether the ends are nodes of one set."""
    headings, general = sheet.headings, sheet.options.general
    is_named = headings.has("worker", "task") or headings.given.keys() & {"worker", "task"}
    if is_named or not headings.has("first", "second"):
        return [headings.need("worker"), headings.need("task")], bool(general)
    ends = [headings.need("first"), headings.need("second")]
    if general is None:
        names = " and ".join(show(headings.names[k]) for k in ends)
        sheet.note(f"read {names} as nodes of one set; --two-sided makes them workers and tasks")
    return ends, general is not False


def _refuse_conflicts(
    sheet: Sheet, rows: Ints, left: Labels, right: Labels, costs: Floats, has_stages: bool
) -> None:
    """Refuse a stage that gives one pair two different costs."""
    firsts, seconds = left.codes[rows], right.codes[rows]
    if left.names is right.names:
        rows = rows[firsts != seconds]
        firsts, seconds = np.sort([left.codes[rows], right.codes[rows]], axis=0)
    keys = firsts * len(right.names) + seconds
    order = np.argsort(keys, kind="stable")
    keys, rows = keys[order], rows[order]
    for k in np.flatnonzero((keys[1:] == keys[:-1]) & (costs[rows[1:]] != costs[rows[:-1]])):
        a, b = rows[k : k + 2]
        raise StageError(
            "duplicate_edge",
            f"lines {sheet.line(a)} and {sheet.line(b)} both join "
            f"{show(left.names[left.codes[a]])} and {show(right.names[right.codes[a]])}, at "
            f"{costs[a]:g} and {costs[b]:g}; keep one"
            + ("" if has_stages else ", or name the column of stages with --stage-column"),
        )


def _message(
    rows: Ints, priced: Ints, left: Labels, right: Labels, costs: Floats
) -> dict[str, Any]:
    message: dict[str, Any]
    if left.names is right.names:
        firsts = seconds = _present(np.concatenate([left.codes[rows], right.codes[rows]]))
        message = {"nodes": left.named(firsts)}
    else:
        firsts, seconds = _present(left.codes[rows]), _present(right.codes[rows])
        message = {"workers": left.named(firsts), "tasks": right.named(seconds)}
    positions = firsts.searchsorted(left.codes[priced]), seconds.searchsorted(right.codes[priced])
    return message | {"edges": indexed_edges(*positions, costs[priced])}


def _present(codes: Ints) -> Ints:
    return np.unique(codes[codes != NONE])


def indexed_edges(rows: Ints, columns: Ints, costs: Floats) -> dict[str, Any]:
    """Build the `edges` of a message from the positions of their ends."""
    order = np.lexsort((columns, rows))
    return {
        "rows": rows[order].astype(np.int32),
        "columns": columns[order].astype(np.int32),
        "costs": costs[order],
    }
