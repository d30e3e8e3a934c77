"""`migrate`: the state moves from a file to PostgreSQL."""

from pathlib import Path

import click

from streaming_mpm.cli.options import option
from streaming_mpm.cli.service_options import plain_errors
from streaming_mpm.service.store import is_postgres


@click.command("migrate")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@option("--state", required=True, metavar="URL", help="postgresql://…, holding no feeds yet.")
def command(file: Path, state: str) -> None:
    """Copy the state file of a stopped service into PostgreSQL.

    Then serve with the same --state: every feed carries on where it was. FILE is kept.
    """
    if not is_postgres(state):
        raise click.UsageError("--state must be a URL that starts postgresql://")
    with plain_errors():
        from streaming_mpm.service.store.postgres.migrate import migrate

        feeds = migrate(file, state)
    click.echo(f"Copied {feeds:,} feed{'s' * (feeds != 1)}.", err=True)
