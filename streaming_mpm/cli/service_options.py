"""Flags of the commands that run the service or talk to its broker."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from streaming_mpm.cli.inputs import duration
from streaming_mpm.cli.options import Decorator, gathered, option
from streaming_mpm.formats.chunks import whole_text
from streaming_mpm.model.graphs import DISTANCES
from streaming_mpm.protocol.device_formats.files import SHIPPED
from streaming_mpm.protocol.mqtt.address import Access
from streaming_mpm.protocol.remote import RemoteFeed, command
from streaming_mpm.protocol.topics import DEFAULT_PREFIX, Topics, check_prefix
from streaming_mpm.service.logs import FORMATS, configure_logs
from streaming_mpm.service.store.base import FencedError, StoreError

LISTEN, HTTP = "127.0.0.1:1883", "127.0.0.1:9464"
SECONDS = click.FloatRange(0, 1e9, min_open=True)
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

_ACCESS = {
    "username": option("--username", help="The user at the broker; MPM_PASSWORD is its password."),
    "password_file": option("--password-file", type=FILE, help="Read the password from here."),
    "ca_file": option("--ca-file", type=FILE, help="The authority that signed the broker's key."),
    "cert_file": option("--cert-file", type=FILE, help="A client certificate, as PEM."),
    "key_file": option("--key-file", type=FILE, help="The client certificate's key."),
    "lenient_x509": option(
        "--lenient-x509", is_flag=True, help="Check certificates as Python did before 3.13."
    ),
}
_TOPICS = {
    "prefix": option("--prefix", default=DEFAULT_PREFIX, show_default=True, help="Of every topic."),
    "strict_topics": option(
        "--strict-topics",
        is_flag=True,
        help="In topics, percent-encode all but ASCII letters, digits, - and _ of names and ids.",
    ),
}
broker_option = option(
    "--broker",
    default=f"mqtt://{LISTEN}",
    show_default=True,
    metavar="URL",
    help="mqtt://host:port or mqtts://host:port.",
)

devices_option = option(
    "--devices",
    multiple=True,
    metavar="FEED=FORMAT[@TOPIC]",
    help=f"Hear a feed's devices in their own format: {', '.join(SHIPPED)} or a .toml file. "
    "Repeat it for several.",
)


def client_id_option(meaning: str) -> Decorator:
    """MPM_CLIENT_ID is the service's. A command that took it would end the service's session."""
    variable = "MPM_COMMAND_CLIENT_ID"
    return click.option("--client-id", envvar=variable, show_envvar=True, help=meaning)


def read_secret(file: Path | None, variable: str) -> str | None:
    """There is no flag for a secret itself, since any user can read a command line."""
    if file is None:
        return os.environ.get(variable) or None
    raw = file.read_bytes()
    try:
        return whole_text(raw).rstrip("\r\n")
    except UnicodeDecodeError:
        raise click.UsageError(f"the file {file} is not UTF-8") from None


def _access(password_file: Path | None = None, **given: Any) -> Access:
    return Access(password=read_secret(password_file, "MPM_PASSWORD"), **given)


def _topics(prefix: str, strict_topics: bool) -> Topics:
    return Topics(check_prefix(prefix), strict_topics)


def _remote(
    broker: str,
    prefix: str,
    feed: str,
    strict_topics: bool,
    client_id: str | None = None,
    **access: Any,
) -> RemoteFeed:
    return RemoteFeed.parse(broker, _access(**access), prefix, feed, strict_topics, client_id)


def _switch(flag: str, meaning: str) -> Decorator:
    return option(f"--{flag}/--no-{flag}", default=None, help=meaning)


access_options = gathered("access", _access, _ACCESS)
prefix_option = gathered("topics", _topics, _TOPICS)
remote_options = gathered(
    "remote",
    _remote,
    {
        "feed": option("--feed", required=True, help="The feed's name."),
        "broker": broker_option,
        "client_id": client_id_option("The MQTT client id (default: random). Never the service's."),
        **_TOPICS,
        **_ACCESS,
    },
)
feed_options = gathered(
    "feed_settings",
    dict,
    {
        "window_timeout": option(
            "--window-timeout",
            type=SECONDS,
            metavar="SECONDS",
            help="Answer a window that has been part-filled this long (default: 60).",
        ),
        "bound": _switch("bound", "Keep the running bound for /metrics (default: on)."),
        "expire_after": option(
            "--expire-after",
            type=duration,
            metavar="TIME",
            help="Delete a feed that has had no message for this long (default: never).",
        ),
        "expire_workers": _switch("expire-workers", "Clear the topic of a worker who has left."),
        "newest_only": _switch("newest-only", "Answer only the newest of the waiting stages."),
        "worker_topics": _switch("worker-topics", "Tell each worker its task on its own topic."),
        "task_topics": _switch("task-topics", "Say where each task stands on its own topic."),
        "changes_only": _switch("changes-only", "Leave pairs and unmatched out of the answers."),
    },
)
report_options = gathered(
    "report_settings",
    dict,
    {
        "tick": option(
            "--tick", type=duration, metavar="TIME", help="Reports: between stages (default: 5s)."
        ),
        "stale": option(
            "--stale",
            type=duration,
            metavar="TIME",
            help="Reports: drop a device that is silent this long (default: 60s).",
        ),
        "distance": option(
            "--distance",
            type=click.Choice(DISTANCES),
            help="Reports: how points are measured (default: euclidean; lat and lon: haversine).",
        ),
        "max_distance": option(
            "--max-distance", type=float, metavar="D", help="Reports: forbid pairs further apart."
        ),
        "speed": option(
            "--speed",
            type=float,
            metavar="V",
            help="Orders: the workers' speed, in metres (or your unit) a second. Costs are then "
            "seconds, and tasks stay until they end.",
        ),
        "max_speed": option(
            "--max-speed", type=float, metavar="V", help="Reports: refuse a faster jump."
        ),
        "offer_timeout": option(
            "--offer-timeout",
            type=duration,
            metavar="TIME",
            help="Orders: an offer that is unanswered this long counts as declined.",
        ),
        "decline_for": option(
            "--decline-for",
            type=duration,
            metavar="TIME",
            help="Orders: keep a task this long from a worker who declined it (default: 5min).",
        ),
        "keep_ended": option(
            "--keep-ended",
            type=duration,
            metavar="TIME",
            help="Orders: remember an ended task this long (default: 1h).",
        ),
        "max_open_tasks": option(
            "--max-open-tasks",
            type=click.IntRange(min=1),
            metavar="N",
            help="Orders: refuse a new task while so many have not ended (default: 50,000).",
        ),
    },
)
log_options = gathered(
    "start_logs",
    lambda log_level, log_format=None: lambda: configure_logs(log_format, log_level),
    {
        "log_format": option(
            "--log-format",
            type=click.Choice(FORMATS),
            help="Default: text on a terminal, and JSON elsewhere.",
        ),
        "log_level": option(
            "--log-level", type=click.Choice(["info", "warning", "error"]), default="info"
        ),
    },
)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Trouble with the store, a port or the broker ends the command with one line and code 1."""
    try:
        try:
            yield
        except ExceptionGroup as group:
            raise _first(group) from None
    except (StoreError, FencedError, OSError) as error:
        raise click.ClickException(str(error)) from None


def _first(error: Exception) -> Exception:
    return _first(error.exceptions[0]) if isinstance(error, ExceptionGroup) else error


def feed_command(action: str, meaning: str) -> click.Command:
    """A command that has the running service do `action` to a feed."""

    @click.command(action, help=meaning)
    @remote_options
    @option("--timeout", type=SECONDS, default=30, metavar="SECONDS", help="Wait this long for it.")
    def send(remote: RemoteFeed, timeout: float) -> None:
        with plain_errors():
            asyncio.run(command(remote, action, timeout))
        click.echo(f"Done: {action} {remote.feed}.", err=True)

    return send
