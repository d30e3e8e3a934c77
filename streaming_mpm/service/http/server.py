"""Opens the HTTP port."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError

from streaming_mpm.protocol.mqtt.address import Address
from streaming_mpm.service.http.access import HttpAccess
from streaming_mpm.service.http.routes import make_app
from streaming_mpm.service.logs import log
from streaming_mpm.service.views import Served


def _is_well_formed(record: logging.LogRecord) -> bool:
    """aiohttp would log the line at fault in a malformed request, and that may hold the token."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


_faults = logging.getLogger("streaming_mpm.http")
_faults.addFilter(_is_well_formed)


@asynccontextmanager
async def listening(
    service: Served, address: Address, access: HttpAccess
) -> AsyncIterator[Address]:
    """Serve the routes, and give the address in use, which differs if the port was 0."""
    # A gzipped body is left to the codec, which unzips it off the event loop and within the limits.
    runner = web.AppRunner(
        make_app(service, access),
        access_log=None,
        logger=_faults,
        shutdown_timeout=1,
        auto_decompress=False,
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise OSError(
                f"cannot serve HTTP on {address} ({error.strerror}); choose another address "
                "with --http"
            ) from None
        if not address.is_loopback and access.token is None:
            effect = "anyone who can reach it can read every feed; set MPM_API_TOKEN"
            log.warning("http_open", http=str(address), effect=effect)
        yield Address(address.host, runner.addresses[0][1])
    finally:
        await runner.cleanup()
