"""What the commands that read a recorded stream print: data, notes, progress and plots."""

import os
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
from tqdm import tqdm

from streaming_mpm.cli.options import Decorator, option
from streaming_mpm.formats.codec import ENCODINGS
from streaming_mpm.formats.csv_output import CSV_FORMATS

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def note(text: str) -> None:
    """One line on standard error, above any progress bar."""
    tqdm.write(text, file=sys.stderr)


def progress(items: Iterable[Any] | None = None, **details: Any) -> "tqdm[Any]":
    """A bar on standard error if that is a terminal, with tqdm's keywords. It clears itself."""
    style = {"unit": " stages", "disable": None, "leave": False, "dynamic_ncols": True}
    return tqdm(items, file=sys.stderr, **{**style, **details})


def write(data: bytes) -> None:
    """Data on standard output, at once."""
    try:
        with tqdm.external_write_mode() if sys.stdout.isatty() else nullcontext():
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
    except OSError as error:
        # Python flushes standard output once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # The reader, such as `head`, has seen enough.
            raise click.exceptions.Exit(0) from None
        raise click.ClickException(f"cannot write the output: {error.strerror}") from None


def format_option(*formats: str, text: str) -> Decorator:
    """Gives the command `output_format`; the first of `formats` is the default."""
    return option(
        "--format", "output_format", type=click.Choice(formats), default=formats[0], help=text
    )


def matchings_format_option(shape: str) -> Decorator:
    """`--format` for a command that prints matchings. `shape` describes JSON and MessagePack."""
    text = f"{shape}, CSV with a row for each pair, or a CSV summary with a row for each stage."
    return format_option(*ENCODINGS, *CSV_FORMATS, text=text)


def plot_option(shows: str) -> Decorator:
    """Gives the command `plot`: a path or None. It is checked before any work is done."""
    return option(
        "--plot",
        type=click.Path(dir_okay=False, writable=True, path_type=Path),
        callback=_check_plot,
        help=f"Draw {shows} in this .png, .svg or .pdf file.",
    )


def _check_plot(_: click.Context, __: click.Parameter, path: Path | None) -> Path | None:
    if path is None:
        return None
    if path.suffix.lower() not in _PLOT_SUFFIXES:
        raise click.BadParameter(f"the name must end in one of {', '.join(_PLOT_SUFFIXES)}")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise click.BadParameter(f"cannot write in the folder {path.parent}")
    if find_spec("matplotlib") is None:
        raise click.BadParameter("plots need matplotlib: pip install 'streaming-mpm[plot]'")
    return path
