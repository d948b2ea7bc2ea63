"""The commands that run a scenario."""

import os
import signal
import threading
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import jaxcache
from jaxcache.cli.reports import print_results
from jaxcache.errors import InputError


def _overrides(context: click.Context, parameter: click.Parameter, settings: tuple[str, ...]) -> dict[str, Any]:
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting} has no value; write it like --set utility.tau=10")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key] = text
    return overrides


_WORK_OPTIONS = [
    click.option("--workers", type=click.IntRange(1), help="Run on a local Dask cluster of this many processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
    click.option("--chunk-size", type=click.IntRange(1), help="Cells, or else points, to a chunk of a new store."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress bar."),
]


def _study_command(function: Callable[..., None]) -> click.Command:
    set_help = "Override a scenario key, like utility.tau=10. A key that is set is no longer swept."
    function = click.option(
        "--set", "overrides", multiple=True, metavar="KEY=VALUE", callback=_overrides, help=set_help
    )(function)
    function = click.option("-o", "--output", metavar="OUT.zarr", help="The store to write: a folder or a URL.")(
        function
    )
    for option in _WORK_OPTIONS[::-1]:
        function = option(function)
    return click.command()(click.argument("scenario", required=False)(function))


def _keep_compiled_code() -> None:
    """Turn on JAX's cache of compiled code, for this process and its workers, unless the user has set it up."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcache"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # it just compiles again


def _stop(*_: Any) -> None:
    # A compiled loop cannot be interrupted, and the store is safe at every moment, so there is nothing to wait for.
    os.write(2, b"\nStopped. With -o, the same command does what is missing.\n")
    os._exit(130)


@_study_command
@click.option(
    "--executor", type=click.Choice(["auto", "loop", "vmap"]), default="auto", help="loop is for CPUs, vmap for GPUs."
)
@click.option("--dry-run", is_flag=True, help="Check the scenario and print its size, without simulating.")
def run(scenario: str | None, output: str | None, dry_run: bool, **options: Any) -> None:
    """Simulate a scenario, or the built-in one. Run again, it finishes what is missing."""
    _keep_compiled_code()
    if dry_run:
        size = jaxcache.estimate(
            scenario, overrides=options["overrides"], executor=options["executor"], workers=options["workers"] or 1
        )
        click.echo(
            f"cells           {size.cells:,} ({size.networks:,} distinct networks, {size.events:.3g} events)\n"
            f"memory          {size.memory_bytes / 1e6:,.1f} MB, besides Python and JAX\n"
            f"store size      {size.store_bytes / 1e6:,.3f} MB before compression\n"
            f"estimated time  {size.seconds:,.0f} s on this machine's cores"
        )
        return
    _conduct(jaxcache.run, scenario, output, **options)


def _conduct(verb: Callable[..., Any], scenario: str | None, output: str | None, quiet: bool, **options: Any) -> None:
    if threading.current_thread() is threading.main_thread():
        before = signal.signal(signal.SIGINT, _stop)
        click.get_current_context().call_on_close(lambda: signal.signal(signal.SIGINT, before))
    print_results(verb(scenario, output, progress=not quiet, **options))


@_study_command
def solve(**options: Any) -> None:
    """Find the optimum and its sensitivities at each point, with no simulation."""
    _keep_compiled_code()
    _conduct(jaxcache.solve, **options)


@_study_command
def fluid(**options: Any) -> None:
    """Integrate the fluid model of each qcr and psephos policy."""
    _keep_compiled_code()
    _conduct(jaxcache.fluid, **options)
