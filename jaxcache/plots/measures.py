"""What a figure shows: a dataset of `mean`, and perhaps its interval `low` to `high` and the optimum, `best`."""

import xarray as xr

from jaxcache.errors import InputError, suggest
from jaxcache.plots import selection
from jaxcache.results import statistics

KINDS = ("sweep", "heatmap", "series", "allocation", "sensitivity")
_OPTIMA = {
    "optimal_welfare": "whole copies",
    "relaxed_welfare": "fractional copies",
    "optimal_cost": "best placement",
    "split_cost": "best split",
}
_USUAL = {
    "series": ("welfare_series", "cost_series", "fluid_welfare", "copies", "mandates"),
    "allocation": ("copies", "fluid_allocation", "allocation"),
    "sensitivity": ("elasticity",),
}
_MENDS = {
    "series": 'run the scenario with record = ["welfare"] or ["cost"], or use `fluid`',
    "allocation": 'run the scenario with record = ["copies"], or use `solve`',
    "sensitivity": "they come from `solve`, where it converges and, for cost, all caches are alike",
}
_BEST = {
    "optimal_welfare": ("welfare", "expected_welfare", "welfare_series", "expected_welfare_series"),
    "optimal_cost": ("cost", "cost_series"),
    "relaxed_welfare": ("fluid_welfare",),
}
_BEST_PLACED = {"copies": "optimal_copies", "fluid_allocation": "allocation"}


def check(results: xr.Dataset, kind: str | None, measure: str | None) -> None:
    if not any(name in results for name in ("done", "fluid_welfare", "allocation")):
        raise InputError("this dataset holds no results; give what `run`, `solve` or `fluid` returned, or its store")
    if kind not in (None, *KINDS):
        raise InputError(f"there is no kind of figure {kind!r}; {suggest(str(kind), KINDS)}")
    if measure is not None and measure not in results.data_vars:
        raise InputError(f"there is no measure {measure!r}; {suggest(measure, map(str, results.data_vars))}")


def fitting_kind(results: xr.Dataset, measure: str | None) -> str:
    """The figure for a measure, or for all that the results hold."""
    keys = selection.swept(results)
    if measure is not None:
        for dimension, kind in (("item", "allocation"), ("time", "series"), ("parameter", "sensitivity")):
            if dimension in results[measure].dims and not (kind == "allocation" and measure in ("mandates", "votes")):
                return kind
    elif "fluid_welfare" in results:
        return "series"
    elif not keys and "done" not in results:
        return "sensitivity" if "elasticity" in results else "allocation"
    elif not keys and ("welfare_series" in results or "cost_series" in results):
        return "series"
    dense = [key for key in keys if selection.numeric(results, key) and results.sizes[key] >= 5]
    return "heatmap" if len(dense) >= 2 else "sweep"


def usual(results: xr.Dataset, kind: str, measure: str | None) -> str | None:
    """The variable that a kind of figure draws. None stands for the optima of a solve, side by side."""
    if kind == "series" and f"{measure}_series" in results:
        return f"{measure}_series"
    if kind not in _USUAL:
        return measure or next((name for name in ("cost", "welfare", "fluid_welfare") if name in results), None)
    name = measure or next((name for name in _USUAL[kind] if name in results), None)
    needed = {"series": "time", "allocation": "item", "sensitivity": "parameter"}[kind]
    if name is None or needed not in results[name].dims:
        raise InputError(f"these results have no {kind} figure{f' of {name}' if name else ''}; {_MENDS[kind]}")
    return name


def _optima(results: xr.Dataset) -> xr.Dataset:
    names = [name for name in _OPTIMA if name in results]
    mean = results[names].to_dataarray("optimum").assign_coords(optimum=[_OPTIMA[name] for name in names])
    return xr.Dataset(
        {"mean": mean}, attrs={"long_name": "least cost" if "optimal_cost" in results else "best welfare"}
    )


def values(results: xr.Dataset, measure: str | None, loss: bool, against: str | None, confidence: float) -> xr.Dataset:
    """A measure, its loss or its difference from a policy."""
    replicated = measure is not None and "replicate" in results[measure].dims
    best = next((name for name, own in _BEST.items() if measure in own and name in results), None)
    if loss and against is not None:
        raise InputError("give only one of loss and against")
    if loss and best is None:
        raise InputError(f"{measure or 'an optimum'} has no loss; take that of the welfare or cost of a run or a fluid")
    if against is not None and not replicated:
        raise InputError("against compares policies replicate by replicate; use it on a measure of `run`")
    if measure is None:
        return _optima(results)
    needed = {measure, "done", "cost", *_BEST}
    results = results[[name for name in results.data_vars if name in needed]].compute()
    if not replicated:
        mean, long_name = results[measure].astype(float), results[measure].attrs.get("long_name", measure)
        if loss:
            mean, long_name = (results[best] - mean) / abs(results[best]), "loss relative to the optimum"
        found = xr.Dataset({"mean": mean}, attrs={"long_name": long_name})
    elif against is not None:
        return statistics.compare(results, against, measure, confidence)
    else:
        found = (statistics.loss if loss else statistics.summarize)(results, measure, confidence)
    return found if loss or best is None else found.assign(best=results[best])


def with_optimum(found: xr.Dataset, measure: str | None, optimum: xr.Dataset) -> xr.Dataset:
    """Copies or shares, beside those of a solve of the same scenario."""
    if measure not in _BEST_PLACED:
        raise InputError("optimum goes with the copies of a run or the allocation of a fluid; choose one as measure")
    if _BEST_PLACED[measure] not in optimum:
        raise InputError("optimum holds no optimal allocation; give what `solve` returned for the same scenario")
    best = optimum[_BEST_PLACED[measure]].compute().reset_coords(drop=True)
    best = best.sum("node_class", min_count=1) if measure == "copies" else best
    try:
        return found.assign(best=best.sel({name: found.indexes[name] for name in best.dims}))
    except KeyError:
        raise InputError("optimum has other items or swept keys; solve the same scenario as these results") from None
