"""The fitting figure for any results."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcache.errors import InputError
from jaxcache.plots import measures, sampled
from jaxcache.plots.chart import MOST_PANELS, Chart, arrange, described
from jaxcache.plots.figure import Look, draw
from jaxcache.results import selection
from jaxcache.results.quantity import Quantity, describes_optimum, usual_measure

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


def _listed(given: str | Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def _labelled(results: xr.Dataset) -> xr.Dataset:
    """Results that were cut down by hand get back the dimensions and labels that a figure needs."""
    for name in ("policy", "replicate"):
        if name in results.coords and name not in results.dims:
            cut = [key for key in map(str, results) if key != "solved" and not describes_optimum(key)]
            cells = {key: results[key].expand_dims(name) for key in cut}
            results = results.drop_vars([name, *cells]).assign(cells)
    return results.assign_coords({name: results[name] for name in results.dims if name not in results.coords})


@dataclasses.dataclass
class _Request:
    """What is to be drawn of each measure."""

    results: xr.Dataset
    policies: dict[str, Any]
    """They are selected last, since `against` may need another."""
    optimum: xr.Dataset | None
    x: str | None
    y: str | None
    confidence: float

    def subject(
        self, kind: str | None, name: str | None, loss: bool, against: str | None
    ) -> tuple[str, Quantity | None]:
        """The kind of figure and what it shows. None stands for the optima of a solve, side by side."""
        if name == "loss" and name not in self.results.data_vars:
            name, loss = None, True
        if name is not None:
            Quantity(name).check(self.results)
        if kind is None:
            kind = "allocation" if self.optimum is not None else measures.fitting_kind(self.results, name, self.x)
        measure = measures.usual(self.results, kind, name)
        quantity = Quantity(measure or usual_measure(self.results), loss, against)
        quantity.check(self.results)
        return kind, quantity if measure else None

    def chart(self, kind: str, quantity: Quantity | None, most_panels: int) -> Chart:
        """The chart is arranged once before any value is read, so that only what it draws need be."""
        outline = selection.select(measures.outline(self.results, quantity), self.policies)
        plan = arrange(outline, kind, self.x, self.y, most_panels)
        narrowed = [name for name in outline["mean"].dims if name not in ("policy", "optimum")]
        places = {name: self.results.indexes[name].get_indexer(np.atleast_1d(plan.data[name])) for name in narrowed}
        drawn = self.results.isel(places)
        found = measures.values(drawn, quantity, self.confidence)
        if self.optimum is not None:
            found = measures.with_optimum(found, quantity.measure if quantity else None, self.optimum)
        for name in found.coords:
            found[name].attrs = self.results[name].attrs if name in self.results.coords else {}
        axes = (self.x, self.y) if kind == "sensitivity" or not outline["mean"].dims else (plan.x, plan.y)
        chart = arrange(selection.select(found, self.policies), kind, *axes, most_panels)
        return described(chart, plan.notes)


def plot(
    results: Results,
    output: str | os.PathLike[str] | None = None,
    *,
    kind: str | None = None,
    measure: str | Sequence[str] | None = None,
    loss: bool = False,
    against: str | None = None,
    x: str | None = None,
    y: str | None = None,
    select: Mapping[str, Any] | None = None,
    optimum: Results | None = None,
    log: bool = False,
    xlabel: str | None = None,
    ylabel: str | Sequence[str] | None = None,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Draw the results of `run`, `solve` or `fluid`. Dimensions that are on no axis become lines, and then panels.

    Args:
        results: a dataset, or its store.
        output: a PNG, SVG or PDF file to write.
        kind: "sweep", "heatmap", "series", "allocation", "sensitivity", "distribution", "scatter" or "shares"; by
            default, what fits the results.
        measure: the variable to draw, or "loss", or several of these for a panel each; by default the welfare or cost,
            or what the kind calls for.
        loss: draw the shortfall from the optimum, as a share of the optimum's size.
        against: draw paired differences from this policy.
        x: the dimension or swept key along the horizontal axis.
        y: the one along the vertical axis of a heat map, or else the one that gets a line for each value.
        select: the values to keep, like `{"tau": 3, "policy": ["qcr", "sqrt"]}`.
        optimum: a solve of the same scenario, or its store, to draw beside an allocation.
        log: put the measure on a logarithmic scale, which is linear near 0 unless every value is positive.
        xlabel: the words under the horizontal axis.
        ylabel: the words beside the vertical axis, or such words for each measure.
        confidence: the level of the intervals.
        ax: draw a figure of one panel here, and not in a new figure.
    """
    if output is not None:
        _check_output(Path(output))
    dataset, choices = _opened(results), dict(select or {})
    measures.check(dataset, kind)
    names: Sequence[str | None] = _listed(measure) or [None]
    ylabels: Sequence[str | None] = _listed(ylabel) or [None] * len(names)
    if len(ylabels) != len(names):
        raise InputError(f"give a ylabel for each measure, or none; there are {len(ylabels)} for {len(names)}")
    if len(names) > MOST_PANELS:
        raise InputError(f"a figure has at most {MOST_PANELS} panels; give fewer measures")
    policies = {"policy": choices.pop("policy")} if "policy" in choices else {}
    solved = None if optimum is None else _opened(optimum)
    request = _Request(selection.select(_labelled(dataset), choices), policies, solved, x, y, confidence)
    subjects = [request.subject(kind, name, loss, against) for name in names]
    looks = [
        Look(bool(quantity and quantity.loss), log, xlabel, words)
        for (_, quantity), words in zip(subjects, ylabels, strict=True)
    ]
    scattered = [quantity for own, quantity in subjects if own in ("scatter", "shares") and quantity]
    with np.errstate(all="ignore"):
        if not scattered:
            figure = draw([request.chart(*subject, MOST_PANELS // len(names)) for subject in subjects], looks, ax)
        elif len(scattered) < len(subjects) or y is not None or optimum is not None:
            raise InputError("sampled points are drawn by themselves; leave out y, optimum, or the other measures")
        else:
            rows = sampled.rows(request.results, scattered, looks, policies, subjects[0][0], x, confidence)
            figure = sampled.draw(rows, ax)
    if output is not None:
        figure.savefig(output)
    return figure
