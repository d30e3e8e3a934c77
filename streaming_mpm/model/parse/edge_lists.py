"""Read a stage that lists its allowed pairs: triples, packed arrays or a SciPy sparse array."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from operator import countOf, itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.graphs import EdgeGraph, Edges
from streaming_mpm.model.ids import Id, Ids
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.forms import Form
from streaming_mpm.model.parse.id_lists import (
    numbered,
    read_id_list,
    read_ids,
    read_list,
    read_rows,
)
from streaming_mpm.model.parse.numbers import plain_integers, read_numbers, unpack

_INDEXED_KEYS = {"rows", "columns", "costs"}
Nulls = TypeVar("Nulls", Flags, Flags | None)


class ListedEdges(NamedTuple):
    """Edges as a message lists them: by the ids of their ends, in any order."""

    firsts: Sequence[Id] | Ints
    seconds: Sequence[Id] | Ints
    costs: Floats
    nulls: Flags | None


def read_edges(message: Mapping[str, Any], limits: Limits) -> Form:
    listed, sides = message["edges"], _listed_sides(message, limits)
    if isinstance(listed, dict) and set(listed) == _INDEXED_KEYS:
        if sides is None:
            raise StageError("bad_form", "edges by position need nodes, or workers and tasks")
        return _edge_form(*sides, _read_indexed(listed, *sides, limits), None)
    triples = read_triples(listed, "edges", limits)
    if sides is None or (sides[0] is sides[1]):
        nodes = _all_nodes(sides[0] if sides else Ids(()), triples, limits)
        sides = nodes, nodes
    pairs = locate(triples.firsts, triples.seconds, *sides, "edges")
    return _edge_form(*sides, Edges(*pairs, triples.costs), triples.nulls)


def read_sparse(message: Mapping[str, Any], limits: Limits) -> Form:
    """Read a SciPy sparse array from `costs`. Every stored entry is an edge, even a zero."""
    array = message["costs"]
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise StageError("bad_shape", "sparse costs must be a 2-dimensional array of real numbers")
    limits.check("vertices", max(array.shape), "costs")
    limits.check("edges", array.nnz, "costs")
    names = ("nodes", "nodes") if "nodes" in message else ("workers", "tasks")
    left, right = (
        read_ids(message[name], name, limits) if name in message else numbered(count, name)
        for name, count in zip(names, array.shape, strict=True)
    )
    if (len(left), len(right)) != array.shape:
        raise StageError(
            "bad_shape", f"costs has shape {array.shape} for {len(left)} × {len(right)} ids"
        )
    if "nodes" not in message and array.format == "csr" and array.has_canonical_format:
        bounds = array.indptr.astype(np.int64)
        held = array.indices.astype(np.int64), array.data.astype(np.float64)
        return Form(left, right, EdgeGraph(bounds[:-1], bounds[1:], *held, len(right)))
    listed = array.tocoo()
    rows, cols = (positions.astype(np.int64) for positions in listed.coords)
    edges = Edges(rows, cols, listed.data.astype(np.float64))
    return _edge_form(left, left if "nodes" in message else right, edges, None)


def _listed_sides(message: Mapping[str, Any], limits: Limits) -> tuple[Ids, Ids] | None:
    if "workers" in message and "tasks" in message:
        workers = read_ids(message["workers"], "workers", limits)
        return workers, read_ids(message["tasks"], "tasks", limits)
    if "workers" in message or "tasks" in message:
        raise StageError("bad_form", "two-sided edges need both workers and tasks")
    if "nodes" in message:
        nodes = read_ids(message["nodes"], "nodes", limits)
        return nodes, nodes
    return None


def _all_nodes(listed: Ids, triples: ListedEdges, limits: Limits) -> Ids:
    """Return the listed nodes, then the others in the order that the edges name them."""
    firsts, seconds = triples[:2]
    named: Iterable[Id]
    if isinstance(firsts, np.ndarray) and isinstance(seconds, np.ndarray):
        ends = np.column_stack([firsts, seconds]).ravel()
        named = ends[np.sort(np.unique(ends, return_index=True)[1])].tolist()
    else:
        named = dict.fromkeys(chain.from_iterable(zip(*map(_as_list, triples[:2]), strict=True)))
    others = [node for node in named if node not in listed.index]
    nodes = Ids([*listed.values, *others]) if others else listed
    limits.check("vertices", len(nodes), "edges")
    return nodes


def _as_list(ids: Sequence[Id] | Ints) -> Sequence[Id]:
    return ids.tolist() if isinstance(ids, np.ndarray) else ids


def read_triples(listed: Any, field: str, limits: Limits) -> ListedEdges:
    if isinstance(listed, dict):
        listed = unpack(listed, field, 2, limits)
    if (
        isinstance(listed, np.ndarray)
        and listed.ndim == 2
        and len(listed)
        and listed.dtype.kind in "fiu"
    ):
        return _numeric_triples(listed, field, limits)
    firsts, seconds, costs = read_columns(listed, field, ("u", "v", "cost"), limits)
    return ListedEdges(firsts, seconds, *read_numbers(costs, f"the cost in {field}[{{}}]"))


def read_columns(listed: Any, field: str, names: tuple[str, ...], limits: Limits) -> list[Any]:
    """Return the columns `names` of a list of rows. The first two hold ids, as arrays or lists."""
    rows = read_list(listed, field)
    limits.check("edges", len(rows), field)
    rows = read_rows(rows, field)
    if countOf(map(len, rows), len(names)) < len(rows):
        k = next(k for k, row in enumerate(rows) if len(row) != len(names))
        raise StageError("bad_shape", f"{field}[{k}] is {show(rows[k])}, not [{', '.join(names)}]")
    columns: list[Any] = [list(map(itemgetter(k), rows)) for k in range(len(names))]
    for k in range(2):
        numbers = plain_integers(columns[k])
        columns[k] = read_id_list(columns[k], field, limits) if numbers is None else numbers
    return columns


def _numeric_triples(table: Any, field: str, limits: Limits) -> ListedEdges:
    if table.shape[1] != 3:
        raise StageError("bad_shape", f"{field} must have 3 columns, not {table.shape[1]}")
    limits.check("edges", len(table), field)
    ends = table[:, :2]
    with np.errstate(invalid="ignore"):
        whole = ends.astype(np.int64)
    if not (whole == ends).all():
        k = int(np.argmin((whole == ends).all(axis=1)))
        raise StageError("bad_id", f"{field}[{k}] has ids {ends[k].tolist()}, not integers")
    return ListedEdges(whole[:, 0].copy(), whole[:, 1].copy(), table[:, 2].astype(np.float64), None)


def _read_indexed(listed: Mapping[str, Any], left: Ids, right: Ids, limits: Limits) -> Edges:
    def column(name: str, kinds: str) -> Any:
        field, value = f"edges.{name}", listed[name]
        array = unpack(value, field, 1, limits) if isinstance(value, dict) else value
        if not isinstance(array, np.ndarray) or array.ndim != 1 or array.dtype.kind not in kinds:
            wanted = "numbers" if "f" in kinds else "integers"
            raise StageError("bad_field", f"{field} must be a packed array of {wanted}")
        limits.check("edges", len(array), field)
        return array.astype(np.float64 if "f" in kinds else np.int64)

    edges = Edges(column("rows", "iu"), column("columns", "iu"), column("costs", "fiu"))
    if not len(edges.rows) == len(edges.cols) == len(edges.costs):
        raise StageError("bad_shape", "edges.rows, edges.columns and edges.costs differ in length")
    for name, positions, side in (("rows", edges.rows, left), ("columns", edges.cols, right)):
        if len(positions) and (positions.min() < 0 or positions.max() >= len(side)):
            k = int(np.argmax((positions < 0) | (positions >= len(side))))
            raise StageError(
                "unknown_id", f"edges.{name}[{k}] is {positions[k]}, but there are {len(side)} ids"
            )
    return edges


def locate(
    firsts: Sequence[Id] | Ints, seconds: Sequence[Id] | Ints, left: Ids, right: Ids, field: str
) -> Pairs:
    """Translate pairs of ids to positions, and refuse an unknown id."""
    names = ("nodes", "nodes") if left is right else ("workers", "tasks")
    found = []
    for ids, side, name in zip((firsts, seconds), (left, right), names, strict=True):
        if isinstance(ids, np.ndarray) and side.is_numbered:
            positions = np.where(ids.view(np.uint64) < len(side), ids, NONE)
        else:
            positions = side.find(_as_list(ids))
        if len(positions) and positions.min() == NONE:
            k = int(np.argmin(positions))
            raise StageError(
                "unknown_id",
                f"{field}[{k}] names {show(_as_list(ids)[k])}, which is not among the {name}",
            )
        found.append(positions)
    return Pairs(*found)


def _edge_form(left: Ids, right: Ids, edges: Edges, nulls: Flags | None) -> Form:
    edges, nulls = distinct_edges(left, right, edges, nulls)
    graph = EdgeGraph.from_sorted(edges, (len(left), len(right)), left is not right)
    return Form(left, right, graph, nulls)


def distinct_edges(left: Ids, right: Ids, edges: Edges, nulls: Nulls) -> tuple[Edges, Nulls]:
    """Sort the edges, and drop self-loops and exact repeats."""
    rows, cols, costs = edges
    if left is right:
        rows, cols = Pairs(rows, cols).upper()
    keys = rows * len(right) + cols
    if (left is right and (rows == cols).any()) or not (keys[1:] > keys[:-1]).all():
        order = np.argsort(keys, kind="stable")
        if left is right:
            order = order[rows[order] != cols[order]]
        order = _without_repeats(order, keys, edges, left, right)
        rows, cols, costs = rows[order], cols[order], costs[order]
        nulls = nulls if nulls is None else nulls[order]
    return Edges(rows, cols, costs), nulls


def _without_repeats(order: Ints, keys: Ints, edges: Edges, left: Ids, right: Ids) -> Ints:
    keys = keys[order]
    again = (keys[1:] == keys[:-1]).nonzero()[0]
    if not len(again):
        return order
    first, second = order[again], order[again + 1]
    differs = (edges.costs[first] != edges.costs[second]) & ~np.isnan(edges.costs[first])
    if differs.any():
        a, b = first[differs][0], second[differs][0]
        raise StageError(
            "duplicate_edge",
            f"edges[{a}] and edges[{b}] both join {show(left[edges.rows[a]])} and "
            f"{show(right[edges.cols[a]])}, at {edges.costs[a]} and {edges.costs[b]}; keep one",
        )
    return np.delete(order, again + 1)
