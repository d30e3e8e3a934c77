"""Apply a delta to its base stage, to get the full stage that it stands for.

Removals come first, so an id may leave and join again. Vertices that stay keep their order, and
new ones follow them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints, distinct
from streaming_mpm.model.edge_edits import edited, without_leavers
from streaming_mpm.model.errors import StageError, errors_at, show
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph, GraphDiff, PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.parse.delta import POINTS_OF, Delta, Part
from streaming_mpm.model.parse.edge_lists import distinct_edges, locate
from streaming_mpm.model.parse.forms import Form, read_placed, same_space
from streaming_mpm.model.versions import Version, new_version

_NO_IDS = Ids(())


class _NewSide(NamedTuple):
    """The workers, the tasks or the nodes after a delta."""

    name: str
    ids: Ids
    old_to_new: Ints | None
    added: Ints
    """The positions of the vertices that joined."""


def apply_delta(base: Form, delta: Delta) -> tuple[Form, GraphDiff]:
    """Return the full stage, and how its graph differs from the base's.

    The base keeps its costs, but new edges may be appended to its buffer.
    """
    graph: Graph = base.graph
    names = ("workers", "tasks") if graph.two_sided else ("nodes",)
    _check_keys(delta, names, isinstance(graph, PointGraph))
    sides = [
        _new_side(name, old, delta)
        for name, old in zip(names, (base.left, base.right), strict=False)
    ]
    delta.limits.check("vertices", sum(len(side.ids) for side in sides), "delta.add")
    left, right = sides[0], sides[-1]
    old_to_new = left.old_to_new, right.old_to_new
    edits = non_finite = None
    if isinstance(graph, PointGraph):
        graph, touched = _new_points(graph, left, right, delta)
    else:
        assert isinstance(graph, EdgeGraph)
        if base.non_finite is None and not np.isfinite(graph.costs).all():
            graph = graph.finite()  # The base was accepted, so these costs forbid their pairs.
        edits, non_finite = _edits(delta, left.ids, right.ids)
        if any(side.old_to_new is not None for side in sides):
            graph = without_leavers(graph, *old_to_new)
        graph = edited(graph, edits, (len(left.ids), len(right.ids)))
        delta.limits.check("edges", graph.size, "delta")
        touched = distinct(edits.rows, left.added), right.added
    parent = base.graph.version
    graph = graph.with_version(Version(new_version(), parent and parent.id, *touched))
    return Form(left.ids, right.ids, graph, None, non_finite), GraphDiff(old_to_new, touched, edits)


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
    named = part.ids.get(name, _NO_IDS)
    positions = ids.find(named.values)
    for k in np.flatnonzero(positions == NONE):
        raise StageError("unknown_id", f"{part.name}.{name}[{k}]: there is no {show(named[k])}")
    return positions


def _new_side(name: str, old: Ids, delta: Delta) -> _NewSide:
    leaving, joining = _positions(delta.remove, name, old), delta.add.ids.get(name, _NO_IDS)
    if not len(leaving) and not len(joining):
        return _NewSide(name, old, None, NO_PAIRS.rows)
    known = old.find(joining.values)
    for k in np.flatnonzero((known != NONE) & ~np.isin(known, leaving)):
        raise StageError(
            "duplicate_id", f"delta.add.{name}[{k}]: {show(joining[k])} is there already"
        )
    ids, old_to_new = old.replacing(leaving, joining.values)
    added = np.arange(len(ids) - len(joining), len(ids))
    return _NewSide(name, ids, old_to_new if len(leaving) else None, added)


def _new_points(
    graph: PointGraph, left: _NewSide, right: _NewSide, delta: Delta
) -> tuple[PointGraph, tuple[Ints, Ints]]:
    """Return the new graph, and the rows and the columns that joined or moved."""
    here, rows = _moved_points(graph.row_points, left, graph.distance, delta)
    there, cols = here, rows
    if graph.two_sided:
        there, cols = _moved_points(graph.col_points, right, graph.distance, delta)
        here, there = same_space(here, there, "worker_points", "task_points")
    return replace(graph, row_points=here, col_points=there), (rows, cols)


def _moved_points(old: Floats, side: _NewSide, distance: str, delta: Delta) -> tuple[Floats, Ints]:
    """Return the side's points, and the positions of those that joined or moved."""
    added, changed = (
        _points(part, side.name, distance, delta) for part in (delta.add, delta.change)
    )
    key = POINTS_OF[side.name]
    stayed = old if side.old_to_new is None else old.compress(side.old_to_new != NONE, axis=0)
    points = np.concatenate(same_space(stayed, added, f"the base's {key}", f"delta.add.{key}"))
    positions = _positions(delta.change, side.name, side.ids)
    points[positions] = same_space(points, changed, f"the base's {key}", f"delta.change.{key}")[1]
    return points, distinct(positions, side.added)


def _points(part: Part, name: str, distance: str, delta: Delta) -> Floats:
    key, ids = POINTS_OF[name], part.ids.get(name, _NO_IDS)
    message = {name: ids.values, key: part.points.get(key, ())}
    with errors_at(part.name):
        return read_placed(message, name, key, distance, delta.limits)[1]


def _edits(delta: Delta, left: Ids, right: Ids) -> tuple[Edges, Edges]:
    """Return the distinct edits, with removals at inf, and those given NaN or an infinity."""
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
    non_finite = edits.take(~(is_finite | nulls))
    return edits._replace(costs=np.where(is_finite, edits.costs, np.inf)), non_finite
