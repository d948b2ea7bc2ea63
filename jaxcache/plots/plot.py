"""The fitting figure for any results."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcache.errors import InputError
from jaxcache.plots import measures, selection
from jaxcache.plots.chart import arrange
from jaxcache.plots.figure import draw

Results = xr.Dataset | str | os.PathLike[str]


def _opened(results: Results) -> xr.Dataset:
    if isinstance(results, xr.Dataset):
        return results
    if not isinstance(results, str | os.PathLike):
        raise InputError(f"cannot plot a {type(results).__name__}; give the whole dataset of results, or its store")
    from jaxcache.results.store import load

    return load(results)


def _check_output(output: Path) -> None:
    if output.suffix.lower() not in (".png", ".svg", ".pdf") or output.is_dir():
        raise InputError(f"{output} is not the name of a figure; give a file that ends in .png, .svg or .pdf")
    if not output.parent.is_dir():
        raise InputError(f"there is no folder {output.parent} for the figure; make it first")


def plot(
    results: Results,
    output: str | os.PathLike[str] | None = None,
    *,
    kind: str | None = None,
    measure: str | None = None,
    loss: bool = False,
    against: str | None = None,
    x: str | None = None,
    y: str | None = None,
    select: Mapping[str, Any] | None = None,
    optimum: Results | None = None,
    log: bool = False,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Draw the results of `run`, `solve` or `fluid`. Dimensions that are on no axis become lines, and then panels.

    Args:
        results: a dataset, or its store.
        output: a PNG, SVG or PDF file to write.
        kind: "sweep", "heatmap", "series", "allocation" or "sensitivity"; by default, what fits the results.
        measure: the variable to draw; by default the welfare or cost, or what the kind calls for.
        loss: draw the shortfall from the optimum, as a share of the optimum's size.
        against: draw paired differences from this policy.
        x: the dimension or swept key along the horizontal axis.
        y: the one along the vertical axis of a heat map, or else the one that gets a line for each value.
        select: the values to keep, like `{"tau": 3, "policy": ["qcr", "sqrt"]}`.
        optimum: a solve of the same scenario, or its store, to draw beside an allocation.
        log: put the measure on a logarithmic scale, which is linear near 0 unless every value is positive.
        confidence: the level of the intervals.
        ax: draw a figure of one panel here, and not in a new figure.
    """
    if output is not None:
        _check_output(Path(output))
    dataset, choices = _opened(results), dict(select or {})
    measures.check(dataset, kind, measure)
    dataset = dataset.expand_dims(
        [name for name in ("policy", "replicate") if name in dataset.coords.keys() - dataset.dims]
    )
    policies = {"policy": choices.pop("policy")} if "policy" in choices else {}  # `against` may need another
    dataset = selection.select(dataset, choices)
    if kind is None:
        kind = "allocation" if optimum is not None else measures.fitting_kind(dataset, measure)
        kind = "sweep" if x is not None and kind in ("series", "sensitivity") and x != "time" else kind
    measure = measures.usual(dataset, kind, measure)
    if kind == "allocation" and "time" in dataset.dims and "time" not in (x, y):
        dataset = dataset.isel(time=[-1])  # so that a long series is not read
    with np.errstate(all="ignore"):
        found = measures.values(dataset, measure, loss, against, confidence)
    if optimum is not None:
        found = measures.with_optimum(found, measure, _opened(optimum))
    for name in found.coords:
        found[name].attrs = dataset[name].attrs if name in dataset.coords else {}
    figure = draw(arrange(selection.select(found, policies), kind, x, y), ax, percent=loss, log=log)
    if output is not None:
        figure.savefig(output)
    return figure
