"""Writing results as NetCDF, CSV or Parquet, for tools that do not read Zarr."""

import contextlib
import csv
import json
import math
import os
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxcache.errors import InputError, suggest
from jaxcache.results.arrays import regions
from jaxcache.results.files import PARTIAL, Location
from jaxcache.results.printing import as_cell
from jaxcache.results.store import load

_NETCDF = (".nc", ".nc4", ".netcdf")
_ROWS = 2**18  # of a table, in memory at once


def _plain(attributes: dict[Any, Any]) -> dict[str, Any]:
    """Attributes as numbers and text, with JSON for the rest."""
    return {
        name: value if type(value) in (str, int, float) else json.dumps(value, default=str)
        for name, value in attributes.items()
    }


def _to_netcdf(results: xr.Dataset, path: Path) -> None:
    results = results.drop_encoding()
    results.attrs = _plain(results.attrs)
    results.drop_vars(results.data_vars).to_netcdf(path, engine="h5netcdf")
    for name in results.data_vars:  # one in memory at a time
        results[[name]].compute().to_netcdf(path, mode="a", engine="h5netcdf")


def _main_variables(results: xr.Dataset) -> list[str]:
    """Those that have one value for each cell of a run, each time of a fluid model, or each point of a solve."""
    leading = [name for name in ("done", "fluid_welfare", "optimal_welfare", "optimal_cost") if name in results]
    dimensions = set(results[leading[0]].dims if leading else results.dims)
    return [str(name) for name, variable in results.data_vars.items() if dimensions.issuperset(variable.dims)]


def _frames(results: xr.Dataset) -> Iterator[pd.DataFrame]:
    """A table with a row for each combination of labels, some rows at a time."""
    widest_first = sorted(results.data_vars.values(), key=lambda variable: -variable.ndim)
    dimensions = list(dict.fromkeys(dimension for variable in widest_first for dimension in variable.dims))
    shape = [results.sizes[dimension] for dimension in dimensions]
    steps = [max(_ROWS // math.prod(shape[axis + 1 :]), 1) for axis in range(len(shape))]
    columns = list(dict.fromkeys([*dimensions, *results.coords, *results.data_vars]))
    for region in regions(shape, steps):
        part = results.isel(dict(zip(dimensions, region, strict=True))).compute()
        sizes = {dimension: part.sizes[dimension] for dimension in dimensions}
        yield pd.DataFrame({name: part[name].variable.set_dims(sizes).values.ravel() for name in columns})


def _to_csv(results: xr.Dataset, path: Path) -> None:
    texts = {name: label for name, label in results.coords.items() if label.dtype.kind in "OUT"}
    safe = {
        name: xr.apply_ufunc(as_cell, label.variable, vectorize=True, output_dtypes=[object])
        for name, label in texts.items()
    }
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(_frames(results.assign_coords(safe))):
            if number == 0:
                csv.writer(file, lineterminator="\n").writerow(map(as_cell, frame))
            frame.to_csv(file, header=False, index=False, lineterminator="\n")


def _to_parquet(results: xr.Dataset, path: Path) -> None:
    import pyarrow
    import pyarrow.parquet

    metadata = {name: str(value) for name, value in _plain(results.attrs).items()}
    with contextlib.ExitStack() as stack:
        writer = None
        for frame in _frames(results):
            table = pyarrow.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata(metadata)
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)


_WRITERS = dict.fromkeys(_NETCDF, _to_netcdf) | {".csv": _to_csv, ".parquet": _to_parquet}


def export(results: xr.Dataset | Location, output: Location, *, measures: str | Sequence[str] | None = None) -> None:
    """Write results to a file whose ending gives its format: `.nc`, `.csv` or `.parquet`.

    Args:
        results: a dataset, or the store that holds one.
        output: the file. One that exists is replaced once the new one is whole.
        measures: the variables to write. By default NetCDF gets all, and a table gets those with one value for each
            cell of a run, each point of a solve, or each time of a fluid model. A table has a row for each combination
            of the labels of its variables.
    """
    path = Path(output).expanduser()
    if (write := _WRITERS.get(path.suffix.lower())) is None:
        raise InputError(f"{output} names no format; end it in .nc, .csv or .parquet")
    if "://" in os.fspath(output) or path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {output}; name a file in a folder that exists on this machine")
    dataset = results if isinstance(results, xr.Dataset) else load(results)
    names = [measures] if isinstance(measures, str) else list(measures or ())
    for name in names:
        if name not in dataset.data_vars:
            raise InputError(f"there is no measure {name!r}; {suggest(name, map(str, dataset.data_vars))}")
    if names:
        flags = {"done" if "replicate" in dataset[name].dims else "solved" for name in names}
        dataset = dataset[list(dict.fromkeys([*names, *sorted(flags & dataset.keys())]))]
    elif write is not _to_netcdf:
        dataset = dataset[_main_variables(dataset)]
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
    try:
        write(dataset, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
