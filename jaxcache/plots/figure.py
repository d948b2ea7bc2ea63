"""Charts as a figure: its panels, scales, legend and notes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxcache.errors import InputError
from jaxcache.plots import labels, panels
from jaxcache.plots.chart import Chart
from jaxcache.plots.labels import PLAIN, plain
from jaxcache.results.selection import long_name


class Look(NamedTuple):
    """How the axes of one measure read."""

    percent: bool
    log: bool
    xlabel: str | None
    ylabel: str | None


def _shape(chart: Chart) -> list[int]:
    return [chart.data.sizes[name] for name in chart.panels]


def _panel_size(chart: Chart, alone: bool) -> tuple[float, float]:
    width, height = (5.2, 3.6) if alone else (3.7, 2.9)
    if chart.kind == "sensitivity":
        return width + 1.5, 1 + 0.27 * chart.data.sizes["parameter"]
    if not np.issubdtype(chart.data[chart.x].dtype, np.number) or chart.x == "point":
        height += min(max(map(len, labels.entries(chart.data, chart.x))), 45) / 25
    return width, height


def _margin(chart: Chart, columns: int) -> float:
    """The width of the legend, or of the rows' labels."""
    words = labels.entries(chart.data, chart.y, named=True) if chart.y else [""]
    return (0.8 + min(max(map(len, words)), 32) / 12) * (columns if chart.kind == "heatmap" else 1) ** 0.5


def _grid(charts: Sequence[Chart]) -> tuple[Figure, list[list[Axes]], int]:
    """A new figure, the panels of each chart, and how many make a row. A chart of several panels starts a row."""
    shapes = [_shape(chart) for chart in charts]
    counts = [math.prod(shape) for shape in shapes]
    if len(charts) > 1 and max(counts) > 1:
        columns = max(counts) if max(counts) <= 4 else 3
        spans = [-(-count // columns) * columns for count in counts]
    else:
        by_last = len(shapes[0]) > 1 and shapes[0][-1] <= 4
        columns, spans = shapes[0][-1] if by_last else min(sum(counts), 2 if sum(counts) == 4 else 3), counts
    rows = -(-sum(spans) // columns)
    width, height = np.max([_panel_size(chart, sum(counts) == 1) for chart in charts], axis=0)
    margin = max(_margin(chart, columns) for chart in charts)
    figure = Figure((width * columns + margin, height * rows + 0.5), dpi=130, layout="constrained")
    axes = [
        [figure.add_subplot(rows, columns, sum(spans[:number]) + k + 1) for k in range(count)]
        for number, count in enumerate(counts)
    ]
    return figure, axes, columns


def _linear_within(values: np.ndarray) -> float | None:
    """For a logarithmic scale: None if all values are positive, or else how far from 0 it stays linear."""
    if len(values) and values.min() > 0:
        return None
    sizes = np.abs(values[values != 0])
    return float(10 ** np.floor(np.log10(max(np.median(sizes) / 3, sizes.max() / 1e5)))) if len(sizes) else 1.0


def format_axis(axis: Any, percent: bool, log: bool) -> None:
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


def scale(ax: Axes, own: np.ndarray, everywhere: np.ndarray, look: Look) -> None:
    """Set the vertical scale of a panel, from its own values and those of all the panels of its measure."""
    linear = _linear_within(everywhere[np.isfinite(everywhere)])
    if look.log and linear is not None:
        ax.set_yscale("symlog", linthresh=linear)
    elif look.log and np.isfinite(own).any():
        ax.set_yscale("log")
    format_axis(ax.yaxis, look.percent, look.log)


def _fill(figure: Figure, axes: list[Axes], columns: int, chart: Chart, look: Look, title: str) -> dict[str, Any]:
    """Draw the panels of a chart, and return the entries of its legend."""
    data, shape, legend = chart.data, _shape(chart), dict[str, Any]()
    values = data["mean"].values[np.isfinite(data["mean"].values)]
    linear, measure = _linear_within(values), data.attrs["long_name"]
    ends: Any = {"vmin": values.min(), "vmax": values.max()} if len(values) else {"vmin": 0, "vmax": 1}
    norm = colors.Normalize(**ends)
    if look.log:
        norm = colors.LogNorm(**ends) if linear is None else colors.SymLogNorm(linear, **ends)
    for k, (panel, index) in enumerate(zip(axes, np.ndindex(*shape), strict=True)):
        part = data.isel(dict(zip(chart.panels, index, strict=True)))
        x_name, y_name = long_name(data, chart.x), measure
        if chart.kind == "heatmap":
            image = panels.heat(panel, part, chart.x, str(chart.y), norm, look.percent)
            y_name = long_name(data, str(chart.y))
        elif chart.kind == "sensitivity":
            panels.bars(panel, part)
            x_name, y_name = measure, ""
            if look.log:
                panel.set_xscale("symlog", linthresh=linear or values.min())
        else:
            legend = panels.lines(panel, part, chart.x, chart.y)
            scale(panel, part["mean"].values, values, look)
        words = [labels.entries(data, name, named=True)[at] for name, at in zip(chart.panels, index, strict=True)]
        heading = ", ".join(filter(None, [*words, title]))
        panel.set_title(plain(heading, 40 if shape else 56), fontsize="medium", **PLAIN)
        if k >= len(axes) - columns:
            panel.set_xlabel(plain(x_name if look.xlabel is None else look.xlabel, 40), **PLAIN)
        if k % columns == 0:
            panel.set_ylabel(plain(y_name if look.ylabel is None else look.ylabel, 38), **PLAIN)
    if chart.kind == "heatmap":
        bar = figure.colorbar(image, ax=axes)
        bar.set_label(plain(measure, 40), **PLAIN)
        format_axis(bar.ax.yaxis, look.percent, look.log)
    return legend


def annotate(figure: Figure, ax: Axes | None, legend: dict[str, Any], notes: Sequence[str]) -> None:
    """Add the legend and the notes: to the user's `ax`, or else to the whole figure."""
    text, small = " ".join(dict.fromkeys(notes)), {"fontsize": "x-small", "color": "#444444", **PLAIN}
    if legend:
        _legend(figure, legend, loc="outside right center", frameon=False) if ax is None else _legend(ax, legend)
    if text and ax is None:
        figure.supxlabel(plain(text, int(14 * figure.get_figwidth())), **small)
    elif text and ax is not None:
        below: Any = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "ha": "center", "va": "top"}
        ax.annotate(plain(text), (0.5, 0), (0, -3), **below, **small)


def draw(charts: Sequence[Chart], looks: Sequence[Look], ax: Axes | None) -> Figure:
    if ax is None:
        figure, axes, columns = _grid(charts)
    elif len(charts) > 1 or charts[0].panels:
        each = "measure" if len(charts) > 1 else charts[0].panels[0]
        raise InputError(f"this figure needs a panel for each {each}; select one value, or leave out ax")
    else:
        figure, axes, columns = ax.figure.figure, [[ax]], 1  # type: ignore[assignment]
    above_all = len(figure.axes) > 1 and ax is None and len({chart.title for chart in charts}) == 1
    legends = [
        _fill(figure, own, columns, chart, look, "" if above_all else chart.title)
        for own, chart, look in zip(axes, charts, looks, strict=True)
    ]
    if above_all and charts[0].title:
        figure.suptitle(plain(charts[0].title, 80), fontsize="medium", **PLAIN)
    shared: dict[str, Any] = {}
    for own, chart, legend in zip(axes, charts, legends, strict=True):
        if chart.y == charts[0].y:
            shared = shared | legend
        elif legend:  # its colours mean something else
            _legend(own[0], legend)
    annotate(figure, ax, shared, [note for chart in charts for note in chart.notes])
    return figure
