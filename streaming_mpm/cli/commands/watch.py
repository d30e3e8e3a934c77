"""`watch`: what a feed publishes."""

import asyncio
import math
from contextlib import suppress

import click

from streaming_mpm.cli import service_options as flags
from streaming_mpm.cli.options import option
from streaming_mpm.cli.outputs import note, write
from streaming_mpm.protocol.remote import RemoteFeed, watch


@click.command("watch")
@flags.remote_options
@option("--count", type=click.IntRange(min=1), metavar="N", help="Stop after this many matchings.")
def command(remote: RemoteFeed, count: int | None) -> None:
    """Print a feed's matchings, one JSON line each, starting with the last that it published.

    Refusals go to standard error.
    """
    with flags.plain_errors(), suppress(KeyboardInterrupt):
        asyncio.run(watch(remote, write, note, count or math.inf))
