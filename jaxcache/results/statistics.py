"""Means over replicates, with Student-t intervals. Every function here returns a dataset of the same form:

`mean`, `low` and `high` (its interval), `stderr`, `band_low` and `band_high` (the 5% and 95% points of single
replicates), `count`, and `missing`: the cells left out because they are unfinished or had no request.
"""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from jaxcache.errors import InputError, suggest


def half_width(deviation: Any, count: Any, confidence: float = 0.95) -> Any:
    return stdtrit(count - 1, (1 + confidence) / 2) * deviation / np.sqrt(count)


def main_measure(results: xr.Dataset) -> str:
    return "cost" if "cost" in results else "welfare"


def _cells(results: xr.Dataset, measure: str | None) -> xr.DataArray:
    """A measure in each cell; NaN in the unfinished ones."""
    if "done" not in results:
        raise InputError("these results have no replicates to average; statistics are for those of `run`")
    name = measure or main_measure(results)
    known = [str(name) for name, variable in results.data_vars.items() if "replicate" in variable.dims]
    if name not in known:
        raise InputError(f"there is no measure {name!r}; {suggest(name, known)}")
    return results[name].where(results["done"])


def _summary(cells: xr.DataArray, confidence: float, long_name: str) -> xr.Dataset:
    if not 0 < confidence < 1:
        raise InputError(f"confidence is {confidence}; it must be between 0 and 1, like 0.95")
    count, mean = cells.count("replicate"), cells.mean("replicate")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # one replicate, none, or an infinite one: NaN says it
        deviation = cells.std("replicate", ddof=1).where(np.isfinite(mean))
        half = half_width(deviation, count, confidence)
        band = cells.quantile([0.05, 0.95], "replicate", skipna=bool(cells.isnull().any()))
        figures = {"mean": mean, "low": mean - half, "high": mean + half, "stderr": deviation / np.sqrt(count)}
    figures |= {name: band.isel(quantile=k, drop=True) for k, name in enumerate(("band_low", "band_high"))}
    figures |= {"count": count, "missing": cells.sizes["replicate"] - count}
    figures = {name: figure.drop_attrs(deep=False) for name, figure in figures.items()}
    figures["mean"].attrs["long_name"] = long_name
    return xr.Dataset(figures, attrs={"long_name": long_name, "confidence": confidence})


def _long_name(results: xr.Dataset, measure: str | None) -> str:
    name = measure or main_measure(results)
    return str(results[name].attrs.get("long_name", name))


def summarize(results: xr.Dataset, measure: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """The mean of a measure: by default `welfare`, or `cost`."""
    return _summary(_cells(results, measure), confidence, _long_name(results, measure))


def compare(results: xr.Dataset, against: str, measure: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """Each policy minus the one labelled `against`, replicate by replicate, which cancels the noise that they share."""
    cells, labels = _cells(results, measure), results["policy"].values.tolist()
    if against not in labels:
        raise InputError(f"there is no policy {against!r}; {suggest(against, labels)}")
    long_name = f"{_long_name(results, measure)}, minus that of {against}"
    return _summary(cells - cells.sel(policy=against, drop=True), confidence, long_name)


def loss(results: xr.Dataset, measure: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """How far a welfare falls short of the optimum, or a cost exceeds it, as a share of the optimum's size."""
    cells, kind = _cells(results, measure), main_measure(results)
    if kind not in (measure or kind):
        raise InputError(f"{measure} has no optimum to fall short of; take the loss of {kind}")
    best = results[f"optimal_{kind}"]
    with np.errstate(all="ignore"):
        shortfall = (cells - best if kind == "cost" else best - cells) / abs(best)
    return _summary(shortfall, confidence, "loss relative to the optimum")


def slope(results: xr.Dataset, key: str, measure: str | None = None, confidence: float = 0.95) -> xr.Dataset:
    """The derivative of a measure in a swept key, midway between neighbouring values, on common random numbers."""
    cells = _cells(results, measure)
    swept = {str(name): name for name in results["done"].dims[:-2] if results[name].dtype.kind in "if"}
    swept |= {results[name].attrs.get("long_name", name): name for name in swept.values()}
    if key not in swept or results.sizes[swept[key]] < 2:
        mend = suggest(key, swept) if swept and key not in swept else "sweep it over two numbers or more"
        raise InputError(f"there is no slope in {key!r}; {mend}")
    name = swept[key]
    cells = cells.sortby(name)
    steps = cells[name].diff(name)
    slopes = (cells.diff(name) / steps).assign_coords(
        {name: (name, (steps[name] - steps / 2).values, cells[name].attrs)}
    )
    return _summary(slopes, confidence, f"slope of {_long_name(results, measure)} in {key}")
