"""Read the form that a stage message holds, and write forms and networkx graphs as messages."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from streaming_mpm.model.errors import StageError, show, unknown
from streaming_mpm.model.graphs import MatrixGraph, PointGraph
from streaming_mpm.model.ids import Id
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.edge_lists import read_edges, read_sparse
from streaming_mpm.model.parse.forms import Form, read_matrix, read_points
from streaming_mpm.model.parse.id_lists import read_id
from streaming_mpm.model.parse.numbers import pack
from streaming_mpm.model.parse.rules import RULE_KEYS
from streaming_mpm.model.settings import SETTING_NAMES
from streaming_mpm.model.versions import Version, new_version

OPTIONAL_KEYS = frozenset({"stage", "run", "time", "meta", "forecast", *RULE_KEYS})
_SIDES = {"workers", "tasks", "nodes"}
_MEASURE = {"distance", "max_distance"}
_FORMS = {
    "costs": OPTIONAL_KEYS | {"costs", *_SIDES},
    "edges": OPTIONAL_KEYS | {"edges", *_SIDES},
    "points": OPTIONAL_KEYS | {"points", "nodes", *_MEASURE},
    "worker_points": OPTIONAL_KEYS
    | {"worker_points", "task_points", "workers", "tasks", *_MEASURE},
    "task_points": OPTIONAL_KEYS | {"task_points", "workers", "tasks", *_MEASURE},
}
"""The key that marks each form, and all the keys that may go with it."""
STAGE_KEYS = frozenset().union(*_FORMS.values())


def read_form(message: Mapping[str, Any], given: Mapping[str, Any], limits: Limits) -> Form:
    """Read a full stage's ids and costs. `given` is `message` without its null values."""
    keys = tuple(given)
    form_key = _form_key(keys if len(keys) == len(message) else tuple(message), keys)
    if form_key == "costs":
        is_sparse = hasattr(given["costs"], "tocoo")
        form = read_sparse(given, limits) if is_sparse else read_matrix(given, limits)
    else:
        form = read_edges(given, limits) if form_key == "edges" else read_points(given, limits)
    graph = form.graph
    if (
        count := len(form.left.values) + len(form.right.values)
    ) > limits.vertices and graph.two_sided:
        limits.check("vertices", count, "workers and tasks")
    if isinstance(graph, MatrixGraph):
        return form
    graph = graph.with_version(Version(new_version()))
    return Form(form.left, form.right, graph, form.nulls, form.non_finite)


@lru_cache(256)
def _form_key(message: tuple[str, ...], given: tuple[str, ...]) -> str:
    """Return the key of `_FORMS` among a message's keys, and refuse any that do not fit it."""
    for key in message:
        if key in STAGE_KEYS or (key in ("delta", "base") and key not in given):
            continue
        problem = unknown("key", key, STAGE_KEYS | {"delta"})
        if key in SETTING_NAMES:
            problem = f"'{key}' is a setting, so it belongs to the engine or the config"
        raise StageError("unknown_key", problem)
    for form_key, keys in _FORMS.items():
        if form_key not in given:
            continue
        if not keys.issuperset(given):
            stray = next(key for key in given if key not in keys)
            raise StageError(
                "bad_form", f"{stray} does not go with {form_key}: a stage holds exactly one form"
            )
        if "nodes" in given and ("workers" in given or "tasks" in given):
            raise StageError("bad_form", "give either nodes, or workers and tasks, not both")
        return form_key
    raise StageError(
        "bad_form", "a stage needs costs, edges, points, worker_points and task_points, or delta"
    )


def write_form(form: Form) -> dict[str, Any]:
    """Return a form as a message. Arrays are packed, but a matrix with nulls must be a list."""
    left, right, graph, nulls = form.left, form.right, form.graph, form.nulls
    message: dict[str, Any] = (
        {"workers": list(left.values), "tasks": list(right.values)}
        if graph.two_sided
        else {"nodes": list(left.values)}
    )
    if isinstance(graph, PointGraph):
        if graph.two_sided:
            message["worker_points"] = pack(graph.row_points)
            message["task_points"] = pack(graph.col_points)
        else:
            message["points"] = pack(graph.row_points)
        if graph.max_distance < np.inf:
            message["max_distance"] = graph.max_distance
        message["distance"] = graph.distance
    elif isinstance(graph, MatrixGraph):
        message["costs"] = pack(graph.matrix) if nulls is None else _listed(graph.matrix, nulls)
    else:
        rows, cols, costs = graph.edges() if nulls is None else graph.edges().take(~nulls)
        message["edges"] = {
            "rows": pack(rows.astype(np.int32)),
            "columns": pack(cols.astype(np.int32)),
            "costs": pack(costs),
        }
    return message


def _listed(values: Any, nulls: Any) -> Any:
    cells = values.astype(object)
    cells[nulls] = None
    return cells.tolist()


def graph_message(
    graph: Any, weight: str | None, workers: Iterable[Id] | None, limits: Limits
) -> dict[str, Any]:
    """Return a networkx graph as a message that lists edges."""
    if not hasattr(graph, "is_directed"):
        raise StageError("bad_graph", f"expected a networkx graph, not {show(graph)}")
    if graph.is_directed():
        raise StageError(
            "bad_graph", "the graph is directed, but a pair has one cost; use graph.to_undirected()"
        )
    if graph.is_multigraph():
        raise StageError(
            "bad_graph", "the graph is a multigraph; keep one edge for each pair, in an nx.Graph"
        )
    nodes = [read_id(node, "a node of the graph", limits) for node in graph]
    edges = [_weighted(u, v, data, weight) for u, v, data in graph.edges(data=True) if u != v]
    if workers is None:
        return {"nodes": nodes, "edges": edges}
    listed = dict.fromkeys(read_id(worker, "workers", limits) for worker in workers)
    for worker in listed:
        if worker not in graph:
            raise StageError("unknown_id", f"workers names {show(worker)}, not in the graph")
    for u, v, _ in edges:
        if (u in listed) == (v in listed):
            side = "workers" if u in listed else "tasks"
            raise StageError("bad_graph", f"the edge {show(u)} – {show(v)} joins two {side}")
    return {
        "workers": [node for node in nodes if node in listed],
        "tasks": [node for node in nodes if node not in listed],
        "edges": [(u, v, cost) if u in listed else (v, u, cost) for u, v, cost in edges],
    }


def _weighted(u: Id, v: Id, data: Mapping[str, Any], weight: str | None) -> tuple[Id, Id, Any]:
    if weight is not None and weight not in data:
        raise StageError(
            "bad_graph",
            f"the edge {show(u)} – {show(v)} has no {show(weight)}; name the attribute with "
            "weight=, or pass weight=None for a cost of 1 each",
        )
    return u, v, 1.0 if weight is None else data[weight]
