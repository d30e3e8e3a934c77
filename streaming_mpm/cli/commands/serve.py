"""`serve`: the service."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streaming_mpm.cli import service_options as flags
from streaming_mpm.cli.cluster_options import SHARD_THREADS, RayFlags, ray_options
from streaming_mpm.cli.options import (
    gathered,
    limit_options,
    option,
    router_options,
    settings_options,
)
from streaming_mpm.model.limits import Limits
from streaming_mpm.protocol.device_formats.sources import read_sources
from streaming_mpm.protocol.mqtt.address import Access, Address, Broker
from streaming_mpm.protocol.topics import Topics
from streaming_mpm.router import TIMEOUT, Router
from streaming_mpm.service.config import ServiceConfig
from streaming_mpm.service.store import default_location, is_postgres

if TYPE_CHECKING:
    from streaming_mpm.service.run import Site

_COUNT = click.IntRange(min=1)
_TUNING = {
    "client_id": option("--client-id", help="The MQTT client id (default: kept in the state)."),
    "threads": option(
        "--threads", type=_COUNT, metavar="N", help="Feeds solved at once (default: the cores)."
    ),
    "backlog_bytes": option(
        "--max-backlog-bytes",
        "backlog_bytes",
        type=_COUNT,
        metavar="N",
        help="Push back on the broker once this much waits in the state "
        f"(default: {ServiceConfig.backlog_bytes:,}).",
    ),
    "attempts": option(
        "--max-attempts",
        "attempts",
        type=_COUNT,
        metavar="N",
        help="Set a stage aside once the process has died on it this often "
        f"(default: {ServiceConfig.attempts}).",
    ),
    "shutdown_timeout": option(
        "--shutdown-timeout",
        type=flags.SECONDS,
        metavar="SECONDS",
        help="After SIGTERM, leave what is not done by then for the next start "
        f"(default: {ServiceConfig.shutdown_timeout:g}).",
    ),
}


@click.command("serve")
@option("--broker", metavar="URL", help="mqtt://host:port or mqtts://… (default: an embedded one).")
@option("--listen", default=flags.LISTEN, show_default=True, help="Of the embedded broker.")
@option("--http", default=flags.HTTP, show_default=True, help="For the dashboard and /metrics.")
@option(
    "--allowed-host",
    "hosts",
    multiple=True,
    metavar="NAME",
    help="Answer HTTP only under this name, localhost or an IP address. Repeat it for several.",
)
@option(
    "--api-token-file",
    type=flags.FILE,
    help="Read from here the token that turns on writing over HTTP (default: MPM_API_TOKEN).",
)
@option(
    "--state",
    metavar="PLACE",
    help="A state file, a postgresql:// URL, or :memory: for none "
    "(default: a file in the user's state directory).",
)
@option("--fsync", is_flag=True, help="Wait for the disk at every commit, against power cuts.")
@ray_options
@settings_options()
@flags.feed_options
@flags.report_options
@flags.devices_option
@router_options(TIMEOUT)
@flags.prefix_option
@flags.access_options
@gathered("tuning", dict, _TUNING)
@limit_options()
@flags.log_options
def command(
    broker: str | None,
    listen: str,
    http: str,
    hosts: tuple[str, ...],
    api_token_file: Path | None,
    state: str | None,
    fsync: bool,
    on_ray: RayFlags | None,
    settings: dict[str, Any],
    feed_settings: dict[str, Any],
    report_settings: dict[str, Any],
    devices: tuple[str, ...],
    router: Router | None,
    topics: Topics,
    access: Access,
    tuning: dict[str, Any],
    limits: Limits,
    start_logs: Callable[[], None],
) -> None:
    """Answer the stages of any number of feeds over MQTT.

    The settings given here are the defaults. A feed's config topic overrides them.
    """
    tuning["sources"] = read_sources(devices, topics.prefix)
    tuning["router"] = router
    if on_ray is not None:
        tuning = {"threads": SHARD_THREADS} | tuning
    config = ServiceConfig(settings | feed_settings | report_settings, limits, topics, **tuning)
    from streaming_mpm.service.http.access import HttpAccess
    from streaming_mpm.service.run import Embedded, Site, serve

    site = Site(
        Broker.parse(broker, access) if broker else Embedded(Address.parse(listen), access),
        Address.parse(http),
        state or default_location(),
        fsync,
        HttpAccess(
            flags.read_secret(api_token_file, "MPM_API_TOKEN"),
            tuple(filter(None, ",".join(hosts).split(","))),
        ),
    )
    start_logs()
    with flags.plain_errors():
        if on_ray is None:
            serve(config, site)
        else:
            _serve_on_ray(config, site, on_ray)


def _serve_on_ray(config: ServiceConfig, site: "Site", on_ray: RayFlags) -> None:
    if not isinstance(site.broker, Broker) or not is_postgres(site.state):
        raise click.UsageError(
            "--ray needs a --broker and a --state postgresql://… that every node can reach"
        )
    if find_spec("ray") is None:
        raise click.ClickException("--ray needs Ray: pip install 'streaming-mpm[ray]'")
    from streaming_mpm.service.cluster.run import Cluster, serve

    address, shards, feeds = on_ray
    cluster = Cluster(address, site.broker, site.http, site.state, shards, feeds, site.http_access)
    serve(config, cluster)
