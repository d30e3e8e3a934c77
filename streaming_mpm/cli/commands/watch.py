"""`watch`: what a feed publishes."""

import asyncio
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING

import click

from streaming_mpm.cli import service_options as flags
from streaming_mpm.cli.options import option
from streaming_mpm.cli.outputs import note, write

if TYPE_CHECKING:
    from streaming_mpm.protocol.remote import RemoteFeed


@click.command("watch")
@flags.remote_options
@option("--count", type=click.IntRange(min=1), metavar="N", help="Stop after this many matchings.")
def command(remote: "RemoteFeed", count: int | None) -> None:
    """Print a feed's matchings, one JSON line each, starting with the last that it published.

    Refusals go to standard error.
    """
    with flags.plain_errors(), suppress(KeyboardInterrupt):
        asyncio.run(_watch(remote, count))


async def _watch(remote: "RemoteFeed", count: int | None) -> None:
    from streaming_mpm.protocol.remote import follow

    printed = 0
    async with aclosing(follow(remote, note)) as messages:
        async for leaf, line in messages:
            if leaf == "matching":
                write(line + b"\n")
                printed += 1
            else:
                note(line.decode())
            if printed == count:
                break
