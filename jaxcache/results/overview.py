"""What stands in for a table that is too long: the range of each quantity. It reads a store a slab at a time."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxcache.results import printing, selection, statistics, tables
from jaxcache.results.quantity import Quantity

SCREENFUL = 60


def rows_of(results: xr.Dataset, dimensions: Sequence[str]) -> int:
    return math.prod(results.sizes[name] for name in dimensions)


def _kept(results: xr.Dataset, quantities: Sequence[Quantity]) -> list[str]:
    """The dimensions that still get a row for each entry: the policies, and others that are not swept if they fit."""
    kept: list[str] = []
    for name in quantities[0].dimensions(results):
        fits = rows_of(results, [*kept, name]) * len(quantities) <= SCREENFUL
        if name == "policy" or (fits and not selection.is_swept(results, name)):
            kept.append(name)
    return kept


def _totals(figures: xr.Dataset, kept: list[str]) -> xr.Dataset:
    """What is needed of one slab."""
    over = [name for name in figures["mean"].dims if name not in kept]
    mean = figures["mean"]
    margin = figures["high"] - mean if "high" in figures else xr.zeros_like(mean)
    sums = {
        "sum": mean,
        "means": mean.notnull(),
        "margin": margin,
        "margins": margin.notnull(),
        "undefined": figures["undefined"],
        "missing": figures["missing"] if "missing" in figures else mean.isnull() & ~figures["undefined"],
        "count": figures["count"] if "count" in figures else mean.notnull() | figures["undefined"],
    }
    totals = xr.Dataset({name: part.sum(over) for name, part in sums.items()})
    return totals.assign(least=mean.reduce(np.fmin.reduce, over), greatest=mean.reduce(np.fmax.reduce, over))


def _range(results: xr.Dataset, quantity: Quantity, kept: list[str], confidence: float) -> pd.DataFrame:
    dimensions = quantity.dimensions(results)
    kept = [name for name in kept if name in dimensions]
    whole = [*kept, quantity.along(results)] if quantity.slope else kept
    slabs = selection.slabs(results, quantity.measure, [name for name in dimensions if name not in whole])
    parts = xr.concat([_totals(statistics.figures(slab, quantity, confidence), kept) for slab in slabs], "slab")
    totals = parts.sum("slab", skipna=False).assign(
        least=parts["least"].reduce(np.fmin.reduce, "slab"), greatest=parts["greatest"].reduce(np.fmax.reduce, "slab")
    )
    totals = totals.assign(mean=totals["sum"] / totals["means"], margin=totals["margin"] / totals["margins"])
    return tables.frame(totals, kept)


def overview(results: xr.Dataset, title: str, quantities: Sequence[Quantity], confidence: float) -> str:
    """The least, the mean and the greatest value of each quantity, over what the first one has too many rows of."""
    kept, dimensions = _kept(results, quantities), quantities[0].dimensions(results)
    labels, notes = list[list[str]](), list[str]()
    columns: printing.Columns = {"least": [], "mean": [], "greatest": []}
    for quantity in quantities:
        with np.errstate(all="ignore"):
            rows = _range(results, quantity, kept, confidence)
        for name, column in columns.items():
            undefined = rows[name].isna() & (rows["undefined"] + rows["means"] > 0)
            column += printing.numbers(rows[name], rows["margin"], undefined, quantity.loss)
        words = [list(map(selection.word, rows[name])) if name in rows else [""] * len(rows) for name in kept]
        labels += map(list, zip([quantity.name] * len(rows), *words, strict=True))
        missing = rows["missing"].sum()
        notes += tables.left_out(missing, missing + rows["count"].sum(), f"values of {quantity.name}")
        if undefined_count := rows["undefined"].sum():
            notes.append(f"{quantity.why_undefined} That leaves out {undefined_count:,} values of {quantity.name}.")
        notes += quantity.notes(results)
    over = [f"{name} ({results.sizes[name]:,})" for name in dimensions if name not in kept]
    notes.append(
        f"This is a summary of {rows_of(results, dimensions):,} rows. `jaxcache show OUT.zarr` prints some with "
        "--select KEY=VALUE, and all with --all or --csv."
    )
    headed = pd.DataFrame(labels, columns=["measure", *kept])
    return printing.table(f"{title}, over all values of {', '.join(over)}", headed, columns, notes)
