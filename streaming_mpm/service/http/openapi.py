"""The OpenAPI document, made from the table of routes and the JSON Schema of the messages."""

import json
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from aiohttp.typedefs import Handler

from streaming_mpm.formats.schema import schema
from streaming_mpm.model.matching import MESSAGE_VERSION
from streaming_mpm.service.http.replies import REASONS_BY_STATUS

Schema = dict[str, Any]
TEXT, NUMBER, LIST = {"type": "string"}, {"type": "number"}, {"type": "array"}
_ENCODINGS = ("application/json", "application/msgpack")


class Route(NamedTuple):
    method: str
    path: str
    """Parameters stand in braces. A path that ends in `?feed` names its feed in the query."""
    handler: Handler
    summary: str
    result: Schema
    body: str | None = None
    """This names the message that the request carries."""


def message(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def having(**fields: Schema) -> Schema:
    """Describe an object that has at least these fields."""
    return {"type": "object", "properties": fields, "required": list(fields)}


def list_of(item: Schema) -> Schema:
    return LIST | {"items": item}


def or_null(value: Schema) -> Schema:
    return {"anyOf": [value, {"type": "null"}]}


def openapi_document(routes: Iterable[Route]) -> dict[str, Any]:
    paths: dict[str, Schema] = {}
    for route in routes:
        paths.setdefault(route.path.partition("?")[0], {})[route.method.lower()] = _operation(route)
    messages = json.dumps(schema()["$defs"]).replace("#/$defs/", "#/components/schemas/")
    causes = {400: "any other"} | {status: ", ".join(r) for status, r in REASONS_BY_STATUS.items()}
    return {
        "openapi": "3.1.0",
        "info": {"title": "streaming-mpm", "version": str(MESSAGE_VERSION)},
        "servers": [{"url": ".."}],
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": json.loads(messages),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "responses": {
                str(status): _content(message("refusal"), description=f"A refusal: {cause}.")
                for status, cause in causes.items()
            },
        },
    }


def _operation(route: Route) -> Schema:
    places = dict.fromkeys(re.findall(r"\{(\w+)\}", route.path), "path")
    places |= dict.fromkeys(re.findall(r"\?(\w+)", route.path), "query")
    refusals = {str(s): {"$ref": f"#/components/responses/{s}"} for s in (400, *REASONS_BY_STATUS)}
    body = {"requestBody": _content(message(route.body), required=True)} if route.body else {}
    return {
        "summary": route.summary,
        "parameters": [
            {"name": name, "in": place, "required": True, "schema": TEXT | {"minLength": 1}}
            for name, place in places.items()
        ],
        **body,
        "responses": {"200": _content(route.result, description="Done.")} | refusals,
    }


def _content(shape: Schema, **keys: Any) -> Schema:
    return {**keys, "content": {encoding: {"schema": shape} for encoding in _ENCODINGS}}
