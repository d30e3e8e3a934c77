"""`demo`: the service with simulated fleets."""

import asyncio
from itertools import islice
from typing import Any

import click

from streaming_mpm.cli import city, town
from streaming_mpm.cli import service_options as flags
from streaming_mpm.cli.options import option, settings_options
from streaming_mpm.cli.outputs import write
from streaming_mpm.protocol.mqtt.address import Access, Address, Broker
from streaming_mpm.protocol.remote import RemoteFeed
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.logs import configure_logs
from streaming_mpm.service.store import IN_MEMORY


@click.command("demo")
@option("--listen", help=f"Of the embedded broker (default: {flags.LISTEN}, or a free port).")
@option("--http", help=f"For the dashboard and /metrics (default: {flags.HTTP}, or a free port).")
@option("--couriers", type=click.IntRange(1, 100_000), default=120, show_default=True, metavar="N")
@option("--interval", type=flags.SECONDS, default=1, metavar="SECONDS", help="Between stages.")
@option("--stages", type=click.IntRange(min=1), metavar="N", help="Stop after this many.")
@option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Of the simulation.")
@settings_options()
@flags.access_options
def command(
    listen: str | None,
    http: str | None,
    couriers: int,
    interval: float,
    stages: int | None,
    seed: int,
    settings: dict[str, Any],
    access: Access,
) -> None:
    """Run the service with two simulated fleets feeding it. It keeps no state."""
    from streaming_mpm.service.run import Embedded, Site, serve

    config = ServiceConfig({"penalty": city.PENALTY, "window_timeout": 3 * interval + 1} | settings)

    async def simulate(broker: Broker, web: Address) -> None:
        click.echo(
            f"In the feed {town.FEED}, couriers take orders from shops to doors. In {city.FEED}, "
            f"{couriers} others cover a city's stands. Ctrl-C stops them.\n"
            f"  Dashboard  http://{web}/#feed={town.FEED}\n"
            f"  Metrics    http://{web}/metrics\n"
            f"  Matchings  streaming-mpm watch --feed {city.FEED} --broker {broker}",
            err=True,
        )
        stream = islice(city.fleet_stages(couriers, seed), stages)
        orders, stands = (
            RemoteFeed(broker, config.topics, feed) for feed in (town.FEED, city.FEED)
        )
        async with asyncio.TaskGroup() as tasks:
            delivering = tasks.create_task(town.deliver(orders, interval, seed))
            await city.drive(stands, stream, interval, _show)
            delivering.cancel()

    broker = Embedded(_address(listen, flags.LISTEN), access)
    configure_logs("text", "warning")
    with flags.plain_errors():
        serve(config, Site(broker, _address(http, flags.HTTP), IN_MEMORY), simulate)


def _address(given: str | None, usual: str) -> Address:
    address = Address.parse(given or usual)
    return address if given or address.is_free() else address._replace(port=0)


def _show(answer: dict[str, Any]) -> None:
    if "reason" in answer:
        click.echo(f"refused: {answer['message']}", err=True)
        return
    line = (
        f"stage {answer['stage']:>4}  cost {answer['cost']:>9,.0f}  "
        f"changes {answer['changes']:>3}  total {answer['total']:>12,.0f}\n"
    )
    write(line.encode())
