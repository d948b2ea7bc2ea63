"""The figure of a sampled study: a measure against each key, and bars for the keys' shares of its variance."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxcache.errors import InputError
from jaxcache.plots import dimensions, labels, panels
from jaxcache.plots.chart import notes_on
from jaxcache.plots.figure import Look, annotate, format_axis, scale
from jaxcache.plots.labels import PLAIN, plain
from jaxcache.plots.panels import COLOURS, MARKERS, finite
from jaxcache.results import selection, statistics, variance
from jaxcache.results.quantity import Quantity

_MOST_DOTS, _MOST_ROWS, _MOST_COLUMNS = 2000, 4, 5
_PALE = 0.35


class Row(NamedTuple):
    """One measure at one value of each other dimension: a panel of `dots` for each key, and one of `shares`."""

    keys: list[str]
    dots: xr.Dataset
    shares: xr.Dataset | None
    look: Look
    title: str
    notes: list[str]

    @property
    def panels(self) -> int:
        return len(self.keys) + (self.shares is not None)


def _narrowed(results: xr.Dataset, quantity: Quantity, most: int, notes: list[str]) -> tuple[xr.Dataset, list[str]]:
    """The results with few enough entries in the dimensions that give rows, and those dimensions."""
    others = [name for name in quantity.dimensions(results) if name not in ("point", "policy")]
    if "time" in others and results.sizes["time"] > most:
        results = results.isel(time=[-1])
    for name in others:
        results = dimensions.thin(results, name, most, notes)
        most //= results.sizes[name]
    return results, others


def _rows_of(
    results: xr.Dataset,
    quantity: Quantity,
    look: Look,
    policies: dict[str, Any],
    keys: list[str],
    with_shares: bool,
    most: int,
    confidence: float,
) -> list[Row]:
    notes: list[str] = []
    results, others = _narrowed(results, quantity, most, notes)
    dots = statistics.figures(results.isel(point=slice(_MOST_DOTS)), quantity, confidence)
    dots = selection.select(dots, policies).drop_vars(["low", "high"], errors="ignore")
    if keys:
        notes += notes_on(dots.assign_attrs(why_undefined=quantity.why_undefined), "scatter")
        if (points := results.sizes["point"]) > _MOST_DOTS:
            notes.append(f"The dots are the first {_MOST_DOTS:,} of {points:,} points.")
    shares = None
    try:
        shares = selection.select(variance.shares_of(results, quantity, confidence), policies) if with_shares else None
    except InputError as error:
        if not keys:
            raise
        notes.append(f"No shares are drawn: {error}.")
    if shares is not None:
        notes.append(f"Bars have {100 * confidence:g}% intervals.")
        notes += [shares.attrs[name] for name in ("caution", "optimum_note") if name in shares.attrs]
    found = []
    for index in itertools.product(*(range(results.sizes[name]) for name in others)):
        place = dict(zip(others, index, strict=True))
        title = ", ".join(labels.entries(results, name, named=True)[at] for name, at in place.items())
        found.append(Row(keys, dots.isel(place), None if shares is None else shares.isel(place), look, title, notes))
    return found


def rows(
    results: xr.Dataset,
    quantities: Sequence[Quantity],
    looks: Sequence[Look],
    policies: dict[str, Any],
    kind: str,
    x: str | None,
    confidence: float,
) -> list[Row]:
    """The kind "shares" has only the bars. With `x` there are only the dots against that key."""
    if not (sampled := selection.sampled(results)):
        raise InputError(f"these results have no {kind} figure; give the scenario a [sample] table")
    if x is not None and (kind == "shares" or selection.find(results, x) not in sampled):
        raise InputError(f"{x} cannot be the x of this figure; leave it out, or scatter one of: {', '.join(sampled)}")
    keys = [] if kind == "shares" else sampled if x is None else [selection.find(results, x)]
    with_shares, most = kind == "shares" or len(keys) > 1, max(_MOST_ROWS // len(quantities), 1)
    return [
        row
        for quantity, look in zip(quantities, looks, strict=True)
        for row in _rows_of(results, quantity, look, policies, keys, with_shares, most, confidence)
    ]


def _by_policy(data: xr.Dataset) -> list[xr.Dataset]:
    return [data.isel(policy=k) for k in range(data.sizes["policy"])] if "policy" in data.dims else [data]


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether a key was drawn on a logarithmic scale: its median is then nearer to its ends' geometric mean."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return bool(0 < 8 * low <= high and abs(middle - math.sqrt(low * high)) < abs(middle - (low + high) / 2))


def _scatter(ax: Axes, row: Row, key: str) -> None:
    places = row.dots[key].values
    size = 4 if len(places) < 200 else 2
    for k, own in enumerate(_by_policy(row.dots)):
        colour, marker, mean = COLOURS[k % len(COLOURS)], MARKERS[k % len(MARKERS)], own["mean"].values
        ax.plot(places, finite(mean), marker, color=colour, markersize=size, markeredgewidth=0, alpha=0.6)
        panels.mark_infinite(ax, places, mean, colour)
    if _is_logarithmic(places):
        ax.set_xscale("log")
    scale(ax, row.dots["mean"].values, row.dots["mean"].values, row.look)
    name = selection.long_name(row.dots, key)
    ax.set_xlabel(plain(name if row.look.xlabel is None else row.look.xlabel, 32), **PLAIN)
    ax.grid(alpha=0.25)


def _bars(ax: Axes, shares: xr.Dataset) -> None:
    """For each key and policy, a solid bar for the first-order share above a pale one for the total."""
    policies = _by_policy(shares)
    height = 0.8 / (2 * len(policies))
    for k, own in enumerate(policies):
        for step, (order, alpha) in enumerate(zip(variance.ORDERS, (1, _PALE), strict=True)):
            places = np.arange(shares.sizes["key"]) - 0.4 + (2 * k + step + 0.5) * height
            ax.barh(places, own[order].fillna(0), height, color=COLOURS[k % len(COLOURS)], alpha=alpha)
            ax.hlines(places, own[f"{order}_low"], own[f"{order}_high"], color="black", linewidth=0.8)
    panels.ticks(ax.yaxis, shares["key"].values.tolist(), shares.sizes["key"])
    ax.set_ylim(shares.sizes["key"] - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=0.8)
    format_axis(ax.xaxis, percent=True, log=False)


def _legend(found: Sequence[Row]) -> dict[str, Any]:
    dots = next((row.dots for row in found if "policy" in row.dots.dims), None)
    legend: dict[str, Any] = {
        name: Line2D([], [], color=COLOURS[k % len(COLOURS)], marker=MARKERS[k % len(MARKERS)], linestyle="none")
        for k, name in enumerate([] if dots is None else labels.entries(dots, "policy"))
    }
    if any(row.shares is not None for row in found):
        colour = COLOURS[0] if len(legend) < 2 else "#333333"
        legend |= {"first-order share": Patch(color=colour), "total share": Patch(color=colour, alpha=_PALE, lw=0)}
    return legend


def _fill(axes: list[Axes], row: Row, columns: int) -> None:
    look, measure = row.look, row.dots.attrs["long_name"]
    for k, key in enumerate(row.keys):
        _scatter(axes[k], row, key)
        if k % columns == 0:
            axes[k].set_ylabel(plain(measure if look.ylabel is None else look.ylabel, 32), **PLAIN)
    if row.shares is not None:
        _bars(axes[-1], row.shares)
        words = "share of the variance" if row.keys else row.shares.attrs["long_name"]
        axes[-1].set_xlabel(plain(words if row.keys or look.xlabel is None else look.xlabel, 40), **PLAIN)
        if not row.keys and look.ylabel is not None:
            axes[-1].set_ylabel(plain(look.ylabel, 32), **PLAIN)
    axes[0].set_title(plain(row.title, 36), fontsize="medium", **PLAIN)


def draw(found: Sequence[Row], ax: Axes | None) -> Figure:
    count = max(row.panels for row in found)
    lines = -(-count // _MOST_COLUMNS)  # of panels, for one row
    columns = -(-count // lines)
    if ax is None:
        width, height = (5.2, 3.6) if count * len(found) == 1 else (3.1, 2.8)
        figure = Figure((width * columns + 1.7, height * lines * len(found) + 0.5), dpi=130, layout="constrained")
        for number, row in enumerate(found):
            places = range(number * lines * columns + 1, number * lines * columns + row.panels + 1)
            _fill([figure.add_subplot(lines * len(found), columns, place) for place in places], row, columns)
    elif count * len(found) > 1:
        raise InputError("this figure needs several panels; give x or kind 'shares' and select one value, or omit ax")
    else:
        figure = ax.figure.figure  # type: ignore[assignment]
        _fill([ax], found[0], 1)
    annotate(figure, ax, _legend(found), [note for row in found for note in row.notes])
    return figure
