"""`backup`: a copy of a running service's state file."""

from pathlib import Path

import click

from streaming_mpm.cli.options import option
from streaming_mpm.cli.service_options import plain_errors
from streaming_mpm.service.store import default_location, is_postgres
from streaming_mpm.service.store.backup import back_up


@click.command("backup")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@option("--state", metavar="FILE", help="The service's state file (default: as for serve).")
@option("--force", is_flag=True, help="Replace FILE if it exists.")
def command(file: Path, state: str | None, force: bool) -> None:
    """Write a consistent copy of the service's state file to FILE, while the service runs."""
    state = state or default_location()
    if is_postgres(state):
        raise click.UsageError("back up PostgreSQL with its own tool: pg_dump --schema mpm")
    if file.exists() and not force:
        raise click.UsageError(
            f"FILE is where the copy goes, and {file} exists; --force replaces it"
        )
    with plain_errors():
        feeds = back_up(Path(state).expanduser(), file)
    click.echo(f"Copied {feeds:,} feed{'s' * (feeds != 1)} from {state} to {file}.", err=True)
