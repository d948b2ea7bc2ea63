"""Giving each dimension of a measure its part in a figure: an axis, the lines, or the panels."""

import dataclasses
import math

import numpy as np
import xarray as xr

from jaxcache.errors import InputError
from jaxcache.plots import dimensions, labels
from jaxcache.results import selection

MOST_PANELS = 12
_MOST_LINES, _MOST_BARS, _MOST_ALONG = 7, 20, 2000


@dataclasses.dataclass
class Chart:
    kind: str
    data: xr.Dataset
    x: str
    y: str | None
    """The rows of a heat map, or else what tells the lines apart."""
    panels: list[str]
    title: str
    """The values of the dimensions that have only one."""
    notes: list[str]


def notes_on(data: xr.Dataset, kind: str) -> list[str]:
    """What the reader must know about the values that are drawn, and those that cannot be."""
    mean, notes = data["mean"].values, []
    if "low" in data and kind != "heatmap" and np.isfinite(data["low"]).any():
        notes.append(f"Means over replicates, with {100 * data.attrs['confidence']:g}% intervals.")
    if "missing" in data and (missing := int(data["missing"].sum())):
        total = missing + int(data["count"].sum())
        notes.append(f"{missing:,} of {total:,} values are unfinished or empty, and left out.")
    elif "missing" not in data and (blank := int((np.isnan(mean) & ~data["undefined"].values).sum())):
        notes.append(f"{blank:,} of {mean.size:,} values are missing.")
    if undefined := int(data["undefined"].sum()):
        notes.append(f"{data.attrs['why_undefined']} That leaves out {undefined:,} of {mean.size:,} values.")
    if kind not in ("heatmap", "sensitivity"):
        notes += ["▼ on the lower edge: minus infinity."] * bool(np.isneginf(mean).any())
        notes += ["▲ on the upper edge: infinity."] * bool(np.isposinf(mean).any())
        notes += ["An infinite optimum is not drawn."] * bool("best" in data and np.isinf(data["best"]).any())
    return notes + ([data.attrs["optimum_note"]] if data.attrs.get("optimum_note") else [])


def _keys(data: xr.Dataset) -> list[str]:
    """The swept dimensions, the best for an axis first."""
    keys = selection.swept(data["mean"])
    return sorted(keys, key=lambda key: (not dimensions.numeric(data, key), -data.sizes[key]))


def _usual_x(data: xr.Dataset, kind: str, y: str | None) -> str:
    if own := {"series": "time", "allocation": "item", "sensitivity": "parameter"}.get(kind):
        return own
    if kind == "distribution":
        return "percentile" if "percentile" in data["mean"].dims else "delay"
    if kind == "sweep" and "node" in data["mean"].dims and y != "node":
        return "node"
    keys = [key for key in _keys(data) if key != y]
    if keys[:1] == ["point"]:
        varying = [key for key in labels.point_keys(data) if len(set(data[key].values.tolist())) > 1]
        if len(varying) == 1 and len(set(data[varying[0]].values.tolist())) == data.sizes["point"]:
            return varying[0]
    others = [str(name) for name in data["mean"].dims if name != y]
    if not keys and "node_class" in others and "policy" in data.dims and data.sizes["node_class"] > 1:
        return "node_class"
    return next(iter(keys + sorted(others, key=lambda name: name not in ("policy", "optimum"))), str(y))


def _usual_y(data: xr.Dataset, kind: str, x: str) -> str | None:
    if kind == "sensitivity":
        return None
    if kind == "heatmap":
        order = [*_keys(data), "node_class", "item", "node", "delay", "percentile", "policy"]
    else:
        order = ["item", "policy", "parameter", "optimum", "node_class", *_keys(data)]
    several = [name for name in order if name != x and data["mean"].sizes.get(name, 0) > 1]
    if kind == "heatmap" and not several:
        raise InputError("a heat map needs two dimensions; sweep two keys, or draw another kind of figure")
    return next(iter(several), "policy" if "policy" in data.dims and x != "policy" else None)


def arrange(data: xr.Dataset, kind: str, x: str | None, y: str | None, most_panels: int) -> Chart:
    """Where there are too many lines or panels, some are drawn, and a note says so. No value is read."""
    if not data["mean"].dims:
        data = data.expand_dims(optimum=[""])
    if kind == "sensitivity" and (x or y):
        raise InputError("a chart of sensitivities has no x or y to choose; for a swept key on x, use kind 'sweep'")
    if y is not None:
        data, y = dimensions.as_axis(data, y)
    data, x = dimensions.as_axis(data, x or _usual_x(data, kind, y))
    if y is not None and (x == y or y not in data.dims):
        raise InputError(f"{x} and {y} run along the same dimension; choose two dimensions for x and y")
    if "time" in data.dims and "time" not in (x, y):
        data = data.isel(time=[-1]) if data.sizes["time"] > most_panels or kind != "series" else data
    y, notes = y or _usual_y(data, kind, x), list[str]()
    for axis in (name for name in (x, y) if name):
        if dimensions.numeric(data, axis) and np.any(np.diff(data[axis]) < 0):
            data = data.sortby(axis)
        if selection.is_swept(data, axis) and (axis == x or kind == "heatmap"):
            data = dimensions.thin(data, axis, _MOST_ALONG, notes)
    if kind != "heatmap" and y not in (None, "policy"):
        data = dimensions.thin(data, y, _MOST_LINES, notes)
    rest = [str(name) for name in data["mean"].dims if name not in (x, y)]
    sizes = {name: min(data.sizes[name], most_panels) for name in rest}
    while math.prod(sizes.values()) > most_panels:
        sizes[max(sizes, key=lambda name: sizes[name] * (0.3 if name == "policy" else 1))] -= 1
    for name, size in sizes.items():
        data = dimensions.thin(data, name, size, notes)
    single = [name for name in rest if sizes[name] == 1]
    title = ", ".join(labels.entries(data, name, named=True)[0] for name in single if name != "node_class")
    data = data.isel(dict.fromkeys(single, 0))
    return Chart(kind, data, x, y, [name for name in rest if name not in single], title, notes)


def described(chart: Chart, earlier_notes: list[str]) -> Chart:
    """With the notes on its values, and with the longest of its bars first."""
    data, notes = chart.data, [*earlier_notes, *chart.notes]
    if chart.kind == "sensitivity":
        lengths = abs(data["mean"].fillna(0)).max([name for name in data.dims if name != chart.x])
        data = data.isel({chart.x: np.argsort(-lengths.values, kind="stable")})
        data = dimensions.thin(data, chart.x, _MOST_BARS, notes)
    return dataclasses.replace(chart, data=data, notes=notes_on(data, chart.kind) + notes)
