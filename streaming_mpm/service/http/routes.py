"""The HTTP routes: the dashboard's files, the probes, and the table of the API."""

import asyncio
import re
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from aiohttp.typedefs import Handler

from streaming_mpm.formats.codec import encode
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.service.http.access import HttpAccess
from streaming_mpm.service.http.inputs import Inputs
from streaming_mpm.service.http.openapi import (
    LIST,
    NUMBER,
    TEXT,
    Route,
    having,
    list_of,
    message,
    openapi_document,
    or_null,
)
from streaming_mpm.service.http.queries import Queries, feed_named_in
from streaming_mpm.service.http.replies import HEADERS, refused, reply
from streaming_mpm.service.metrics import render
from streaming_mpm.service.store.base import StoreError
from streaming_mpm.service.views import Served

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ID, _TIME = message("id"), or_null(NUMBER)
_STORED = having(matchings=list_of(message("matching")))
_SUMMARY = having(feed=TEXT, stages=NUMBER, pairs=NUMBER, rejected=NUMBER, queue_depth=NUMBER)
_FEEDS = having(unready=or_null(TEXT), feeds=list_of(_SUMMARY))
_PICTURE = having(matching=or_null(having(stage=NUMBER, left=LIST, pairs=LIST, changed=LIST)))
_HISTORY = having(history=list_of(having(stage=NUMBER, at=NUMBER, cost=NUMBER, total=NUMBER)))
_FLEET = having(workers=list_of(having(id=TEXT)), tasks=list_of(having(id=TEXT, state=TEXT)))
_HELD = having(worker=_ID, task=_ID, state=TEXT, leave_at=_TIME, arrive_at=_TIME)
_WHY = having(
    task=TEXT,
    state=TEXT,
    worker=or_null(_ID),
    reason=or_null(TEXT),
    message=TEXT,
    candidates=list_of(having(worker=_ID, cost=NUMBER, arrive_at=_TIME)),
)


def make_app(service: Served, access: HttpAccess) -> web.Application:
    app = web.Application(middlewares=[access.middleware(), _refusals])
    app.add_routes([*_page_routes(), *_probe_routes(service)])

    async def describe(_: web.Request) -> web.Response:
        return reply(encode(openapi_document(routes), "json"))

    routes = _api_routes(Queries(service), Inputs(service))
    routes += [Route("GET", "/api/openapi.json", describe, "This document.", having(openapi=TEXT))]
    for route in routes:
        # By default a parameter could hold no brace.
        path = re.sub(r"\{(\w+)\}", r"{\1:[^/]+}", route.path.partition("?")[0])
        app.add_routes([web.route(route.method, path, route.handler)])
    return app


def _api_routes(read: Queries, write: Inputs) -> list[Route]:
    """The dashboard's routes name their feed in the query, since a path cannot hold `..`."""
    feed = "/api/feeds/{feed}"
    worker, task = f"{feed}/workers/{{worker}}", f"{feed}/tasks/{{task}}"
    held = having(assignments=list_of(_HELD))
    return [
        Route("POST", f"{feed}/stages", write.stage, "Solve a stage.", _STORED, "stage"),
        Route("PUT", f"{feed}/config", write.config, "Replace the settings.", _STORED, "config"),
        Route("PUT", worker, write.report, "Report a worker.", _STORED, "report"),
        Route("DELETE", worker, write.report, "Take a worker out.", _STORED),
        Route("PUT", task, write.report, "Place a task, or change it.", _STORED, "report"),
        Route("GET", task, read.task, "A task's state, and why.", _WHY),
        Route("POST", f"{feed}/events", write.event, "Move a task on.", _STORED, "event"),
        Route("GET", f"{feed}/assignments", read.assignments, "The pairs in force.", held),
        Route("GET", "/api/feeds", read.feeds, "A summary of each feed.", _FEEDS),
        Route("GET", "/api/feed?feed", read.feed, "A feed's settings and totals.", _SUMMARY),
        Route("GET", "/api/matching?feed", read.matching, "The last matching, to draw.", _PICTURE),
        Route("GET", "/api/fleet?feed", read.fleet, "The workers and tasks, to draw.", _FLEET),
        Route("GET", "/api/history?feed", read.history, "The last answers' figures.", _HISTORY),
    ]


@web.middleware
async def _refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except StageError as error:
        return refused(feed_named_in(request), error)
    except StoreError as error:
        return refused(feed_named_in(request), StageError("store_failed", str(error)))
    except (web.HTTPNotFound, web.HTTPMethodNotAllowed) as error:
        return _no_route(request, error.headers.get("Allow"))


def _no_route(request: web.Request, allowed: str | None) -> web.Response:
    path, advice = show(request.path), "GET /api/openapi.json lists the routes"
    if allowed is None:
        return refused(None, StageError("unknown_route", f"there is no route {path}; {advice}"))
    problem = f"{path} takes {allowed}, not {request.method}; {advice}"
    response = refused(None, StageError("bad_method", problem))
    response.headers["Allow"] = allowed
    return response


def _page_routes() -> list[web.RouteDef]:
    def route(path: str, body: bytes, kind: str) -> web.RouteDef:
        async def send(_: web.Request) -> web.Response:
            return web.Response(body=body, content_type=kind, charset="utf-8", headers=HEADERS)

        return web.get(path, send)

    return [
        route("/" if kind == "text/html" else f"/static/{file.name}", file.read_bytes(), kind)
        for file in (files(__package__) / "static").iterdir()
        if (kind := _TYPES.get(PurePath(file.name).suffix))
    ]


def _probe_routes(service: Served) -> list[web.RouteDef]:
    async def metrics(_: web.Request) -> web.Response:
        body = await asyncio.to_thread(render, service.health(), service.feeds())
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def alive(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(_: web.Request) -> web.Response:
        unready = service.health().unready
        return web.Response(text=f"{unready or 'ready'}\n", status=503 if unready else 200)

    return [web.get("/metrics", metrics), web.get("/healthz", alive), web.get("/readyz", ready)]
