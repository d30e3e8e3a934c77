"""`publish`: a recorded stream to a broker."""

import asyncio
from collections.abc import Iterator
from typing import Any

import click

from streaming_mpm.cli import service_options as flags
from streaming_mpm.cli.inputs import input_options
from streaming_mpm.cli.options import limit_options, option, settings_options
from streaming_mpm.cli.outputs import note, progress
from streaming_mpm.formats.codec import encode
from streaming_mpm.formats.source import Source
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.parse.id_lists import read_id
from streaming_mpm.protocol.remote import RemoteFeed, publish
from streaming_mpm.protocol.settings import FeedSettings


@click.command("publish")
@flags.remote_options
@option(
    "--interval",
    type=click.FloatRange(0, 1e9),
    default=0,
    metavar="SECONDS",
    help="Wait this long between stages.",
)
@option("--run", help="Send the stages as this run, so that they can use numbers again.")
@settings_options()
@flags.feed_options
@input_options
@limit_options("feeds")
def command(
    source: Source,
    remote: RemoteFeed,
    interval: float,
    run: str | None,
    settings: dict[str, Any],
    feed_settings: dict[str, Any],
    limits: Limits,
) -> None:
    """Send a recorded stream to a feed.

    Any settings that are given go first, and replace the feed's config. JSON and MessagePack are
    sent as they are; a table, or a stream with --run, is sent as MessagePack.
    """
    config = settings | feed_settings
    FeedSettings.layered(config)
    if run is not None:
        read_id(run, "--run", limits)
    unreadable = 0

    def stages() -> Iterator[bytes]:
        nonlocal unreadable
        for place, content, payload in progress(source.records(limits)):
            if isinstance(content, StageError):
                note(f"Error: {source.name}, {place}: {content} [{content.reason}]")
                unreadable += 1
            elif run is None:
                yield payload or encode(content, "msgpack")
            else:
                yield encode(content | {"run": run}, "msgpack")

    with flags.plain_errors():
        first = encode(config, "json") if config else None
        sent = asyncio.run(publish(remote, first, stages(), interval))
    note(f"Sent {sent:,} stages to {remote.topic('stage')}.")
    if unreadable:
        raise click.exceptions.Exit(1)
