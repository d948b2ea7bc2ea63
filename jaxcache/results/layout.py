"""What a dataset of results consists of, before any of it is computed."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcache.results.variables import COORDINATES, OTHERS, Variable


@dataclasses.dataclass
class Layout:
    """Every variable has the swept dimensions first. `values` has the coordinates, and the variables known at once."""

    attributes: dict[str, Any]
    swept: tuple[str, ...]
    conflict: Callable[[dict[str, Any]], str | None]
    """From the attributes of a store, what it holds if its cells are not this study's cells of the same labels."""
    sizes: dict[str, int] = dataclasses.field(default_factory=dict)
    variables: dict[str, Variable] = dataclasses.field(default_factory=dict)
    labels: list[str] = dataclasses.field(default_factory=list)
    values: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    chunks: dict[str, int] = dataclasses.field(default_factory=dict)
    """By dimension, for the variables that have replicates."""

    def label(self, name: str, labels: Any, long_name: str | None = None, dimension: str | None = None) -> None:
        """Add a coordinate."""
        labels = np.asarray(labels, object if isinstance(labels[0], str) else None)
        dtype = "str" if labels.dtype == object else labels.dtype.name
        self.variables[name] = Variable(long_name or COORDINATES[name], (dimension or name,), dtype)
        self.labels += [name] * (name not in self.labels)
        self.values[name], self.sizes[dimension or name] = labels, len(labels)

    def label_times(self, times: list[np.ndarray]) -> None:
        """Add `time` from the times of each point: as shares of the horizon if they differ."""
        if all(np.array_equal(other, times[0]) for other in times):
            self.label("time", [float(f"{time:.12g}") for time in times[0]])
        else:
            self.label("time", times[0] / times[0][-1], "time, as a share of the horizon")

    def add(self, name: str, variable: Variable) -> None:
        self.variables[name] = variable._replace(dimensions=(*self.swept, *variable.dimensions))

    def fill(self, name: str, by_point: list[Any]) -> None:
        """Add a variable from its value at each point. Where sizes differ between points, NaN pads the smaller."""
        variable = OTHERS[name]
        for axis, dimension in enumerate(variable.dimensions):
            if dimension not in self.sizes:
                self.label(dimension, np.arange(max(np.shape(value)[axis] for value in by_point)))
        self.add(name, variable)
        whole = self.blank(name)
        for row, value in zip(whole.reshape(-1, 1, *whole.shape[len(self.swept) :]), by_point, strict=True):
            row[(0, *map(slice, np.shape(value)))] = value
        self.values[name] = whole

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dimension] for dimension in self.variables[name].dimensions)

    def blank(self, name: str) -> np.ndarray:
        dtype = self.variables[name].dtype
        return np.full(self.shape(name), np.nan if dtype == "float64" else 0, dtype)

    def bytes(self) -> int:
        return sum(8 * math.prod(self.shape(name)) for name in self.variables)
