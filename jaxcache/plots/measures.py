"""What a figure shows: a dataset of `mean`, and perhaps its interval `low` to `high`, `best` and `bound`."""

import numpy as np
import xarray as xr

from jaxcache.errors import InputError, suggest
from jaxcache.plots.dimensions import numeric
from jaxcache.results import selection, statistics
from jaxcache.results.quantity import Quantity, finished, optimum_notes, optimum_of, usual_measure

KINDS = ("sweep", "heatmap", "series", "allocation", "sensitivity", "distribution", "scatter", "shares")
_OPTIMA = {
    "optimal_welfare": "whole copies",
    "relaxed_welfare": "fractional copies",
    "welfare_bound": "upper bound",
    "optimal_cost": "best placement",
    "split_cost": "best split",
}
_USUAL = {
    "series": ("welfare_series", "cost_series", "fluid_welfare", "copies", "mandates"),
    "allocation": ("copies", "fluid_allocation", "allocation"),
    "sensitivity": ("elasticity",),
    "distribution": ("delay_cdf",),
}
_MENDS = {
    "series": 'run the scenario with record = ["welfare"] or ["cost"], or use `fluid`',
    "allocation": 'run the scenario with record = ["copies"], or use `solve`',
    "sensitivity": "they come from `solve`, where it converges and, for cost, all caches are alike",
    "distribution": 'run a scenario of delay with record = ["delay"]',
}
_ALONG = {
    "distribution": {"delay", "percentile"},
    "allocation": {"item"},
    "series": {"time"},
    "sensitivity": {"parameter"},
}
_BEST_PLACED = {"copies": "optimal_copies", "fluid_allocation": "allocation"}


def check(results: xr.Dataset, kind: str | None) -> None:
    if not any(name in results for name in ("done", "fluid_welfare", "allocation")):
        raise InputError("this dataset holds no results; give what `run`, `solve` or `fluid` returned, or its store")
    if kind not in (None, *KINDS):
        raise InputError(f"there is no kind of figure {kind!r}; {suggest(str(kind), KINDS)}")


def _own_dimensions(results: xr.Dataset, measure: str) -> set[str]:
    return {str(name) for name in results[measure].dims if not selection.is_swept(results, str(name))}


def _own_kind(results: xr.Dataset, measure: str) -> str | None:
    """The figure for a measure that runs along something besides the sweep."""
    own = _own_dimensions(results, measure)
    if "time" in own and (measure.endswith("_series") or measure in ("mandates", "votes")):
        return "series"
    return next((kind for kind, along in _ALONG.items() if own & along), None)


def fitting_kind(results: xr.Dataset, measure: str | None, x: str | None) -> str:
    """The figure for a measure, or for all that the results hold."""
    keys, sampled = selection.swept(results), selection.sampled(results)
    own = None if measure is None else _own_kind(results, measure)
    along = None if x is None else selection.find(results, x)
    if (
        sampled
        and "point" in keys
        and (along in sampled or (x is None and (own is None or measure == "fluid_welfare")))
    ):
        return "scatter"
    if measure is None:
        if "fluid_welfare" in results:
            own = "series"
        elif not keys and "done" not in results:
            own = "sensitivity" if "elasticity" in results else "allocation"
        elif not keys and ("welfare_series" in results or "cost_series" in results):
            own = "series"
    if own is not None:
        return "sweep" if own in ("series", "sensitivity") and along not in (None, "time") else own
    dense = [key for key in keys if numeric(results, key) and results.sizes[key] >= 5]
    return "heatmap" if len(dense) >= 2 else "sweep"


def usual(results: xr.Dataset, kind: str, measure: str | None) -> str | None:
    """The variable that a kind of figure draws. None stands for the optima of a solve, side by side."""
    if kind == "series" and f"{measure}_series" in results:
        return f"{measure}_series"
    if kind in ("scatter", "shares"):
        return measure or usual_measure(results)
    if kind not in _USUAL:
        return measure or next((name for name in ("cost", "welfare", "fluid_welfare") if name in results), None)
    name = measure or next((name for name in _USUAL[kind] if name in results), None)
    if name is None or not _ALONG[kind] & _own_dimensions(results, name):
        raise InputError(f"these results have no {kind} figure{f' of {name}' if name else ''}; {_MENDS[kind]}")
    return name


def _optima(results: xr.Dataset, read: bool) -> xr.Dataset:
    names = [name for name in _OPTIMA if name in results]
    blank = results[names[0]].copy(data=np.broadcast_to(np.nan, results[names[0]].shape))
    mean = xr.concat([finished(results, name) if read else blank for name in names], "optimum")
    mean = mean.assign_coords(optimum=[_OPTIMA[name] for name in names])
    long_name = "least cost" if "optimal_cost" in results else "best welfare"
    attributes = {"long_name": long_name, "optimum_note": " ".join(optimum_notes(results))}
    return xr.Dataset({"mean": mean, "undefined": xr.zeros_like(mean, bool)}, attrs=attributes)


def outline(results: xr.Dataset, quantity: Quantity | None) -> xr.Dataset:
    """Something with the dimensions of `values`, for which nothing is read."""
    if quantity is None:
        return _optima(results, read=False)
    return xr.Dataset({"mean": results[quantity.measure].isel(replicate=0, drop=True, missing_dims="ignore")})


def values(results: xr.Dataset, quantity: Quantity | None, confidence: float) -> xr.Dataset:
    """A measure, its loss or its difference from a policy. None stands for the optima of a solve."""
    if quantity is None:
        return _optima(results, read=True)
    found = statistics.figures(results, quantity, confidence).assign_attrs(why_undefined=quantity.why_undefined)
    best = optimum_of(results, quantity.measure)
    of_some_nodes = quantity.measure in ("selfish_cost", "cooperative_cost")
    if best is None or of_some_nodes or quantity != Quantity(quantity.measure):
        return found
    found["best"] = finished(results, best)
    if best == "optimal_welfare" and "welfare_bound" in results:
        found["bound"] = finished(results, "welfare_bound")
    return found.assign_attrs(optimum_note=" ".join(optimum_notes(results, quantity.measure)))


def with_optimum(found: xr.Dataset, measure: str | None, optimum: xr.Dataset) -> xr.Dataset:
    """Copies or shares, beside those of a solve of the same scenario."""
    if measure not in _BEST_PLACED:
        raise InputError("optimum goes with the copies of a run or the allocation of a fluid; choose one as measure")
    if _BEST_PLACED[measure] not in optimum:
        raise InputError("optimum holds no optimal allocation; give what `solve` returned for the same scenario")
    best = optimum[_BEST_PLACED[measure]].reset_coords(drop=True)
    summed = ["node_class"] if measure == "copies" else []
    try:
        best = best.sel({name: found.indexes[name] for name in best.dims if name not in summed})
    except KeyError:
        raise InputError("optimum has other items or swept keys; solve the same scenario as these results") from None
    found = found.assign(best=best.sum(summed, min_count=1) if summed else best)
    return found.assign_attrs(optimum_note=" ".join(optimum_notes(optimum)))
