"""`streaming-mpm`: finds the command, and turns refusals into exit code 1."""

import pkgutil
from importlib import import_module
from typing import Any

import click

from streaming_mpm.cli import commands
from streaming_mpm.model.errors import SettingsError, StageError


class _Commands(click.Group):
    """Each module of `commands` holds one `command`, and imports the engine only when it runs."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        found = pkgutil.iter_modules(commands.__path__)
        return sorted(module.name.replace("_", "-") for module in found)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        module = import_module(f"{commands.__name__}.{cmd_name.replace('-', '_')}")
        command: click.Command = module.command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SettingsError as error:
            raise click.UsageError(str(error)) from None
        except StageError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="streaming-mpm")
def cli() -> None:
    """Keep an assignment good while its costs keep changing."""


def main() -> None:
    cli(prog_name="streaming-mpm")
