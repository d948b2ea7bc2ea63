"""What a dataset of results consists of, before any of it is computed."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxcache.results.variables import COORDINATES, Variable


@dataclasses.dataclass
class Layout:
    """Every variable has the swept dimensions first. `labels` names the coordinates, and `values` has them."""

    attributes: dict[str, Any]
    swept: tuple[str, ...]
    sizes: dict[str, int] = dataclasses.field(default_factory=dict)
    variables: dict[str, Variable] = dataclasses.field(default_factory=dict)
    labels: list[str] = dataclasses.field(default_factory=list)
    values: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    chunks: dict[str, int] = dataclasses.field(default_factory=dict)
    """By dimension. One that is not listed is whole in every chunk."""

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

    def guarded_by(self, flag: str) -> list[str]:
        """The variables that are complete where a flag is true: `done` for those with replicates, else `solved`."""
        names = (name for name in self.variables if name not in (*self.labels, "done", "solved"))
        return [name for name in names if ("replicate" in self.variables[name].dimensions) == (flag == "done")]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dimension] for dimension in self.variables[name].dimensions)

    def blank(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        dtype = self.variables[name].dtype
        return np.full(shape, np.nan if dtype == "float64" else 0, dtype)

    def bytes(self) -> int:
        return sum(8 * math.prod(self.shape(name)) for name in self.variables)
