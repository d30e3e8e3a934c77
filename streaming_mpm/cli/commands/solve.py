"""`solve`: a whole recorded stream at once, with hindsight."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streaming_mpm.cli.inputs import input_options
from streaming_mpm.cli.options import limit_options, option, settings_options
from streaming_mpm.cli.outputs import matchings_format_option, note, plot_option, progress, write
from streaming_mpm.formats.codec import encode
from streaming_mpm.formats.csv_output import CSV_FORMATS, csv_heading, matching_csv
from streaming_mpm.formats.plots import StageCosts, plot_costs
from streaming_mpm.formats.source import Source
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.settings import Settings
from streaming_mpm.multistage.method_names import METHODS

if TYPE_CHECKING:
    from streaming_mpm.planning import Plan, Progress

_ENDINGS = {"time_limit": "Out of time: ", "interrupted": "Interrupted: "}


@click.command("solve")
@settings_options("mode", "window", "rolling", "forecasts")
@option(
    "--method",
    type=click.Choice(METHODS),
    default="auto",
    help="The best of everything (default), the integer program, or a published algorithm.",
)
@option(
    "--time-limit",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Give the best plan so far after this long. Ctrl-C does so at any time.",
)
@option(
    "--target-gap",
    type=click.FloatRange(min=0),
    metavar="SHARE",
    help="End auto once the gap is this small: 0.01 is 1%.",
)
@matchings_format_option("One JSON object (default) or MessagePack map")
@plot_option("the costs over time")
@input_options
@limit_options("feeds")
def command(
    source: Source,
    settings: dict[str, Any],
    limits: Limits,
    output_format: str,
    plot: Path | None,
    **search: Any,
) -> None:
    """Match a whole recorded stream with hindsight, and bound how good any matchings could be.

    FILE holds stages (JSON or MessagePack) or a table (CSV, xlsx, Parquet, JSON or GeoJSON),
    gzipped or not; - is standard input.
    """
    from streaming_mpm.planning import solve

    checked = Settings.from_dict(settings)
    with progress(desc="reading", bar_format="[{elapsed}] {desc}") as bar:
        plan = solve(
            source.stages(limits, checked),
            **settings,
            **search,
            progress=lambda report: bar.set_description_str(_described(report)),
        )
    write(_printed(plan, output_format))
    if plan.status in _ENDINGS or output_format in CSV_FORMATS:
        note(_ENDINGS.get(plan.status, "") + _figures(plan))
    if plot:
        plot_costs([StageCosts.of(m) for m in plan.matchings], plot, checked.maximise)


def _described(report: "Progress") -> str:
    return report.step if report.gap is None else f"{_figures(report)}; {report.step}"


def _figures(state: "Plan | Progress") -> str:
    return f"total {state.total:,.10g}, bound {state.bound:,.10g}, gap {state.gap:.3%}"


def _printed(plan: "Plan", output_format: str) -> bytes:
    if output_format in CSV_FORMATS:
        rows = (matching_csv(matching, output_format) for matching in plan.matchings)
        return csv_heading(output_format) + b"".join(rows)
    return encode(plan.to_dict(), output_format) + (b"\n" if output_format == "json" else b"")
