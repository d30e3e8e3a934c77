"""`replay`: the engine over a recorded stream."""

from collections.abc import Iterator
from functools import cache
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
from streaming_mpm.model.errors import SettingsError, StageError
from streaming_mpm.model.limits import Limits
from streaming_mpm.model.matching import Matching
from streaming_mpm.model.parse.id_lists import read_id
from streaming_mpm.model.settings import Settings

if TYPE_CHECKING:
    from streaming_mpm.engine import Engine


@click.command("replay")
@settings_options()
@option("--feed", metavar="NAME", help="The feed's name in each matching, as in the service.")
@matchings_format_option("A JSON line (default) or a MessagePack map for each matching")
@plot_option("the costs over time")
@input_options
@limit_options("feeds")
def command(
    source: Source,
    settings: dict[str, Any],
    limits: Limits,
    feed: str | None,
    output_format: str,
    plot: Path | None,
) -> None:
    """Run the engine over a recorded stream, and print each matching.

    FILE holds stages (JSON or MessagePack) or a table (CSV, xlsx, Parquet, JSON or GeoJSON),
    gzipped or not; - is standard input. A refused stage is reported and left out, the stream goes
    on, and the exit code is 1.
    """
    checked = Settings.from_dict(settings)
    if feed is not None:
        read_id(feed, "--feed", limits)
    answered: list[StageCosts] = []
    heading = csv_heading(output_format) if output_format in CSV_FORMATS else b""
    refusals = 0
    for answer in progress(_answers(source, feed, settings, limits)):
        if isinstance(answer, StageError):
            note(f"Error: {answer} [{answer.reason}]")
            refusals += 1
            continue
        write(heading + _printed(answer, output_format))
        heading = b""
        if plot:
            answered.append(StageCosts.of(answer))
    if plot:
        plot_costs(answered, plot, checked.maximise)
    if refusals:
        raise click.exceptions.Exit(1)


def _answers(
    source: Source, feed: str | None, settings: dict[str, Any], limits: Limits
) -> Iterator[Matching | StageError]:
    """The engine starts at the first sound stage, so that a bad file is refused at once."""

    @cache
    def engine() -> "Engine":
        from streaming_mpm.engine import Engine

        return Engine(feed=feed, **settings)

    try:
        for result in source.play(lambda stage: engine().push(stage), limits):
            yield from [result] if isinstance(result, StageError) else result
    except SettingsError:
        raise
    except StageError as error:
        yield error
    if engine.cache_info().currsize:
        yield from engine().flush()


def _printed(matching: Matching, output_format: str) -> bytes:
    if output_format in CSV_FORMATS:
        return matching_csv(matching, output_format)
    ending = b"\n" if output_format == "json" else b""
    return encode(matching.to_dict(), output_format) + ending
