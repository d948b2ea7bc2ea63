"""Drawing one panel: lines with bands, a heat map, or bars."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from jaxcache.plots import labels
from jaxcache.plots.dimensions import numeric
from jaxcache.plots.labels import PLAIN, plain

# Okabe and Ito's colours, less the yellow, which is faint on white. The three lengths have no common factor.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osDP*Xph"
_DASHES = ("-", "--", "-.", (0, (3, 1, 1, 1, 1, 1)), (0, (6, 2)))
_YARDSTICKS: dict[str, tuple[str, dict[str, Any]]] = {
    "best": ("optimum", {"linestyle": ":", "color": "black"}),
    "bound": ("upper bound", {"linestyle": "-", "color": "#888888", "linewidth": 0.8}),
}
_MOST_TICKS, _MOST_MARKERS, _MOST_WRITTEN = 12, 16, 64


def ticks(axis: Any, words: list[str], most: int = _MOST_TICKS) -> None:
    """Words at the places 0, 1, 2, ..., slanted where they would collide."""
    step = -(-len(words) // most)
    shown = [plain(word, 32) for word in words[::step]]
    crowded = axis.axis_name == "x" and max(map(len, shown)) * len(shown) > 36
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(range(0, len(words), step), shown, **slant, **PLAIN)


def _is_geometric(values: np.ndarray) -> bool:
    """Whether sorted values are spread more evenly on a logarithmic axis."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return False
    return bool(np.diff(np.log(values)).max() / np.ptp(np.log(values)) < np.diff(values).max() / np.ptp(values))


def _places(ax: Axes, data: xr.Dataset, x: str) -> np.ndarray:
    """Set up the horizontal axis, and give each entry's place on it."""
    if not numeric(data, x):
        ticks(ax.xaxis, labels.entries(data, x), 2 * _MOST_TICKS)
        ax.set_xlim(-0.5, data.sizes[x] - 0.5)
        return np.arange(data.sizes[x], dtype=float)
    places = data[x].values.astype(float)
    if x == "item" and len(places) > 200:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set_xlim(places[0] - 0.3, 1.2 * places[-1])
    elif x == "delay" and places[0] == 0 and _is_geometric(places[1:]):
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(places[1])), linscale=0.5)
    elif x != "time" and _is_geometric(places):
        ax.set_xscale("log")
        if len(places) <= 8:
            ax.set_xticks(places, [f"{place:.3g}" if place < 100 else f"{place:,.0f}" for place in places])
            ax.xaxis.set_minor_locator(ticker.NullLocator())
    else:
        whole = bool(np.all(places % 1 == 0))
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole))
    ax.update_datalim(np.c_[places, places], updatey=False)  # so that a point without a value leaves a gap
    return places


def finite(values: Any) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def mark_infinite(ax: Axes, places: np.ndarray, values: np.ndarray, colour: str) -> None:
    """A triangle on the panel's edge for each infinite value."""
    for value, edge, marker in ((-np.inf, 0, "v"), (np.inf, 1, "^")):
        if len(beyond := places[values == value]):
            edges = np.full(len(beyond), edge)
            ax.plot(beyond, edges, marker, color=colour, transform=ax.get_xaxis_transform(), clip_on=False)


def lines(ax: Axes, data: xr.Dataset, x: str, hue: str | None) -> dict[str, Any]:
    """A line for each entry of `hue`, or dots where `x` is not a number. Returns the legend's entries."""
    places, legend, yardsticks = _places(ax, data, x), {}, {}
    on_scale = numeric(data, x) and x != "node"
    joined = on_scale and data.sizes[x] > 1
    names = labels.entries(data, hue, named=True) if hue else [""]
    for k, name in enumerate(names):
        line, colour = data.isel({hue: k}) if hue else data, COLOURS[k % len(COLOURS)]
        at = places if on_scale else places + 0.6 * ((k + 0.5) / len(names) - 0.5)
        mean, step = line["mean"].values, -(-len(at) // _MOST_MARKERS)
        gaps = np.isnan(finite(mean)).any() and len(at) <= 4 * _MOST_MARKERS  # a lone value needs its marker
        (drawn,) = ax.plot(
            at,
            finite(mean),
            label=name,
            color=colour,
            linestyle=_DASHES[k % len(_DASHES)] if joined else "none",
            marker=MARKERS[k % len(MARKERS)],
            markersize=5,
            markevery=None if gaps or not joined else (k % step, step),
        )
        legend[name + " " * sum(other == name for other in names[:k])] = drawn
        if "low" in line:
            low, high = finite(line["low"].values), finite(line["high"].values)
            if joined:
                ax.fill_between(at, low, high, color=colour, alpha=0.2, linewidth=0)
            if gaps or not joined:
                ax.vlines(at, low, high, color=colour)
        mark_infinite(ax, at, mean, colour)
        for variable, (words, style) in _YARDSTICKS.items():
            if variable in line and (k == 0 or hue in data[variable].dims):
                best = finite(line[variable].broadcast_like(line["mean"]).values)
                own: dict[str, Any] = {"color": colour} if hue in data[variable].dims and len(names) > 1 else {}
                along = places if joined else (places[:, None] + [-0.4, 0.4, np.nan]).ravel()  # else a stroke for each
                (yardsticks[words],) = ax.plot(along, best if joined else best.repeat(3), zorder=3, **style | own)
    for words, drawn in yardsticks.items():
        drawn.set_label(words)
        legend[words + " " * (words in legend)] = drawn
    ax.grid(alpha=0.25)
    return {name: drawn for name, drawn in legend.items() if name}


def heat(ax: Axes, data: xr.Dataset, x: str, y: str, norm: Normalize, percent: bool) -> Any:
    """Equal cells whatever the spacing of the keys. Returns what a colour bar needs."""
    mean = data["mean"].transpose(y, x).values
    colours = colormaps["viridis"].with_extremes(bad="white")
    image = ax.imshow(finite(mean), colours, norm, origin="lower", aspect="auto", interpolation="nearest")
    for axis, key in ((ax.xaxis, x), (ax.yaxis, y)):
        values = data[key].values
        short = [f"{value:.3g}" for value in values] if values.dtype.kind == "f" else []
        ticks(axis, short if len(set(short)) == len(values) else labels.entries(data, key))
    written = mean.size <= _MOST_WRITTEN and mean.shape[1] <= 8
    for row, column in np.argwhere(np.isinf(mean) | (np.isfinite(mean) & written)):
        value = mean[row, column]
        text = f"{value:.1%}" if percent else f"{value:.3g}"
        dark = np.isfinite(value) and norm(value) < 0.6
        text = text if np.isfinite(value) else "∞" if value > 0 else "-∞"
        ax.text(column, row, text, ha="center", va="center", fontsize="x-small", color="white" if dark else "black")
    return image


def bars(ax: Axes, data: xr.Dataset) -> None:
    """A bar for each parameter, from the top down, with its value."""
    mean = finite(data["mean"].values)
    mean = np.where(abs(mean) < 1e-12 * abs(np.nan_to_num(mean)).max(), 0, mean)  # rounding, where it is exactly 0
    drawn = ax.barh(range(len(mean)), np.nan_to_num(mean), color=np.where(mean < 0, COLOURS[1], COLOURS[0]))
    ax.bar_label(drawn, [f"{value:.3g}" for value in mean], padding=3, fontsize="small")
    ticks(ax.yaxis, labels.entries(data, "parameter"), len(mean))
    ax.set_ylim(len(mean) - 0.4, -0.6)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.3)
    ax.locator_params("x", nbins=5)
