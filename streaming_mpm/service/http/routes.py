"""The dashboard's routes. A feed is named in the query, since a path cannot hold `..`."""

import asyncio
import time
from collections.abc import Callable
from importlib.resources import files
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from aiohttp import web

from streaming_mpm.formats.codec import encode
from streaming_mpm.model.errors import show
from streaming_mpm.model.matching import MESSAGE_VERSION
from streaming_mpm.service.http import documents
from streaming_mpm.service.pipeline.queues import FeedView
from streaming_mpm.service.store.base import StoreError

if TYPE_CHECKING:
    from streaming_mpm.service.http.server import Observed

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


def dashboard_routes(service: "Observed") -> list[web.RouteDef]:
    api = _Api(service)
    return [
        *_page_routes(),
        web.get("/api/feeds", api.feeds),
        web.get("/api/feed", api.feed),
        web.get("/api/matching", api.matching),
        web.get("/api/history", api.history),
    ]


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
    def __init__(self, service: "Observed") -> None:
        self._service = service

    async def feeds(self, _: web.Request) -> web.Response:
        unready = self._service.health().unready
        feeds = sorted(self._service.feeds(), key=lambda feed: feed.name)
        return await _reply(lambda: {"unready": unready, "feeds": [*map(documents.summary, feeds)]})

    async def feed(self, request: web.Request) -> web.Response:
        feed = self._named(request)
        return await _reply(lambda: documents.details(feed))

    async def matching(self, request: web.Request) -> web.Response:
        name, latest = (feed := self._named(request)).name, feed.latest
        return await _reply(
            lambda: {"feed": name, "matching": latest and documents.picture(latest)}
        )

    async def history(self, request: web.Request) -> web.Response:
        name = self._named(request).name
        try:
            history = await self._service.history(name)
        except StoreError as error:
            raise _refusal(web.HTTPServiceUnavailable, "store_failed", str(error)) from None
        return await _reply(lambda: {"feed": name, "history": history})

    def _named(self, request: web.Request) -> FeedView:
        if (name := request.query.get("feed")) is None:
            raise _refusal(web.HTTPBadRequest, "bad_feed", "name a feed, as in ?feed=yard")
        if (feed := self._service.feed(name)) is None:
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
