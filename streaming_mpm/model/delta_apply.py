"""The full stage that a delta stands for.

Removals come first, so an id may leave and join again. Vertices that stay keep their order, and
new ones follow them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Flags, Floats, Ints, Pairs
from streaming_mpm.model.delta import POINTS_OF, Delta, Part
from streaming_mpm.model.edge_edits import edited
from streaming_mpm.model.edge_lists import edge_form, locate
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.forms import Form, read_placed, same_space
from streaming_mpm.model.graphs import EdgeGraph, Edges, Lineage, PointGraph, digest
from streaming_mpm.model.ids import Ids

_NOBODY = Ids(())


class _Side(NamedTuple):
    name: str
    ids: Ids
    stayed: Ints | None
    """The old positions of the vertices that stayed; None if all did."""
    added: Ints
    """The new positions of the others."""


def apply_delta(base: Form, delta: Delta) -> Form:
    graph = base.graph
    names = ("workers", "tasks") if graph.two_sided else ("nodes",)
    _check_keys(delta, names, isinstance(graph, PointGraph))
    sides = [_new_side(name, old, delta) for name, old in zip(names, base[:2], strict=False)]
    delta.limits.check("vertices", sum(len(side.ids) for side in sides), "delta.add")
    left, right = sides[0], sides[-1]
    if isinstance(graph, PointGraph):
        return Form(left.ids, right.ids, _new_points(graph, left, right, delta))
    assert isinstance(graph, EdgeGraph)
    return Form(left.ids, right.ids, _new_edges(graph, left, right, delta))


def _check_keys(delta: Delta, names: tuple[str, ...], has_points: bool) -> None:
    known = {*names, *(POINTS_OF[name] for name in names)} if has_points else {*names, "edges"}
    for part in (delta.add, delta.change, delta.remove):
        keys = [*part.ids, *part.points, *(["edges"] if part.edges else [])]
        for key in keys:
            if key not in known or (part is delta.change and not has_points and key != "edges"):
                raise StageError(
                    "bad_delta",
                    f"{part.name}.{key} does not fit stage {delta.base}, which has "
                    f"{' and '.join(names)} with {'points' if has_points else 'edges'}",
                )


def _positions(part: Part, name: str, ids: Ids) -> Ints:
    named = part.ids.get(name, _NOBODY)
    positions = ids.find(named.values)
    for k in np.flatnonzero(positions == NONE):
        raise StageError("unknown_id", f"{part.name}.{name}[{k}]: there is no {show(named[k])}")
    return positions


def _new_side(name: str, old: Ids, delta: Delta) -> _Side:
    leaving, joining = _positions(delta.remove, name, old), delta.add.ids.get(name, _NOBODY)
    if not len(leaving) and not len(joining):
        return _Side(name, old, None, NO_PAIRS.rows)
    known = old.find(joining.values)
    for k in np.flatnonzero((known != NONE) & ~np.isin(known, leaving)):
        raise StageError(
            "duplicate_id", f"delta.add.{name}[{k}]: {show(joining[k])} is there already"
        )
    stayed = np.delete(np.arange(len(old)), leaving)
    ids = Ids([*old.at(stayed), *joining.values])
    return _Side(name, ids, stayed if len(leaving) else None, np.arange(len(stayed), len(ids)))


def _new_points(graph: PointGraph, left: _Side, right: _Side, delta: Delta) -> PointGraph:
    here, rows = _moved_points(graph.row_points, left, graph.distance, delta)
    there, cols = here, rows
    if graph.two_sided:
        there, cols = _moved_points(graph.col_points, right, graph.distance, delta)
        here, there = same_space(here, there, "worker_points", "task_points")
    result = replace(graph, row_points=here, col_points=there)
    result.notes.lineage = _descendant(
        graph, left, right, Pairs(rows, cols), here[rows], there[cols]
    )
    return result


def _moved_points(old: Floats, side: _Side, distance: str, delta: Delta) -> tuple[Floats, Ints]:
    """The side's points, and the positions of those that are new or have moved."""
    added, changed = (
        _points(part, side.name, distance, delta) for part in (delta.add, delta.change)
    )
    key, stayed = POINTS_OF[side.name], old if side.stayed is None else old[side.stayed]
    points = np.concatenate(same_space(stayed, added, f"the base's {key}", f"delta.add.{key}"))
    positions = _positions(delta.change, side.name, side.ids)
    points[positions] = same_space(points, changed, f"the base's {key}", f"delta.change.{key}")[1]
    return points, np.union1d(positions, side.added)


def _points(part: Part, name: str, distance: str, delta: Delta) -> Floats:
    key, ids = POINTS_OF[name], part.ids.get(name, _NOBODY)
    message = {name: ids.values, key: part.points.get(key, ())}
    try:
        return read_placed(message, name, key, distance, delta.limits)[1]
    except StageError as error:
        raise StageError(error.reason, f"{part.name}: {error}") from None


def _new_edges(base: EdgeGraph, left: _Side, right: _Side, delta: Delta) -> EdgeGraph:
    graph = _allowed(base)
    if left.stayed is not None or right.stayed is not None:
        graph = _without_leavers(graph, left.stayed, right.stayed)
    shape = len(left.ids), len(right.ids)
    edits, removes = _edits(delta, left.ids, right.ids)
    result = edited(graph, edits, removes, shape)
    delta.limits.check("edges", int((result.stop - result.start).sum()), "delta")
    if graph.notes.turned is not None:
        swapped = Edges(edits.cols, edits.rows, edits.costs)
        result.notes.turned = edited(graph.notes.turned, swapped, removes, shape[::-1])
    result.notes.is_finite = bool((np.isfinite(edits.costs) | removes).all())
    changed = Pairs(np.union1d(edits.rows, left.added), right.added)
    result.notes.lineage = _descendant(base, left, right, changed, *edits, removes)
    return result


def _allowed(graph: EdgeGraph) -> EdgeGraph:
    """The base was accepted, so each of its costs that is not finite forbids its pair."""
    if graph.notes.is_finite or np.isfinite(graph.costs).all():
        return graph
    return graph.finite()


def _without_leavers(graph: EdgeGraph, rows: Ints | None, cols: Ints | None) -> EdgeGraph:
    if cols is not None:
        return graph.take(np.arange(graph.shape[0]) if rows is None else rows, cols)
    kept = replace(graph, start=graph.start[rows], stop=graph.stop[rows])
    kept.notes.pool = graph.notes.pool
    return kept


def _edits(delta: Delta, left: Ids, right: Ids) -> tuple[Edges, Flags]:
    """The distinct pairs to edit, and which of them to remove."""
    listed = [(*NO_PAIRS, np.empty(0), np.empty(0, np.bool_))]
    for part in (delta.add, delta.change, delta.remove):
        if part.edges is None:
            continue
        firsts, seconds, costs, nulls = part.edges
        pairs = locate(firsts, seconds, left, right, f"{part.name}.edges")
        listed.append((*pairs, costs, np.zeros(len(costs), np.bool_) if nulls is None else nulls))
    rows, cols, costs, nulls = map(np.concatenate, zip(*listed, strict=True))
    form = edge_form(left, right, Edges(rows, cols, costs), nulls)
    assert form.nulls is not None
    return form.graph.edges(), form.nulls


def _descendant(
    base: EdgeGraph | PointGraph,
    left: _Side,
    right: _Side,
    changed: Pairs,
    *edits: Floats | Ints | Flags,
) -> Lineage | None:
    if base.notes.lineage is None:
        return None
    parent = base.notes.lineage.version
    stayed = (side.stayed for side in (left, right) if side.stayed is not None)
    return Lineage(digest(parent, *changed, *edits, *stayed), parent, *changed)
