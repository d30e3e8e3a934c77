"""The FILE argument of the commands that read a recorded stream, and the flags for tables."""

import codecs
import re
from typing import Any
from zoneinfo import ZoneInfo

import click

from streaming_mpm.cli.options import Decorator, gathered, option
from streaming_mpm.cli.outputs import note
from streaming_mpm.formats.source import Source
from streaming_mpm.formats.tables.options import DATE_ORDERS, LAYOUTS, ROLES, TableOptions
from streaming_mpm.model.graphs import DISTANCES

_SECONDS = {
    "ms": 1e-3,
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}
_AMOUNT = r"(\d+(?:\.\d*)?|\.\d+) *([a-z]*) *"
_COLUMN_HELP = {
    "stage": "the stage of each row; or several, as period,frame",
    "worker": "the worker, or one end of an edge",
    "task": "the task or the other end; in --tasks, the site's id",
    "cost": "the cost or the profit",
    "time": "the time of each position",
    "id": "whose position it is",
}


def duration(text: str) -> float:
    """Seconds, from such text as 90, 120s, 2min or 1h30m."""
    text = str(text).strip().lower()
    parts = re.findall(_AMOUNT, text)
    if re.sub(_AMOUNT, "", text) or not parts or any(unit not in _SECONDS for _, unit in parts):
        raise click.BadParameter(f"{text!r} is not a duration such as 90, 120s, 2min or 1h30m")
    seconds: float = sum(float(amount) * _SECONDS[unit] for amount, unit in parts)
    if not 1e-6 <= seconds <= 1e10:
        raise click.BadParameter(f"{text!r} must be from a microsecond to 1e10 seconds")
    return seconds


def _charset(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, UnicodeError):
        raise click.BadParameter(
            f"unknown encoding {name!r}; try utf-8, cp1252 or shift_jis"
        ) from None
    return codecs.lookup(name).name


def _separator(text: str) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(text.lower(), text)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise click.BadParameter(f"{text!r} is not one character, 'tab' or 'space'")
    return separator


def _timezone(name: str) -> str:
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise click.BadParameter(
            f"unknown time zone {name!r}; try UTC or America/Chicago"
        ) from None


def _table_flag(flag: str, kind: Any, metavar: str | None, text: str) -> Decorator:
    return option(flag, type=kind, metavar=metavar, help=text)


_SPELLING = {
    "charset": _table_flag("--charset", _charset, "NAME", "The text's encoding, as cp1250."),
    "separator": _table_flag("--separator", _separator, "CHAR", "What separates a table's cells."),
    "decimal": _table_flag("--decimal", click.Choice([".", ","]), None, "The decimal mark."),
    "date_order": _table_flag(
        "--date-order", click.Choice(DATE_ORDERS), None, "How to read a date such as 01/02/2024."
    ),
    "timezone": _table_flag("--timezone", _timezone, "ZONE", "The zone of times that name none."),
}
_OPTIONS = {
    "file": click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True)),
    "every": _table_flag("--every", duration, "TIME", "Tracks: time between stages, as 120s."),
    "stale": _table_flag(
        "--stale", duration, "TIME", "Tracks: how long a position counts (default: 3 × --every)."
    ),
    "tasks": _table_flag(
        "--tasks",
        click.Path(exists=True, dir_okay=False),
        None,
        "Tracks: a table of sites or orders to cover. Without it, they pair among themselves.",
    ),
    "task_times": option(
        "--task-times/--no-task-times",
        "task_times",
        default=None,
        help="Tracks: whether columns of --tasks such as placed_at and ended_at limit when each "
        "task exists (default: they do).",
    ),
    "distance": _table_flag(
        "--distance",
        click.Choice(DISTANCES),
        None,
        "Tracks: haversine (metres) for latitude and longitude, else euclidean, by default.",
    ),
    "max_distance": _table_flag(
        "--max-distance", click.FloatRange(min=0), "D", "Tracks: forbid pairs further apart."
    ),
    "layout": _table_flag(
        "--layout", click.Choice(LAYOUTS), None, "The kind of table (default: by its headings)."
    ),
    "general": option(
        "--general/--two-sided",
        "general",
        default=None,
        help="Whether a table pairs nodes of one set, or workers with tasks.",
    ),
    **{
        f"{role}_column": _table_flag(
            f"--{role}-column", str, "NAME|N", f"The column with {_COLUMN_HELP.get(role, role)}."
        )
        for role in ROLES
    },
    **_SPELLING,
}


def _source(file: str, **given: Any) -> Source:
    columns = {role: given.pop(f"{role}_column") for role in ROLES if f"{role}_column" in given}
    return Source(file, TableOptions(columns=columns, **given), note)


input_options = gathered("source", _source, _OPTIONS)
"""Gives the command `source`: a `Source`."""
spelling_options = gathered("spelling", dict, _SPELLING)
"""Gives the command `spelling`: the keywords of `TableOptions` that say how cells are written."""
