"""The full stage that a delta stands for.

Removals come first, so an id may leave and join again. Vertices that stay keep their order, and
new ones follow them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints
from streaming_mpm.model.edge_edits import edited, without_leavers
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph, PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.notes import Bequest, Origin
from streaming_mpm.model.parse.delta import POINTS_OF, Delta, Part
from streaming_mpm.model.parse.edge_lists import distinct_edges, locate
from streaming_mpm.model.parse.forms import Form, read_placed, same_space
from streaming_mpm.model.versions import Version, new_version

_NOBODY = Ids(())


class _Side(NamedTuple):
    name: str
    ids: Ids
    old_to_new: Ints | None
    """The new position of each old vertex, NONE if it left; None if all stayed."""
    added: Ints
    """The positions of the new vertices."""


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
    ids, old_to_new = old.replacing(leaving, joining.values)
    return _Side(
        name,
        ids,
        old_to_new if len(leaving) else None,
        np.arange(len(ids) - len(joining), len(ids)),
    )


def _new_points(graph: PointGraph, left: _Side, right: _Side, delta: Delta) -> PointGraph:
    here, rows = _moved_points(graph.row_points, left, graph.distance, delta)
    there, cols = here, rows
    if graph.two_sided:
        there, cols = _moved_points(graph.col_points, right, graph.distance, delta)
        here, there = same_space(here, there, "worker_points", "task_points")
    result = replace(graph, row_points=here, col_points=there)
    _descend(graph, result, rows, cols)
    for k, (side, placed) in enumerate(((left, rows), (right, cols))):
        if graph.notes.is_delta and graph.layouts[k].order is not None:
            result.layouts[k].origin = Origin(
                graph.layouts[k], graph.embedded[k], side.old_to_new, placed
            )
    return result


def _moved_points(old: Floats, side: _Side, distance: str, delta: Delta) -> tuple[Floats, Ints]:
    """The side's points, and the positions of those that are new or have moved."""
    added, changed = (
        _points(part, side.name, distance, delta) for part in (delta.add, delta.change)
    )
    key = POINTS_OF[side.name]
    stayed = old if side.old_to_new is None else old.compress(side.old_to_new != NONE, axis=0)
    points = np.concatenate(same_space(stayed, added, f"the base's {key}", f"delta.add.{key}"))
    positions = _positions(delta.change, side.name, side.ids)
    points[positions] = same_space(points, changed, f"the base's {key}", f"delta.change.{key}")[1]
    return points, _union(positions, side.added)


def _points(part: Part, name: str, distance: str, delta: Delta) -> Floats:
    key, ids = POINTS_OF[name], part.ids.get(name, _NOBODY)
    message = {name: ids.values, key: part.points.get(key, ())}
    try:
        return read_placed(message, name, key, distance, delta.limits)[1]
    except StageError as error:
        raise StageError(error.reason, f"{part.name}: {error}") from None


def _new_edges(base: EdgeGraph, left: _Side, right: _Side, delta: Delta) -> EdgeGraph:
    graph = _allowed(base)
    if left.old_to_new is not None or right.old_to_new is not None:
        graph = without_leavers(graph, left.old_to_new, right.old_to_new)
    edits, unchecked = _edits(delta, left.ids, right.ids)
    result = edited(graph, edits, (len(left.ids), len(right.ids)))
    delta.limits.check("edges", result.size, "delta")
    result.notes.unchecked = unchecked
    _descend(base, result, _union(edits.rows, left.added), right.added)
    holder = base.notes.negated or base
    if base.notes.is_delta and holder.notes.transpose is not None:
        transpose, holder.notes.transpose = holder.notes.transpose, None
        result.notes.bequest = Bequest(
            transpose, holder is not base, left.old_to_new, right.old_to_new, edits
        )
    return result


def _allowed(graph: EdgeGraph) -> EdgeGraph:
    """The base was accepted, so each of its costs that is not finite forbids its pair."""
    if graph.notes.unchecked is not None or np.isfinite(graph.costs).all():
        return graph
    return graph.finite()


def _edits(delta: Delta, left: Ids, right: Ids) -> tuple[Edges, Edges]:
    """The distinct pairs to edit, at inf if they go; and those given a cost that is not finite."""
    listed = [(*NO_PAIRS, np.empty(0), np.empty(0, np.bool_))]
    for part in (delta.add, delta.change, delta.remove):
        if part.edges is None:
            continue
        firsts, seconds, costs, nulls = part.edges
        pairs = locate(firsts, seconds, left, right, f"{part.name}.edges")
        listed.append((*pairs, costs, np.zeros(len(costs), np.bool_) if nulls is None else nulls))
    rows, cols, costs, nulls = map(np.concatenate, zip(*listed, strict=True))
    edits, nulls = distinct_edges(left, right, Edges(rows, cols, costs), nulls)
    is_finite = np.isfinite(edits.costs)
    unchecked = np.flatnonzero(~(is_finite | nulls))
    return (
        edits._replace(costs=np.where(is_finite, edits.costs, np.inf)),
        Edges._make(column[unchecked] for column in edits),
    )


def _union(first: Ints, second: Ints) -> Ints:
    joined = np.sort(np.concatenate([first, second]))
    is_first = np.ones(len(joined), np.bool_)
    is_first[1:] = joined[1:] != joined[:-1]
    return joined[is_first]


def _descend(base: Graph, result: Graph, rows: Ints, cols: Ints) -> None:
    version = base.notes.version
    result.notes.version = Version(new_version(), version and version.id, rows, cols)
    result.notes.is_delta = True
