"""The flags with which `serve` runs on Ray."""

from pathlib import Path
from typing import NamedTuple

import click

from streaming_mpm.cli.options import gathered, option
from streaming_mpm.formats.chunks import whole_text
from streaming_mpm.model.errors import SettingsError
from streaming_mpm.protocol.topics import check_feed

SHARD_THREADS = 2
"""A shard has about one core: one thread solves while the other waits for its commit."""


class RayFlags(NamedTuple):
    address: str
    shards: int | None
    feeds: list[str] | None


def _ray_flags(
    ray: str | None = None, shards: int | None = None, feed_list: Path | None = None
) -> RayFlags | None:
    if ray is None:
        if shards or feed_list:
            raise click.UsageError("--shards and --feed-list need --ray")
        return None
    return RayFlags(ray, shards, None if feed_list is None else read_feeds(feed_list))


def read_feeds(path: Path) -> list[str]:
    raw = path.read_bytes()
    try:
        text = whole_text(raw)
    except UnicodeDecodeError:
        raise click.UsageError(f"the list of feeds {path} is not UTF-8") from None
    names = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        try:
            names += [check_feed(line)] if line else []
        except SettingsError as error:
            raise click.UsageError(f"{path}, line {number}: {error}") from None
    if not names:
        raise click.UsageError(f"the list of feeds {path} is empty")
    return list(dict.fromkeys(names))


ray_options = gathered(
    "on_ray",
    _ray_flags,
    {
        "ray": option(
            "--ray",
            metavar="ADDRESS",
            help="Run on this Ray cluster (host:port, or auto). Needs --broker and PostgreSQL.",
        ),
        "shards": option(
            "--shards",
            type=click.IntRange(1, 4096),
            metavar="N",
            help="Actors that share the feeds (default: as last time, or the cores, at most 8).",
        ),
        "feed_list": option(
            "--feed-list",
            type=click.Path(exists=True, dir_okay=False, path_type=Path),
            help="A feed's name a line. Each shard then hears only its own, and no other is heard.",
        ),
    },
)
