"""The command line: a thin layer over the Python API. Imports wait until a command runs, so that help is instant."""

import warnings
from typing import Any

import click

import jaxcache
from jaxcache.cli.export import export
from jaxcache.cli.reports import plot, show
from jaxcache.cli.studies import fluid, run, solve
from jaxcache.cli.trace import trace
from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.study.devices import leaving_gpus_to_workers


class _Group(click.Group):
    def resolve_command(self, context: click.Context, arguments: list[str]) -> Any:
        if any(argument.partition("=")[0] in ("--workers", "--scheduler") for argument in arguments):
            context.with_resource(leaving_gpus_to_workers())
        return super().resolve_command(context, arguments)

    def invoke(self, context: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", JaxcacheWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(context)
            except InputError as error:
                click.echo(f"Error: {error}", err=True)
                context.exit(2)
            except BrokenPipeError:
                raise
            except OSError as error:
                click.echo(
                    f"Error: {error}. What was finished is kept: mend this, and run the command again.", err=True
                )
                context.exit(1)


_COMMANDS = [run, solve, fluid, show, plot, export, trace]


@click.group(cls=_Group, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(jaxcache.__version__, prog_name="jaxcache")
def main() -> None:
    """Simulate and optimise caching among phones that meet."""
