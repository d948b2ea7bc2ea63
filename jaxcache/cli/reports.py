"""The commands that print and draw results."""

from typing import Any

import click

import jaxcache
from jaxcache.errors import InputError


def print_results(results: Any, as_csv: bool = False, **choices: Any) -> None:
    from jaxcache.results import tables

    found = tables.tables(results, **choices)
    click.echo(
        tables.as_csv(found) if as_csv else "\n\n".join(tables.as_text(*table) for table in found), nl=not as_csv
    )


@click.command()
@click.argument("store", metavar="OUT.zarr")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with every digit.")
@click.option("--measure", metavar="NAME", help="The variable to show; by default welfare or cost.")
@click.option("--against", metavar="POLICY", help="Show paired differences from this policy.")
@click.option("--slope", metavar="KEY", help="Show the derivative in this swept key.")
@click.option("--confidence", type=float, default=0.95, show_default=True, help="The level of the intervals.")
def show(store: str, **choices: Any) -> None:
    """Print means with confidence intervals."""
    print_results(jaxcache.load(store), **choices)


def _selected(context: click.Context, parameter: click.Parameter, settings: tuple[str, ...]) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--select {setting} has no value; write it like --select tau=10")
        chosen.setdefault(key, []).append(value)
    return chosen


@click.command()
@click.argument("store", metavar="OUT.zarr")
@click.option("-o", "--output", metavar="FIGURE.png", required=True, help="The file to write: PNG, SVG or PDF.")
@click.option(
    "--kind",
    type=click.Choice(["sweep", "heatmap", "series", "allocation", "sensitivity"]),
    help="By default, what fits the store.",
)
@click.option("--measure", metavar="NAME", help="The variable to draw; by default welfare or cost.")
@click.option("--loss", is_flag=True, help="Draw the shortfall from the optimum.")
@click.option("--against", metavar="POLICY", help="Draw paired differences from this policy.")
@click.option("-x", metavar="KEY", help="The key along the horizontal axis.")
@click.option("-y", metavar="KEY", help="The key up a heat map, or else the one with a line for each value.")
@click.option(
    "--select", multiple=True, metavar="KEY=VALUE", callback=_selected, help="Keep this value. Repeat to keep more."
)
@click.option("--optimum", metavar="SOLVED.zarr", help="A solve of the same scenario, to draw beside an allocation.")
@click.option("--log", is_flag=True, help="Put the measure on a logarithmic scale.")
@click.option("--confidence", type=float, default=0.95, show_default=True, help="The level of the intervals.")
def plot(store: str, output: str, **choices: Any) -> None:
    """Draw the fitting figure for what a store holds."""
    jaxcache.plot(store, output, **choices)
