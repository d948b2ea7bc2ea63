"""What a statistic, table or figure is of: a measure, its loss, its difference from a policy, or its slope."""

import dataclasses
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxcache.errors import InputError, suggest
from jaxcache.results.selection import is_swept, long_name

_USUAL = ("cost", "welfare", "fluid_welfare", "optimal_cost", "optimal_welfare")
_EXPECTED = ("expected_welfare", "expected_welfare_series")
_OPTIMA = {
    **dict.fromkeys(("welfare", "welfare_series", *_EXPECTED), "optimal_welfare"),
    **dict.fromkeys(("cost", "cost_series", "selfish_cost", "cooperative_cost"), "optimal_cost"),
    "fluid_welfare": "relaxed_welfare",
}
_OF_OPTIMUM = (
    "optimal_",
    "poisson_optimal_",
    "relaxed_",
    "split_",
    "welfare_bound",
    "allocation",
    "sensitivity",
    "elasticity",
)


def usual_measure(results: xr.Dataset) -> str:
    return next((name for name in _USUAL if name in results.data_vars), "welfare")


def describes_optimum(name: str) -> bool:
    return name.startswith(_OF_OPTIMUM)


def optimum_of(results: xr.Dataset, measure: str) -> str | None:
    """The variable that a measure's loss is taken against. On a replayed trace there are two optima."""
    if measure in _EXPECTED and "welfare_bound" in results:
        name: str | None = "poisson_optimal_welfare"
    else:
        name = _OPTIMA.get(measure)
    return name if name in results else None


def optimum_notes(results: xr.Dataset, measure: str | None = None) -> list[str]:
    """What must be said wherever the optimum, or the loss of this measure, is shown."""
    notes = [str(results.attrs["optimum_note"])] if results.attrs.get("optimum_note") else []
    if measure in _EXPECTED and "welfare_bound" in results:
        notes.append("The expected welfare and its optimum assume Poisson contacts at the trace's rates.")
    return notes


def finished(results: xr.Dataset, name: str) -> xr.DataArray:
    """A variable as floats, with NaN where its cell or point is unfinished."""
    values = results[name].astype(float)
    flag = "done" if "replicate" in values.dims else "solved"
    applies = flag in results and set(results[flag].dims) <= set(values.dims)
    return values.where(results[flag]) if applies else values


class Cells(NamedTuple):
    """A value that is NaN though it is `present` is undefined, as the difference of two infinities is."""

    values: xr.DataArray
    present: xr.DataArray


@dataclasses.dataclass(frozen=True)
class Quantity:
    measure: str
    loss: bool = False
    against: str | None = None
    slope: str | None = None

    @classmethod
    def named(cls, results: xr.Dataset, name: str | None) -> "Quantity":
        """A variable, or "loss", or by default the welfare or cost."""
        if name == "loss" and name not in results.data_vars:
            return cls(usual_measure(results), loss=True)
        return cls(name or usual_measure(results))

    @property
    def name(self) -> str:
        return "loss" if self.loss else self.measure

    def replicated(self, results: xr.Dataset) -> bool:
        return "replicate" in results[self.measure].dims

    def dimensions(self, results: xr.Dataset) -> list[str]:
        """Those that are left once replicates are averaged."""
        return [str(name) for name in results[self.measure].dims if name != "replicate"]

    def check(self, results: xr.Dataset) -> None:
        if self.measure not in results.data_vars:
            raise InputError(f"there is no measure {self.measure!r}; {suggest(self.measure, map(str, results))}")
        if self.loss and (self.against is not None or self.slope is not None):
            raise InputError(f"give only one of loss and {'slope' if self.against is None else 'against'}")
        if self.loss and optimum_of(results, self.measure) is None:
            raise InputError(
                f"{self.measure} has no loss, since it has no optimum to fall short of; "
                "take that of the welfare or cost of a run or a fluid"
            )
        if self.against is not None:
            if not self.replicated(results):
                raise InputError("against compares policies replicate by replicate; use it on a measure of `run`")
            if self.against not in (labels := results["policy"].values.tolist()):
                raise InputError(f"there is no policy {self.against!r}; {suggest(self.against, labels)}")

    def long_name(self, results: xr.Dataset) -> str:
        name = long_name(results, self.measure)
        if self.against is not None:
            return f"{name}, minus that of {self.against}"
        if self.slope is not None:
            return f"slope of {name} in {self.slope}"
        return "loss relative to the optimum" if self.loss else name

    def notes(self, results: xr.Dataset) -> list[str]:
        """What must be said wherever it is shown."""
        return optimum_notes(results, self.measure) if self.loss or describes_optimum(self.measure) else []

    @property
    def why_undefined(self) -> str:
        if self.loss:
            return "The loss is undefined where the optimum is 0 or infinite."
        if self.against is None and self.slope is None:
            return "A mean is undefined where it takes in infinities of both signs."
        return f"A {'difference' if self.slope is None else 'slope'} between infinite values is undefined."

    def cells(self, results: xr.Dataset) -> Cells:
        values = finished(results, self.measure)
        if self.slope is not None:
            return _slopes(values, self.along(results))
        if self.against is not None:
            other = values.sel(policy=self.against, drop=True)
            return Cells(values - other, values.notnull() & other.notnull())
        if self.loss:
            name = str(optimum_of(results, self.measure))
            best = finished(results, name)
            shortfall = values - best if name == "optimal_cost" else best - values
            size = abs(best).where(np.isfinite(best) & (best != 0))
            return Cells(shortfall / size, values.notnull() & best.notnull())
        return Cells(values, values.notnull())

    def along(self, results: xr.Dataset) -> str:
        """The dimension of the slope."""
        key, dimensions = str(self.slope), self.dimensions(results)
        swept = {name: name for name in dimensions if is_swept(results, name) and results[name].dtype.kind in "if"}
        swept |= {long_name(results, name): name for name in swept}
        if key not in swept or results.sizes[swept[key]] < 2:
            mend = suggest(key, swept) if swept and key not in swept else "sweep it over two numbers or more"
            raise InputError(f"there is no slope in {key!r}; {mend}")
        return swept[key]


def _slopes(values: xr.DataArray, name: str) -> Cells:
    """Between neighbouring values of a swept key, and labelled with their midpoints."""
    values = values.sortby(name)
    keys = values[name].values
    midpoints = {name: (name, (keys[:-1] + keys[1:]) / 2, values[name].attrs)}
    before, after = (values.isel({name: part}).assign_coords(midpoints) for part in (slice(-1), slice(1, None)))
    steps = xr.DataArray(np.diff(keys), dims=name)
    return Cells((after - before) / steps.where(np.isfinite(steps)), before.notnull() & after.notnull())
