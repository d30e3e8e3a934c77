"""Read a delta: the vertices and edges to add, change or remove since an earlier stage."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.errors import StageError, check_keys, show, unknown
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.edge_lists import ListedEdges, read_columns, read_triples
from streaming_mpm.model.parse.id_lists import as_whole_number, read_ids
from streaming_mpm.model.parse.messages import OPTIONAL_KEYS, STAGE_KEYS
from streaming_mpm.model.parse.numbers import read_table

POINTS_OF = {"workers": "worker_points", "tasks": "task_points", "nodes": "points"}
_PART_KEYS = {
    "add": {"edges", *POINTS_OF, *POINTS_OF.values()},
    "change": {"edges", *POINTS_OF, *POINTS_OF.values()},
    "remove": {"edges", *POINTS_OF},
}
_MESSAGE_KEYS = OPTIONAL_KEYS | {"delta", "base"}


class Part(NamedTuple):
    """One of `add`, `change` and `remove`."""

    name: str
    ids: Mapping[str, Ids]
    """The listed ids, under `workers`, `tasks` or `nodes`."""
    points: Mapping[str, Any]
    """The points, under the message's keys. They are checked later, against the base's distance."""
    edges: ListedEdges | None
    """The listed edges. Those to remove have null costs."""


class Delta(NamedTuple):
    """A delta that has been read, but not yet checked against the stage numbered `base`."""

    base: int
    add: Part
    change: Part
    remove: Part
    message: Mapping[str, Any]
    """The message as given. Its rules can be read only once the ids are known."""
    limits: Limits


def read_delta(message: Mapping[str, Any], limits: Limits) -> Delta:
    """Read a delta message, whose `base` may stand beside `delta` or inside it."""
    for key in message:
        if key in STAGE_KEYS - _MESSAGE_KEYS:
            raise StageError(
                "bad_form", f"{key} does not go with delta; put it in delta.add or delta.change"
            )
        if key not in _MESSAGE_KEYS:
            raise StageError("unknown_key", unknown("key", key, _MESSAGE_KEYS))
    body = _read_map(message["delta"], "delta", {"base", *_PART_KEYS})
    base = body.get("base", message.get("base"))
    number = as_whole_number(base)
    if number is None or message.get("base", base) != base:
        raise StageError(
            "bad_field", f"a delta needs one base, the number of the last stage, not {show(base)}"
        )
    add, change, remove = (_read_part(name, body.get(name, {}), limits) for name in _PART_KEYS)
    return Delta(number, add, change, remove, message, limits)


def _read_map(value: Any, field: str, keys: set[str]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise StageError("bad_field", f"{field} must be a map, not {show(value)}")
    check_keys(value, keys, field)
    return {key: item for key, item in value.items() if item is not None}


def _read_part(name: str, value: Any, limits: Limits) -> Part:
    field = f"delta.{name}"
    given = _read_map(value, field, _PART_KEYS[name])
    ids = {s: read_ids(given[s], f"{field}.{s}", limits) for s in POINTS_OF if s in given}
    points = {
        key: read_table(given[key], f"{field}.{key}", limits)[0]
        for key in POINTS_OF.values()
        if key in given
    }
    edges = None
    if "edges" in given and name == "remove":
        firsts, seconds = read_columns(given["edges"], f"{field}.edges", ("u", "v"), limits)
        nulls = np.ones(len(firsts), np.bool_)
        edges = ListedEdges(firsts, seconds, np.full(len(firsts), np.inf), nulls)
    elif "edges" in given:
        edges = read_triples(given["edges"], f"{field}.edges", limits)
    return Part(field, ids, points, edges)
