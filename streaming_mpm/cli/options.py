"""Flags that several commands share. Every flag is also an environment variable, MPM_<FLAG>."""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any

import click

from streaming_mpm.model.limits import Limits
from streaming_mpm.model.settings import (
    CHARGES,
    COVERAGES,
    DEFAULT_MODE,
    FORECASTS,
    MODES,
    OBJECTIVES,
)
from streaming_mpm.router import Router

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


def option(flag: str, *names: str, **details: Any) -> Decorator:
    """A click option that is also read from the environment."""
    variable = "MPM_" + flag.split("/")[0].removeprefix("--").replace("-", "_").upper()
    return click.option(flag, *names, envvar=variable, show_envvar=True, **details)


def gathered(into: str, build: Callable[..., Any], options: dict[str, Decorator]) -> Decorator:
    """Add `options`, and hand those that were given to the command as one argument, `into`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(*arguments: Any, **given: Any) -> Any:
            values = {name: given.pop(name) for name in options}
            given[into] = build(**{k: v for k, v in values.items() if v is not None})
            return command(*arguments, **given)

        for add in reversed(options.values()):
            run = add(run)  # type: ignore[assignment]
        return run

    return decorate


def router_options(timeout: float) -> Decorator:
    """Hand the command a `router`, which is None if no flag names one."""
    return gathered(
        "router",
        lambda router_timeout, router="": Router(router, router_timeout) if router else None,
        {
            "router": option(
                "--router", metavar="URL", help="An OSRM server, for travel times by road."
            ),
            "router_timeout": option(
                "--router-timeout",
                type=float,
                default=timeout,
                metavar="SECONDS",
                help=f"The longest that a tick waits for the router (default: {timeout:g}).",
            ),
        },
    )


_SETTINGS: dict[str, dict[str, Any]] = {
    "penalty": {"type": float, "help": "The price of one change, in the unit of the costs."},
    "objective": {
        "type": click.Choice(OBJECTIVES),
        "help": "Minimise costs (default), or maximise profits.",
    },
    "coverage": {
        "type": click.Choice(COVERAGES),
        "help": "As many pairs as possible (default for min), everyone or a refusal, "
        "or any matching (default for max).",
    },
    "mode": {"type": click.Choice(MODES), "help": f"How to decide (default: {DEFAULT_MODE})."},
    "window": {"type": click.IntRange(2, 3), "help": "Stages in a window (default: 2)."},
    "rolling": {
        "is_flag": True,
        "default": None,
        "help": "In window mode, let each stage that fills the window answer the oldest.",
    },
    "forecasts": {
        "type": click.Choice(FORECASTS),
        "help": "In lookahead mode, use the stream's forecasts (default), or also learn them.",
    },
    "charge": {
        "type": click.Choice(CHARGES),
        "help": "A change is any new pair (default), or a pair given up while both ends remain.",
    },
    "max_changes": {
        "type": click.IntRange(min=0),
        "metavar": "N",
        "help": "The most changes in one answer, unless the stage forces more.",
    },
    "pair_costs": {"is_flag": True, "default": None, "help": "List each pair's cost in answers."},
}


def settings_options(*without: str) -> Decorator:
    """Gives the command `settings`: a dict of the engine's settings that were given."""
    options = {
        name: option(f"--{name.replace('_', '-')}", **details)
        for name, details in _SETTINGS.items()
        if name not in without
    }
    return gathered("settings", dict, options)


def limit_options(*without: str) -> Decorator:
    """Gives the command `limits`: a `Limits`."""
    options = {
        f"limit_{limit.name}": option(
            f"--max-{limit.name.replace('_', '-')}",
            f"limit_{limit.name}",  # A setting may have the plain name.
            type=click.IntRange(min=1),
            metavar="N",
            help=f"Refuse input past this limit (default: {limit.default:,}).",
        )
        for limit in fields(Limits)
        if limit.name not in without
    }

    def build(**given: int) -> Limits:
        return Limits(**{name.removeprefix("limit_"): value for name, value in given.items()})

    return gathered("limits", build, options)
