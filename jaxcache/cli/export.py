"""The command that writes results in other formats."""

import click


@click.command()
@click.argument("store", metavar="OUT.zarr")
@click.option("-o", "--output", metavar="FILE", required=True, help="The file to write: .nc, .csv or .parquet.")
@click.option(
    "--measure",
    "measures",
    multiple=True,
    metavar="NAME",
    help="Write this variable; repeat for more. By default NetCDF gets all, and a table those with a value a cell.",
)
def export(store: str, output: str, measures: tuple[str, ...]) -> None:
    """Write a store's results as NetCDF, CSV or Parquet."""
    from jaxcache.results.export import export

    export(store, output, measures=measures)
