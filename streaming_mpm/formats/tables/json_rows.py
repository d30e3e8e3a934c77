"""JSON objects as the rows of a table: plain ones, or the features of GeoJSON."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from streaming_mpm.formats.records import Record
from streaming_mpm.formats.tables.headings import Headings
from streaming_mpm.model.errors import StageError, placed, show
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.column_names import rank
from streaming_mpm.model.parse.messages import STAGE_KEYS

_STAGE_PARTS = (STAGE_KEYS | {"delta"}) - {"time", "meta"}
"""A list or a map under one of these keys shows a stage message."""
_GEOJSON_TYPES = ("FeatureCollection", "Feature")


def holds_rows(first: Record, given: Mapping[str, str]) -> bool:
    """Say whether the first object of a file starts a table, and not a stream of stages."""
    content = first.content
    if isinstance(content, StageError):
        return False
    if any(isinstance(content.get(key), list | dict) for key in _STAGE_PARTS):
        return False
    if content.get("type") in _GEOJSON_TYPES:
        return True
    row = _objects(content)[0]
    if row.keys() <= STAGE_KEYS:
        return False
    found = Headings(list(_flat(row)), given)
    is_report = len(found.names) > 3 and found.has("id", "time")
    return (
        is_report or found.has(*found.axes()) or found.has("worker", "task") or bool(found.layout())
    )


def table_rows(records: Iterable[Record], limits: Limits) -> Iterator[Iterable[Any]]:
    """Yield a header with every key that occurs, and then each object's values."""
    positions: dict[str, int] = {}
    rows: list[list[Any]] = []
    size = 0
    for place, content, payload in records:
        size += len(payload or b"")
        limits.check("decompressed_bytes", size, "the table, so far")
        if isinstance(content, StageError):
            raise placed(place, content)
        for item in _objects(content):
            row = _feature(item, len(rows) + 1) if item.get("type") == "Feature" else _flat(item)
            if not row.keys() <= positions.keys():
                for key in row:
                    positions.setdefault(key, len(positions))
            limits.check("edges", (len(rows) + 1) * len(positions), "the cells of the table")
            rows.append([row.get(key) for key in positions])
    if not rows:
        raise StageError("bad_table", "the table has no rows")
    yield positions
    yield from (row + [None] * (len(positions) - len(row)) for row in rows)


def _objects(content: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the rows that an object wraps, as in {"data": [...]}, or else the object itself."""
    if content.get("type") == "FeatureCollection":
        features: Any = content.get("features")
        if not _are_objects(features) and features != []:
            raise StageError(
                "bad_table", "the 'features' of this GeoJSON are not a list of objects"
            )
        return list(features)
    if rows := _from_columns(content):
        return rows
    lists = [value for value in content.values() if _are_objects(value)]
    if len(lists) != 1 or _is_placed(content):
        return [content]
    # What stands beside the list, such as a time or a vehicle, holds for each of its rows.
    beside = {key: value for key, value in content.items() if not isinstance(value, list | dict)}
    return [beside | item for item in lists[0]]


def _from_columns(content: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the rows of a table that is written column by column, or split, as pandas does."""
    match content:
        case {"columns": [*names], "data": [*rows]} if all(isinstance(row, list) for row in rows):
            return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    if len(content) < 3 or not all(isinstance(cells, list | dict) for cells in content.values()):
        return []
    first, *others = columns = [
        c if isinstance(c, dict) else dict(enumerate(c)) for c in content.values()
    ]
    is_nested = any(isinstance(cell, list | dict) for cells in columns for cell in cells.values())
    if is_nested or any(cells.keys() != first.keys() for cells in others):
        return []
    return [{name: cells[k] for name, cells in zip(content, columns, strict=True)} for k in first]


def _are_objects(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _is_placed(content: dict[str, Any]) -> bool:
    headings = Headings(list(_flat(content)), {})
    return headings.has(*headings.axes())


def _flat(item: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Give the keys of inner objects names such as `position.lat`."""
    row = {}
    for key, value in item.items():
        if isinstance(value, dict):
            row.update(_flat(value, f"{prefix}{key}."))
        else:
            row[f"{prefix}{key}"] = value
    return row


def _feature(feature: dict[str, Any], number: int) -> dict[str, Any]:
    """Return a feature's properties, with the position of its point in place of their own."""
    properties, geometry = feature.get("properties"), feature.get("geometry")
    row = _flat(properties) if isinstance(properties, dict) else {}
    if "id" in feature:
        row["feature id"] = feature["id"]
    row = {k: v for k, v in row.items() if 0 not in (rank(k, "latitude"), rank(k, "longitude"))}
    match geometry:
        case {"type": "Point", "coordinates": [longitude, latitude, *_]}:
            return row | {"longitude": longitude, "latitude": latitude}
        case None | {"type": "Point", "coordinates": []}:
            return row
    kind = geometry.get("type") if isinstance(geometry, dict) else geometry
    raise StageError(
        "bad_table",
        f"feature {number} of this GeoJSON is a {show(kind)}, not a point with two coordinates; "
        "give each position a Point feature of its own",
    )
