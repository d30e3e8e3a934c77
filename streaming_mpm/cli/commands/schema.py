"""`schema`: the JSON Schema of the messages."""

import json

import click

from streaming_mpm.cli.outputs import write
from streaming_mpm.formats.schema import MESSAGES, schema


@click.command("schema")
@click.argument("message", type=click.Choice(MESSAGES), required=False)
def command(message: str | None) -> None:
    """Print the JSON Schema of one kind of message, or of them all."""
    write(json.dumps(schema(message), indent=2).encode() + b"\n")
