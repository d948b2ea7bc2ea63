"""What an experiment reports: claims, each judged by one rule, and tables."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

Allowed = tuple[float, float]


def _number(value: float, form: str) -> str:
    return "-∞" if value == -math.inf else "∞" if value == math.inf else format(value, f"z{form}")


class Estimate(NamedTuple):
    """A mean and its 95% interval."""

    mean: float
    low: float
    high: float

    def text(self, form: str) -> str:
        mean, low, high = (_number(value, form) for value in self)
        return mean if self.low == self.high else f"{mean} ({low} to {high})"


def exact(value: Any) -> Estimate:
    return Estimate(float(value), float(value), float(value))


def summary(cells: xr.DataArray) -> xr.Dataset:
    """The mean over replicates of any quantity, with its Student-t interval, as `jaxcache.summarize` gives them."""
    count, mean = cells.sizes["replicate"], cells.mean("replicate", skipna=False)
    spread = cells.where(np.isfinite(cells), 0).std("replicate", ddof=1)
    half = stats.t.ppf(0.975, count - 1) * spread / math.sqrt(count)
    return xr.Dataset({"mean": mean, "low": mean - half, "high": mean + half})


def _each(figures: xr.Dataset, reduce: Any) -> Estimate:
    mean = figures["mean"]  # an infinite one has no interval
    return Estimate(*(float(reduce(figures[end].where(np.isfinite(mean), mean).values)) for end in Estimate._fields))


def only(figures: xr.Dataset) -> Estimate:
    return _each(figures, np.ndarray.item)


def largest(figures: xr.Dataset) -> Estimate:
    """The largest of several means, between the largest of their lower ends and the largest of their upper ends."""
    return _each(figures, np.max)


def least(figures: xr.Dataset) -> Estimate:
    return _each(figures, np.min)


def furthest(figures: xr.Dataset) -> Estimate:
    """The same for the distance from 0."""
    low, high = figures["low"], figures["high"]
    ends = {"low": np.maximum(np.maximum(low, -high), 0), "high": np.maximum(high, -low)}
    return largest(xr.Dataset({"mean": abs(figures["mean"]), **ends}))


def at_most(bound: float) -> Allowed:
    return -math.inf, bound


def at_least(bound: float) -> Allowed:
    return bound, math.inf


def about(value: float, tolerance: float) -> Allowed:
    return round(value - tolerance, 12), round(value + tolerance, 12)


@dataclasses.dataclass
class Claim:
    """What a paper says, the quantity that tests it, its measured value, and the range that the claim allows it."""

    says: str
    quantity: str
    measured: Estimate | None = None
    allowed: Allowed = (-math.inf, math.inf)
    form: str = ".1%"

    @property
    def verdict(self) -> str:
        """It agrees if the whole interval is in the allowed range, and differs if none of it is."""
        if self.measured is not None:
            if self.allowed[0] <= self.measured.low and self.measured.high <= self.allowed[1]:
                return "agrees"
            if self.measured.high < self.allowed[0] or self.allowed[1] < self.measured.low:
                return "differs"
        return "cannot be checked"

    def row(self) -> list[str]:
        if self.measured is None:
            return [self.says, self.quantity, "", "", self.verdict]
        low, high = (f"{100 * end:g}%" if "%" in self.form else f"{end:g}" for end in self.allowed)
        allowed = f"≤ {high}" if "inf" in low else f"≥ {low}" if "inf" in high else f"{low} to {high}"
        verdict = "**differs**" if self.verdict == "differs" else self.verdict
        return [self.says, self.quantity, allowed, self.measured.text(self.form), verdict]


@dataclasses.dataclass
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]

    def markdown(self) -> str:
        lines = [f"| {' | '.join(row)} |" for row in [self.header, ["---"] * len(self.header), *self.rows]]
        return "\n".join([f"{self.title}\n"] * bool(self.title) + lines)


def table(title: str, figures: xr.Dataset, down: str, across: str, form: str = ".1%") -> Table:
    """Means over two dimensions, each with half the width of its interval."""

    def cell(entry: xr.Dataset) -> str:
        mean, low, high = only(entry)
        return _number(mean, form) + (f" ± {(high - low) / 2:{form}}" if high > low else "")

    def words(name: str) -> list[str]:
        return [f"{value:g}" if isinstance(value, float) else str(value) for value in figures[name].values.tolist()]

    rows = [
        [word, *(cell(figures.isel({down: row, across: column})) for column in range(figures.sizes[across]))]
        for row, word in enumerate(words(down))
    ]
    named = words(across) if figures[across].dtype.kind not in "if" else [f"{across} {word}" for word in words(across)]
    return Table(title, [down, *named], rows)


def markdown(findings: list[Claim | Table]) -> str:
    claims = [found.row() for found in findings if isinstance(found, Claim)]
    tables = [Table("", ["claim", "quantity", "allowed", "measured", "verdict"], claims)] * bool(claims)
    return "\n\n".join(found.markdown() for found in [*tables, *findings] if isinstance(found, Table))
