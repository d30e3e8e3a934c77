"""The bodies, statuses and headers of the API's replies."""

import time
from collections.abc import Sequence
from typing import Any

import msgpack
from aiohttp import web

from streaming_mpm.formats.codec import encode, refusal, sniff
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.matching import MESSAGE_VERSION

HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}
REASONS_BY_STATUS = {
    401: ("bad_token",),
    403: ("writing_off",),
    404: ("unknown_feed", "unknown_task", "unknown_route"),
    405: ("bad_method",),
    408: ("too_slow",),
    409: ("conflict", "out_of_order", "wrong_base", "stale_offer", "worker_busy"),
    413: ("too_large",),
    421: ("bad_host",),
    500: ("internal", "crashed"),
    503: ("store_failed", "unavailable"),
}
"""Any other refusal has the status 400."""
_STATUSES = {reason: status for status, reasons in REASONS_BY_STATUS.items() for reason in reasons}
_EXTRA_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


def document_bytes(document: dict[str, Any]) -> bytes:
    return encode({"version": MESSAGE_VERSION, "now": time.time(), **document}, "json")


def reply(body: bytes, reason: str | None = None) -> web.Response:
    """Send a message in JSON or MessagePack. With a `reason` it is a refusal."""
    status = 200 if reason is None else _STATUSES.get(reason, 400)
    headers = HEADERS | _EXTRA_HEADERS.get(status, {})
    kind = f"application/{sniff(body)}"
    return web.Response(body=body, status=status, content_type=kind, headers=headers)


def refused(feed: str | None, error: StageError) -> web.Response:
    return reply(document_bytes(refusal(feed, None, error)), error.reason)


def matchings_bytes(payloads: Sequence[bytes], encoding: str) -> bytes:
    """Make `{"matchings": [...]}` of messages that are already encoded, and may be large."""
    if encoding == "json":
        return b'{"matchings":[%b]}' % b",".join(payloads)
    packer = msgpack.Packer()
    head = packer.pack_map_header(1), packer.pack("matchings")
    return b"".join([*head, packer.pack_array_header(len(payloads)), *payloads])
