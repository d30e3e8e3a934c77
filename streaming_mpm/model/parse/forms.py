"""Read the ids and costs of a stage message, in each of its forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streaming_mpm.model.arrays import Flags, Floats
from streaming_mpm.model.errors import StageError, show, unknown
from streaming_mpm.model.graphs import DISTANCES, Edges, Graph, MatrixGraph, PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.id_lists import numbered, read_ids
from streaming_mpm.model.parse.numbers import read_table
from streaming_mpm.model.records import record
from streaming_mpm.model.settings import is_price

LARGEST_COORDINATE = 1e150
"""Up to this, squared distances stay finite."""
MOST_DIMENSIONS = 4096
"""The most coordinates of a point. It bounds the work for each pair."""
_LATITUDE, _LONGITUDE = 90.0, 360.0
"""The largest sizes of a latitude and of a longitude."""


@record
class Form:
    """A stage's graph as it was given, before the objective says which infinity forbids."""

    left: Ids
    right: Ids
    graph: Graph
    nulls: Flags | None = None
    """Which of the graph's costs stand for null, and forbid their pair under either objective."""
    non_finite: Edges | None = None
    """If a delta made this list of edges, those to which it gave NaN or an infinity. They are not
    in the graph. The objective decides whether they forbid their pairs or the stage is refused."""


def read_matrix(message: Mapping[str, Any], limits: Limits) -> Form:
    matrix, nulls = read_table(message["costs"], "costs", limits)
    n_rows, n_cols = matrix.shape
    if "nodes" in message:
        nodes = _side(message, "nodes", n_rows, "rows of costs", limits)
        if n_rows != n_cols:
            raise StageError("bad_shape", f"costs of nodes must be square, not {n_rows} × {n_cols}")
        return Form(nodes, nodes, MatrixGraph(matrix, two_sided=False), nulls)
    workers = _side(message, "workers", n_rows, "rows of costs", limits)
    if not n_rows and "tasks" in message:
        tasks = read_ids(message["tasks"], "tasks", limits)
        return Form(workers, tasks, MatrixGraph(np.empty((0, len(tasks)))))
    tasks = _side(message, "tasks", n_cols, "columns of costs", limits)
    return Form(workers, tasks, MatrixGraph(matrix), nulls)


def _side(message: Mapping[str, Any], field: str, count: int, what: str, limits: Limits) -> Ids:
    """Return the `count` ids under `field`, or 0, 1, … if the message lists none."""
    if field not in message:
        limits.check("vertices", count, what)
        return numbered(count, field)
    ids = read_ids(message[field], field, limits)
    if len(ids.values) != count:
        raise StageError("bad_shape", f"{field} lists {len(ids)} ids, but there are {count} {what}")
    return ids


def read_points(message: Mapping[str, Any], limits: Limits) -> Form:
    distance = message.get("distance", "euclidean")
    if not isinstance(distance, str) or distance not in DISTANCES:
        raise StageError("bad_field", unknown("distance", distance, DISTANCES))
    longest = message.get("max_distance", np.inf)
    if not (isinstance(longest, float) and longest > 0) and not is_price(longest):
        raise StageError("bad_field", f"max_distance must be a number ≥ 0, not {show(longest)}")
    if "points" in message:
        nodes, points = read_placed(message, "nodes", "points", distance, limits)
        return Form(nodes, nodes, PointGraph(points, points, distance, float(longest), False))
    workers, here = read_placed(message, "workers", "worker_points", distance, limits)
    tasks, there = read_placed(message, "tasks", "task_points", distance, limits)
    here, there = same_space(here, there, "worker_points", "task_points")
    return Form(workers, tasks, PointGraph(here, there, distance, float(longest)))


def same_space(here: Floats, there: Floats, name: str, other: str) -> tuple[Floats, Floats]:
    """Check that two lists of points have equal dimensions. An empty list takes the other's."""
    if not len(here):
        return here.reshape(0, there.shape[1]), there
    if not len(there):
        return here, there.reshape(0, here.shape[1])
    if here.shape[1] != there.shape[1]:
        raise StageError(
            "bad_shape",
            f"{name} have {here.shape[1]} coordinates each, but {other} have {there.shape[1]}",
        )
    return here, there


def read_placed(
    message: Mapping[str, Any], side: str, field: str, distance: str, limits: Limits
) -> tuple[Ids, Floats]:
    """Return the ids under `side`, and a copy of their points under `field`."""
    if field not in message:
        raise StageError("bad_form", f"{field} is missing: give one point for each of the {side}")
    points, _ = read_table(message[field], field, limits)
    ids = _side(message, side, len(points), field, limits)
    if not len(points):
        return ids, np.empty((0, 2))
    size = points.shape[1]
    if not 1 <= size <= MOST_DIMENSIONS or (distance == "haversine" and size != 2):
        wanted = "[latitude, longitude]" if distance == "haversine" else f"1 to {MOST_DIMENSIONS}"
        raise StageError("bad_shape", f"{field} have {size} coordinates each; give {wanted}")
    sizes, is_degrees = np.abs(points), distance == "haversine"
    largest = _LONGITUDE if is_degrees else LARGEST_COORDINATE
    if not _all_within(sizes, largest) or (is_degrees and not _all_within(sizes[:, 0], _LATITUDE)):
        k = int(np.argmin((sizes <= ((_LATITUDE, largest) if is_degrees else largest)).all(axis=1)))
        wanted = "[latitude, longitude] in degrees" if is_degrees else "numbers within ±1e150"
        raise StageError(
            "bad_point",
            f"{field}[{k}], the point of {show(ids[k])}, is {show(points[k].tolist())}; "
            f"give {wanted}",
        )
    return ids, points.copy()


def _all_within(sizes: Floats, largest: float) -> bool:
    """`argmax` finds a NaN too, and takes a third of the time of `max` on a short array."""
    return bool(sizes.item(sizes.argmax()) <= largest)
