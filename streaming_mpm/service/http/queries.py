"""The routes that read."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from aiohttp import web

from streaming_mpm.model.errors import StageError, show
from streaming_mpm.service.http import documents
from streaming_mpm.service.http.replies import document_bytes, reply
from streaming_mpm.service.store.packing import unpack
from streaming_mpm.service.views import FeedView, Served


def feed_named_in(request: web.Request) -> str | None:
    return request.match_info.get("feed", request.query.get("feed"))


class Queries:
    """Each handler returns a document, or raises StageError or StoreError."""

    def __init__(self, service: Served) -> None:
        self._service = service

    async def feeds(self, _: web.Request) -> web.Response:
        unready = self._service.health().unready
        feeds = sorted(self._service.feeds(), key=lambda feed: feed.name)
        return await _built(lambda: {"unready": unready, "feeds": [*map(documents.summary, feeds)]})

    async def feed(self, request: web.Request) -> web.Response:
        return await _built(partial(documents.details, await self._named(request)))

    async def matching(self, request: web.Request) -> web.Response:
        name, latest = (feed := await self._named(request)).name, feed.latest
        return await _built(
            lambda: {"feed": name, "matching": latest and documents.picture(latest)}
        )

    async def history(self, request: web.Request) -> web.Response:
        name = (await self._named(request)).name
        entries = await asyncio.to_thread(self._service.store.history, name)
        return await _built(lambda: {"feed": name, "history": [unpack(e.figures) for e in entries]})

    async def fleet(self, request: web.Request) -> web.Response:
        name = (await self._named(request)).name
        fleet = await self._service.inspect(name, documents.fleet)
        return await _built(lambda: {"feed": name, **fleet})

    async def task(self, request: web.Request) -> web.Response:
        feed, task = request.match_info["feed"], request.match_info["task"]
        why = await self._service.inspect(feed, partial(documents.why, task))
        return await _built(lambda: {"feed": feed, "task": task, **why})

    async def assignments(self, request: web.Request) -> web.Response:
        feed = request.match_info["feed"]
        held = await self._service.assignments(feed)
        return await _built(lambda: {"feed": feed, "assignments": [a._asdict() for a in held]})

    async def _named(self, request: web.Request) -> FeedView:
        if (name := feed_named_in(request)) is None:
            raise StageError("bad_feed", "name a feed, as in ?feed=yard")
        if (feed := await self._service.feed(name)) is None:
            raise StageError("unknown_feed", f"there is no feed {show(name)}")
        return feed


async def _built(build: Callable[[], dict[str, Any]]) -> web.Response:
    """A document can be large, so it is built off the event loop."""
    return reply(await asyncio.to_thread(lambda: document_bytes(build())))
