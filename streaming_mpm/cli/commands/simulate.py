"""`simulate`: a table of orders against a table of workers, in closed loop."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streaming_mpm.cli.inputs import duration, spelling_options
from streaming_mpm.cli.options import gathered, limit_options, option, router_options
from streaming_mpm.cli.outputs import format_option, note, plot_option, progress, write
from streaming_mpm.dispatch.settings import DispatchSettings
from streaming_mpm.formats.codec import encode
from streaming_mpm.formats.csv_output import csv_rows
from streaming_mpm.formats.plots import save, waits_figure
from streaming_mpm.formats.tables.options import DAY_ROLES, TableOptions
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.settings import Settings
from streaming_mpm.router import USUAL_SPEED, Router, RouterError

if TYPE_CHECKING:
    from streaming_mpm.planning.simulate import Outcome

_ROUTER_TIMEOUT = 60.0
"""Nobody waits for a simulated tick, so the router may take longer than in the service."""
_LEGEND = """
nearest free: the oldest order goes to the nearest free worker who may take it, for good.
wait: from when an order is placed and ready until it is started, as h:mm:ss, over those served.
late: started after its due time.  moves: offers taken back before the worker set off.
"""
_FILE = click.Path(exists=True, dir_okay=False)
_COLUMNS = {f"{role}_column".replace("-", "_"): role for role in DAY_ROLES}
_column_options = gathered(
    "columns",
    lambda **given: {_COLUMNS[name]: heading for name, heading in given.items()},
    {name: option(f"--{role}-column", hidden=True) for name, role in _COLUMNS.items()},
)


@click.command(
    "simulate", epilog=f"--ROLE-column NAME names a column. The roles: {', '.join(DAY_ROLES)}."
)
@click.argument("orders", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@option("--workers", type=_FILE, required=True, help="The table of workers, a row for each shift.")
@option(
    "--speed",
    type=float,
    help=f"Metres (or the unit of x and y) a second, in a line (default: {USUAL_SPEED:g}).",
)
@option(
    "--penalty",
    "penalties",
    type=float,
    multiple=True,
    default=[60],
    metavar="SECONDS",
    help="What moving an offer must save (default: 60). Repeat it to compare several.",
)
@option(
    "--tick",
    type=duration,
    default="30s",
    metavar="TIME",
    help="Time between decisions (default: 30s).",
)
@option(
    "--distance",
    type=click.Choice(["euclidean", "manhattan"]),
    default="euclidean",
    help="For x and y.",
)
@option("--max-distance", type=float, metavar="D", help="Send no worker further to an order.")
@option(
    "--time-unit",
    type=click.Choice(["s", "min", "h"]),
    help="The unit of times that are plain numbers, where the heading names none (default: s).",
)
@router_options(_ROUTER_TIMEOUT)
@format_option("table", "csv", "json", text="A table to read (default), CSV, or JSON Lines.")
@plot_option("each rule's waits")
@spelling_options
@_column_options
@limit_options("feeds", "forecasts")
def command(
    orders: str,
    workers: str,
    penalties: tuple[float, ...],
    time_unit: str | None,
    router: Router | None,
    output_format: str,
    plot: Path | None,
    spelling: dict[str, Any],
    columns: dict[str, str],
    limits: Limits,
    **settings: Any,
) -> None:
    """Play ORDERS against workers who drive where they are sent.

    It compares the dispatcher, at each penalty, with sending the nearest free worker. An order
    needs a position and the time at which it is placed, and a worker needs a position.
    """
    from streaming_mpm.formats.tables.orders import read_day

    DispatchSettings(**settings)
    penalties = tuple(Settings(penalty).penalty for penalty in dict.fromkeys(penalties))
    options = TableOptions(columns=columns, **spelling)
    placed, shifts = read_day(orders, workers, options, limits, note, time_unit or "")
    in_degrees = "lat" in placed[0].report
    if router and not in_degrees:
        raise click.UsageError(
            "--router needs latitudes and longitudes, but the orders have x and y"
        )
    if settings["speed"] is None:
        settings["speed"] = USUAL_SPEED
        if not router and not all("speed" in shift.report for shift in shifts):
            unit = "metres" if in_degrees else "units of x and y"
            note(f"took workers to go {USUAL_SPEED:g} {unit} a second; --speed says otherwise")

    from streaming_mpm.planning.simulate import simulate

    rules: list[dict[str, Any]] = [
        {"nearest_free": True},
        *({"penalty": penalty} for penalty in penalties),
    ]
    with progress(total=len(placed) * len(rules), unit=" orders") as bar:
        settings |= {"limits": limits, "max_open_tasks": len(placed), "on_order": bar.update}
        try:
            outcomes = [simulate(placed, shifts, router=router, **settings | r) for r in rules]
        except RouterError as error:
            raise click.ClickException(str(error)) from None
    if unrouted := max(outcome.unrouted for outcome in outcomes):
        note(
            f"orders with a trip that the router could not time, which went straight: {unrouted:,}"
        )
    write(_printed(outcomes, output_format, in_degrees))
    if plot:
        save(waits_figure(outcomes), plot)


def _printed(outcomes: Sequence["Outcome"], output_format: str, in_degrees: bool) -> bytes:
    rows = [outcome.summary() for outcome in outcomes]
    if output_format == "csv":
        return csv_rows([list(rows[0]), *(list(row.values()) for row in rows)])
    if output_format == "json":
        return b"".join(encode(row, "json") + b"\n" for row in rows)
    heading = ["rule", "served", "unserved", "mean wait", "95th percentile", "longest"]
    heading += ["late", "moves", "distance"]
    cells = [
        [
            outcome.rule,
            *(f"{row[key]:,}" for key in ("served", "unserved")),
            *(_clock(row[f"{key}_wait"]) for key in ("mean", "p95", "longest")),
            *(f"{row[key]:,}" for key in ("late", "moves")),
            f"{row['distance'] / 1000:,.1f} km" if in_degrees else f"{row['distance']:,.0f}",
        ]
        for outcome, row in zip(outcomes, rows, strict=True)
    ]
    widths = [max(map(len, column)) for column in zip(heading, *cells, strict=True)]
    lines = (
        "  ".join([rule.ljust(widths[0]), *map(str.rjust, figures, widths[1:])])
        for rule, *figures in (heading, *cells)
    )
    return "\n".join([*lines, _LEGEND]).encode()


def _clock(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
