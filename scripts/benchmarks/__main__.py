"""Times jaxcache beside its baselines. Each section runs in a new process. Run nothing else meanwhile."""

import platform
from importlib.metadata import version

import click
from common import hardware, in_new_process, rows_of
from tabulate import tabulate

SECTIONS = (
    "events",
    "measures",
    "growth",
    "points",
    "sweeps",
    "startup",
    "lockstep",
    "optimum",
    "trace_optimum",
    "traces",
)


@click.command(help=__doc__)
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option("--quick", is_flag=True, help="Use small sizes, only to see that it works.")
def main(sections: tuple[str, ...], quick: bool) -> None:
    click.echo(f"Python {platform.python_version()}, JAX {version('jax')}, {in_new_process(hardware)}")
    for section in sections or SECTIONS:
        rows = [
            (row.case, row.measured, row.baseline, row.measured / row.baseline if row.baseline else None, *row[3:])
            for row in in_new_process(rows_of, section, quick)
        ]
        click.echo("\n" + tabulate(rows, [section, "measured", "baseline", "ratio", "unit", "note"], floatfmt=".3g"))


if __name__ == "__main__":
    main()
