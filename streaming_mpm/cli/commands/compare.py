"""`compare`: modes and penalties side by side."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streaming_mpm.cli.inputs import input_options
from streaming_mpm.cli.options import limit_options, option, settings_options
from streaming_mpm.cli.outputs import format_option, plot_option, progress, write
from streaming_mpm.formats.codec import encode
from streaming_mpm.formats.csv_output import csv_rows
from streaming_mpm.formats.plots import save, trade_figure
from streaming_mpm.formats.source import Source
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.settings import MODES, VARIANTS, Settings

if TYPE_CHECKING:
    from streaming_mpm.planning.compare import Row

_MODES = (*MODES, *VARIANTS)
_LEGEND = """
afresh: solve every stage on its own, with no regard for the previous matching.
rolling: --mode window --rolling. learned: --mode lookahead --forecasts learned.
gap: at most this far from the best possible total, even with hindsight.
saving: how much better the total is than solving afresh.
"""


@click.command("compare")
@option(
    "--penalty",
    "penalties",
    type=float,
    multiple=True,
    required=True,
    help="The price of one change, in the unit of the costs. Repeat it to compare several.",
)
@option(
    "--mode",
    "modes",
    type=click.Choice(_MODES),
    multiple=True,
    help="A mode to compare; repeat it for several (default: all).",
)
@settings_options("penalty", "mode")
@option(
    "--foresight",
    type=click.IntRange(0, Limits.forecasts),
    default=0,
    metavar="N",
    help="Tell lookahead the true next N stages, to see what perfect forecasts would be worth.",
)
@option(
    "--time-limit",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Time for each penalty's bound; 0 leaves out the gap (default: a fixed amount of work).",
)
@format_option("table", "csv", "json", text="A table to read (default), CSV, or JSON Lines.")
@plot_option("the trade between cost and changes")
@input_options
@limit_options("feeds")
def command(
    source: Source,
    penalties: tuple[float, ...],
    modes: tuple[str, ...],
    settings: dict[str, Any],
    limits: Limits,
    output_format: str,
    plot: Path | None,
    **effort: Any,
) -> None:
    """Show what each mode saves at each penalty, against solving every stage afresh.

    FILE holds stages (JSON or MessagePack) or a table (CSV, xlsx, Parquet, JSON or GeoJSON),
    gzipped or not; - is standard input.
    """
    penalties, modes = tuple(dict.fromkeys(penalties)), tuple(dict.fromkeys(modes or _MODES))
    checked = [Settings.from_dict({**settings, "penalty": penalty}) for penalty in penalties][-1]
    stages = list(progress(source.stages(limits, checked), desc="reading"))
    if not stages:
        raise StageError("bad_form", f"{source.name} holds no stages to compare")

    from streaming_mpm.planning.compare import BOUND, compare

    with progress(total=len(stages) * (1 + len(penalties) * len(modes))) as bar:

        def tick(step: str) -> None:
            bar.set_description(step, refresh=step == BOUND)
            bar.update(step != BOUND)

        rows = list(compare(stages, penalties, modes, tick=tick, **effort, **settings))
    write(_printed(rows, output_format, checked.maximise))
    if plot:
        save(trade_figure(rows, checked.maximise), plot)


def _printed(rows: Sequence["Row"], output_format: str, maximise: bool) -> bytes:
    if output_format == "csv":
        return csv_rows([rows[0]._fields, *rows])
    if output_format == "json":
        return b"".join(encode(row._asdict(), "json") + b"\n" for row in rows)
    return _table(rows, maximise).encode()


def _table(rows: Sequence["Row"], maximise: bool) -> str:
    """One block of rows for each penalty."""
    largest = max(abs(row.total or 0) for row in rows)
    amount = ",.0f" if 1e4 <= largest < 1e15 else ",.2f" if 1 <= largest < 1e4 else ".4g"
    cost = "profit" if maximise else "matching cost"
    heading = ["mode", "penalty", cost, "changes", "total", "gap", "saving", "time", ""]
    cells = [_cells(row, amount) for row in rows]
    widths = [max(map(len, column)) for column in zip(heading, *cells, strict=True)]

    def line(texts: list[str]) -> str:
        figures = map(str.rjust, texts[1:-1], widths[1:-1])
        return "  ".join([texts[0].ljust(widths[0]), *figures, texts[-1]]).rstrip() + "\n"

    blocks = ["".join(map(line, block)) for _, block in groupby(cells, lambda texts: texts[1])]
    return line(heading) + "\n".join(blocks) + _LEGEND


def _cells(row: "Row", amount: str) -> list[str]:
    figures = (
        (row.penalty, ",.12g"),
        (row.cost, amount),
        (row.changes, ","),
        (row.total, amount),
        (row.gap, ".2%"),
        (row.saving, "z.2%"),
    )
    seconds = "-" if row.seconds is None else f"{row.seconds:.2f} s"
    texts = ("-" if value is None else format(value, style) for value, style in figures)
    return [row.mode, *texts, seconds, row.note]
