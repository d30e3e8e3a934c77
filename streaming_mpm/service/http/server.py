"""The HTTP port: the dashboard, metrics and probes. It changes nothing."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Protocol

from aiohttp import web

from streaming_mpm.protocol.mqtt.address import Address
from streaming_mpm.service.http.routes import dashboard_routes
from streaming_mpm.service.metrics import Health, render
from streaming_mpm.service.pipeline.queues import FeedView


class Observed(Protocol):
    """What the routes may read of a service."""

    def health(self) -> Health: ...

    def feeds(self) -> list[FeedView]: ...

    def feed(self, name: str) -> FeedView | None: ...

    async def history(self, feed: str) -> list[dict[str, Any]]: ...


SERVICE: web.AppKey[Observed] = web.AppKey("service")
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def make_app(service: Observed) -> web.Application:
    app = web.Application()
    app[SERVICE] = service
    app.router.add_get("/metrics", _metrics)
    app.router.add_get("/healthz", _alive)
    app.router.add_get("/readyz", _ready)
    app.add_routes(dashboard_routes(service))
    return app


@asynccontextmanager
async def listening(app: web.Application, address: Address) -> AsyncIterator[Address]:
    """Gives the address in use, which differs if the port was 0."""
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise OSError(
                f"cannot serve HTTP on {address} ({error.strerror}); choose another address "
                "with --http"
            ) from None
        yield Address(address.host, runner.addresses[0][1])
    finally:
        await runner.cleanup()


async def _metrics(request: web.Request) -> web.Response:
    service = request.app[SERVICE]
    body = await asyncio.to_thread(render, service.health(), service.feeds())
    return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})


async def _alive(request: web.Request) -> web.Response:
    return web.Response(text="ok\n")


async def _ready(request: web.Request) -> web.Response:
    unready = request.app[SERVICE].health().unready
    return web.Response(text=f"{unready or 'ready'}\n", status=503 if unready else 200)
