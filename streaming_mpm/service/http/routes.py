"""The HTTP routes, which only read. A feed is named in the query, as a path cannot hold `..`."""

import asyncio
import time
from collections.abc import Callable
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from aiohttp import web

from streaming_mpm.formats.codec import encode
from streaming_mpm.model.errors import show
from streaming_mpm.model.matching import MESSAGE_VERSION
from streaming_mpm.service.http import documents
from streaming_mpm.service.metrics import render
from streaming_mpm.service.store.base import StoreError
from streaming_mpm.service.store.packing import unpack
from streaming_mpm.service.views import FeedView, Observable

_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def make_app(service: Observable) -> web.Application:
    app, api = web.Application(), _Api(service)
    app.add_routes(_page_routes())
    app.router.add_get("/metrics", api.metrics)
    app.router.add_get("/healthz", api.alive)
    app.router.add_get("/readyz", api.ready)
    app.router.add_get("/api/feeds", api.feeds)
    app.router.add_get("/api/feed", api.feed)
    app.router.add_get("/api/matching", api.matching)
    app.router.add_get("/api/history", api.history)
    return app


def _page_routes() -> list[web.RouteDef]:
    def route(path: str, body: bytes, kind: str) -> web.RouteDef:
        async def send(_: web.Request) -> web.Response:
            return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)

        return web.get(path, send)

    return [
        route("/" if kind == "text/html" else f"/static/{file.name}", file.read_bytes(), kind)
        for file in (files(__package__) / "static").iterdir()
        if (kind := _TYPES.get(PurePath(file.name).suffix))
    ]


class _Api:
    def __init__(self, service: Observable) -> None:
        self._service = service

    async def metrics(self, _: web.Request) -> web.Response:
        body = await asyncio.to_thread(render, self._service.health(), self._service.feeds())
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def alive(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def ready(self, _: web.Request) -> web.Response:
        unready = self._service.health().unready
        return web.Response(text=f"{unready or 'ready'}\n", status=503 if unready else 200)

    async def feeds(self, _: web.Request) -> web.Response:
        unready = self._service.health().unready
        feeds = sorted(self._service.feeds(), key=lambda feed: feed.name)
        return await _reply(lambda: {"unready": unready, "feeds": [*map(documents.summary, feeds)]})

    async def feed(self, request: web.Request) -> web.Response:
        feed = await self._named(request)
        return await _reply(lambda: documents.details(feed))

    async def matching(self, request: web.Request) -> web.Response:
        name, latest = (feed := await self._named(request)).name, feed.latest
        return await _reply(
            lambda: {"feed": name, "matching": latest and documents.picture(latest)}
        )

    async def history(self, request: web.Request) -> web.Response:
        name = (await self._named(request)).name
        try:
            entries = await asyncio.to_thread(self._service.store.history, name)
        except StoreError as error:
            raise _refusal(web.HTTPServiceUnavailable, "store_failed", str(error)) from None
        return await _reply(lambda: {"feed": name, "history": [unpack(e.figures) for e in entries]})

    async def _named(self, request: web.Request) -> FeedView:
        if (name := request.query.get("feed")) is None:
            raise _refusal(web.HTTPBadRequest, "bad_feed", "name a feed, as in ?feed=yard")
        if (feed := await self._service.feed(name)) is None:
            raise _refusal(web.HTTPNotFound, "unknown_feed", f"there is no feed {show(name)}")
        return feed


async def _reply(build: Callable[[], dict[str, Any]]) -> web.Response:
    """A document can be large, so it is built off the event loop."""
    body = await asyncio.to_thread(lambda: _encoded(build()))
    return web.Response(body=body, content_type="application/json", headers=_HEADERS)


def _refusal(status: type[web.HTTPError], reason: str, message: str) -> web.HTTPError:
    text = _encoded({"reason": reason, "message": message}).decode()
    return status(text=text, content_type="application/json", headers=_HEADERS)


def _encoded(document: dict[str, Any]) -> bytes:
    return encode({"version": MESSAGE_VERSION, "now": time.time(), **document}, "json")
