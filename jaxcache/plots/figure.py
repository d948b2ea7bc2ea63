"""A chart as a figure: its panels, scales, legend and notes."""

import math
from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcache.errors import InputError
from jaxcache.plots import labels, panels
from jaxcache.plots.chart import Chart
from jaxcache.plots.labels import PLAIN, plain


def _grid(chart: Chart, shape: list[int]) -> tuple[Figure, list[Axes], int]:
    """A new figure, its panels, and how many make a row."""
    count = math.prod(shape)
    columns = shape[-1] if len(shape) > 1 and shape[-1] <= 4 else min(count, 2 if count == 4 else 3)
    rows = -(-count // columns)
    width, height = (5.2, 3.6) if count == 1 else (3.7, 2.9)
    if chart.kind == "sensitivity":
        width, height = width + 1.5, 1 + 0.27 * chart.data.sizes["parameter"]
    elif not np.issubdtype(chart.data[chart.x].dtype, np.number) or chart.x == "point":
        height += min(max(map(len, labels.entries(chart.data, chart.x))), 45) / 25
    words = labels.entries(chart.data, chart.y, named=True) if chart.y else [""]
    margin = (0.8 + min(max(map(len, words)), 32) / 12) * (columns if chart.kind == "heatmap" else 1) ** 0.5
    figure = Figure((width * columns + margin, height * rows + 0.5), dpi=130, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)], columns


def _linear_within(values: np.ndarray) -> float | None:
    """For a logarithmic scale: None if all values are positive, or else how far from 0 it stays linear."""
    if len(values) and values.min() > 0:
        return None
    sizes = np.abs(values[values != 0])
    return float(10 ** np.floor(np.log10(max(np.median(sizes) / 3, sizes.max() / 1e5)))) if len(sizes) else 1.0


def _format(axis: Any, percent: bool, log: bool) -> None:
    if percent:
        axis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{round(100 * share, 10) + 0:g}%"))
        if log:
            low, high = axis.get_view_interval()
            narrow = low > 0 and high < 10 * low
            axis.set_minor_formatter(axis.get_major_formatter() if narrow else ticker.NullFormatter())


def _legend(owner: Any, entries: dict[str, Any], **place: Any) -> None:
    # Matplotlib hides a label that starts with an underscore, so the words go in afterwards.
    legend = owner.legend(list(entries.values()), ["-"] * len(entries), handlelength=3, fontsize="small", **place)
    for text, words in zip(legend.get_texts(), entries, strict=True):
        text.set(text=plain(words, 32), **PLAIN)


def draw(chart: Chart, ax: Axes | None, percent: bool, log: bool) -> Figure:
    data, own = chart.data, ax is None
    shape = [data.sizes[name] for name in chart.panels]
    if ax is None:
        figure, axes, columns = _grid(chart, shape)
    elif shape:
        raise InputError(f"this figure needs a panel for each {chart.panels[0]}; select one value, or leave out ax")
    else:
        figure, axes, columns = ax.figure.figure, [ax], 1  # type: ignore[assignment]
    values, legend = data["mean"].values[np.isfinite(data["mean"].values)], dict[str, Any]()
    linear, measure = _linear_within(values), plain(data.attrs["long_name"], 40)
    ends: Any = {"vmin": values.min(), "vmax": values.max()} if len(values) else {"vmin": 0, "vmax": 1}
    norm = colors.Normalize(**ends)
    if log:
        norm = colors.LogNorm(**ends) if linear is None else colors.SymLogNorm(linear, **ends)
    for k, (panel, index) in enumerate(zip(axes, np.ndindex(*shape), strict=True)):
        part = data.isel(dict(zip(chart.panels, index, strict=True)))
        x_name, y_name = plain(labels.name(data, chart.x), 40), measure
        if chart.kind == "heatmap":
            image = panels.heat(panel, part, chart.x, str(chart.y), norm, percent)
            y_name = plain(labels.name(data, str(chart.y)), 36)
        elif chart.kind == "sensitivity":
            panels.bars(panel, part)
            x_name, y_name = measure, ""
            if log:
                panel.set_xscale("symlog", linthresh=linear or values.min())
        else:
            legend = panels.lines(panel, part, chart.x, chart.y)
            if log and linear is not None:
                panel.set_yscale("symlog", linthresh=linear)
            elif log and np.isfinite(part["mean"]).any():
                panel.set_yscale("log")
            _format(panel.yaxis, percent, log)
        words = [labels.entries(data, name, named=True)[at] for name, at in zip(chart.panels, index, strict=True)]
        panel.set_title(plain(", ".join(words) or chart.title, 40 if shape else 56), fontsize="medium", **PLAIN)
        panel.set_xlabel(x_name if k >= len(axes) - columns else "", **PLAIN)
        panel.set_ylabel(y_name if k % columns == 0 else "", **PLAIN)
    if chart.kind == "heatmap":
        bar = figure.colorbar(image, ax=axes)
        bar.set_label(measure, **PLAIN)
        _format(bar.ax.yaxis, percent, log)
    if legend:
        _legend(figure, legend, loc="outside right center", frameon=False) if own else _legend(ax, legend)
    if shape and chart.title:
        figure.suptitle(plain(chart.title, 80), fontsize="medium", **PLAIN)
    small = {"fontsize": "x-small", "color": "#444444", **PLAIN}
    if chart.notes and own:
        figure.supxlabel(plain(" ".join(chart.notes), int(14 * figure.get_figwidth())), **small)
    elif chart.notes:
        below: Any = {"xycoords": axes[0].xaxis.label, "textcoords": "offset points", "ha": "center", "va": "top"}
        axes[0].annotate(plain(" ".join(chart.notes)), (0.5, 0), (0, -3), **below, **small)
    return figure
