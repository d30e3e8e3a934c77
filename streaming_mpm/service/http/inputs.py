"""The routes that write. Each body goes in as the message on one of its feed's topics would."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from streaming_mpm.formats.codec import decode, encode, sniff
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import NO_LIMITS
from streaming_mpm.protocol.topics import report_leaf
from streaming_mpm.service.http.replies import matchings_bytes, reply
from streaming_mpm.service.views import Served

_SILENCE_SECONDS = 30.0
"""A body that makes no progress for this long is given up."""
_BODIES_HELD = 4
"""All requests together may hold this many bodies of the largest size that the limits allow."""


class Inputs:
    """Each handler returns only once its input has been committed, or raises StageError."""

    def __init__(self, service: Served) -> None:
        self._service, self._held_bytes = service, 0

    async def stage(self, request: web.Request) -> web.Response:
        return await self._write(request, "stage")

    async def config(self, request: web.Request) -> web.Response:
        return await self._write(request, "config")

    async def event(self, request: web.Request) -> web.Response:
        return await self._write(request, "event")

    async def report(self, request: web.Request) -> web.Response:
        role = "worker" if "worker" in request.match_info else "task"
        return await self._write(request, report_leaf(role, request.match_info[role]))

    async def _write(self, request: web.Request, leaf: str) -> web.Response:
        async with self._body(request) as body:
            if request.method == "DELETE":
                body = b""
            elif not body:  # On a topic, an empty message removes a device or a config.
                raise StageError("bad_form", "the body is empty; send JSON or MessagePack")
            outgoing = await self._service.write(request.match_info["feed"], leaf, body)
        if refusals := [message.payload for message in outgoing if message.leaf == "error"]:
            return reply(refusals[0], decode(refusals[0], NO_LIMITS)[0]["reason"])
        payloads = [message.payload for message in outgoing if message.leaf == "matching"]
        encoding = sniff(body)
        return reply(matchings_bytes([_as(encoding, payload) for payload in payloads], encoding))

    @asynccontextmanager
    async def _body(self, request: web.Request) -> AsyncIterator[bytes]:
        """Read a body a piece at a time, and count it against the memory of all requests."""
        limits, size = self._service.limits, 0
        limits.check("message_bytes", request.content_length or 0, "the message")
        pieces: list[bytes] = []
        try:
            while piece := await _next_piece(request):
                pieces.append(piece)
                size += len(piece)
                self._held_bytes += len(piece)
                limits.check("message_bytes", size, "the message")
                if size > len(piece) and self._held_bytes > _BODIES_HELD * limits.message_bytes:
                    raise StageError("unavailable", "too many large requests are under way")
            pieces = [b"".join(pieces)]
            yield pieces[0]
        finally:
            self._held_bytes -= size


async def _next_piece(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(_SILENCE_SECONDS):
            return await request.content.readany()
    except TimeoutError:
        raise StageError("too_slow", f"the body stalled for {_SILENCE_SECONDS:g} s") from None
    except (ConnectionError, web.RequestPayloadError):
        raise StageError("bad_form", "the body was cut short") from None


def _as(encoding: str, payload: bytes) -> bytes:
    """A window can hold a stage that came in the other encoding, and is answered in that."""
    return (
        payload if sniff(payload) == encoding else encode(decode(payload, NO_LIMITS)[0], encoding)
    )
