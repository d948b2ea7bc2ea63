"""The commands that print and draw results."""

from typing import Any

import click

import jaxcache
from jaxcache.errors import InputError


def print_results(results: Any, as_csv: bool = False, **choices: Any) -> None:
    from jaxcache.results.report import Report

    report = Report(results, **choices)
    if not as_csv:
        click.echo(report.text())
        return
    table, notes = report.csv()
    click.echo(table, nl=False)
    for note in notes:
        click.echo(f"Note: {note}", err=True)


def _selected(context: click.Context, parameter: click.Parameter, settings: tuple[str, ...]) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--select {setting} has no value; write it like --select tau=10")
        chosen.setdefault(key, []).append(value)
    return chosen


_select = click.option(
    "--select",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_selected,
    help="Keep this value, or a range like 1..5. Repeat to keep more.",
)
_confidence = click.option(
    "--confidence", type=float, default=0.95, show_default=True, help="The level of the intervals."
)


@click.command()
@click.argument("store", metavar="OUT.zarr")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with every digit.")
@click.option("--all", "everything", is_flag=True, help="Print every row, and not a summary past a screenful.")
@click.option(
    "--measure",
    "measures",
    multiple=True,
    metavar="NAME",
    help="A variable, or loss; by default welfare or cost. Repeat for several side by side.",
)
@click.option("--against", metavar="POLICY", help="Show paired differences from this policy.")
@click.option("--slope", metavar="KEY", help="Show the derivative in this swept key.")
@click.option("--shares", is_flag=True, help="Show only each sampled key's share of the variance.")
@_select
@_confidence
def show(store: str, **choices: Any) -> None:
    """Print means with confidence intervals."""
    print_results(jaxcache.load(store), **choices)


@click.command()
@click.argument("store", metavar="OUT.zarr")
@click.option("-o", "--output", metavar="FIGURE.png", required=True, help="The file to write: PNG, SVG or PDF.")
@click.option(
    "--kind",
    type=click.Choice(["sweep", "heatmap", "series", "allocation", "sensitivity", "distribution", "scatter", "shares"]),
    help="By default, what fits the store.",
)
@click.option(
    "--measure",
    multiple=True,
    metavar="NAME",
    help="A variable, or loss; by default welfare or cost. Repeat for a panel each.",
)
@click.option("--loss", is_flag=True, help="Draw the shortfall from the optimum.")
@click.option("--against", metavar="POLICY", help="Draw paired differences from this policy.")
@click.option("-x", metavar="KEY", help="The key along the horizontal axis.")
@click.option("-y", metavar="KEY", help="The key up a heat map, or else the one with a line for each value.")
@_select
@click.option("--optimum", metavar="SOLVED.zarr", help="A solve of the same scenario, to draw beside an allocation.")
@click.option("--xlabel", metavar="TEXT", help="The words under the horizontal axis.")
@click.option(
    "--ylabel", multiple=True, metavar="TEXT", help="The words beside the vertical axis. Repeat for each measure."
)
@click.option("--log", is_flag=True, help="Put the measure on a logarithmic scale.")
@_confidence
def plot(store: str, output: str, **choices: Any) -> None:
    """Draw the fitting figure for what a store holds."""
    jaxcache.plot(store, output, **choices)
