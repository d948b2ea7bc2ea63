"""The points of a sweep: a grid over keys, and perhaps a list of points or a sample, each held as columns."""

import json
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from jaxcache.errors import InputError
from jaxcache.scenario import keys, limits, sample
from jaxcache.scenario.describe import describe

_RANGE = {"from", "to", "steps", "log"}
_FIXED = ("replicates", "precision", "max_replicates", "record", "record_times", "delays", "sweep", "sample")

Settings = dict[keys.Path, Any]
UNSET = ...  # in a list of points, the value of a key that this point leaves as it is


class Axis(NamedTuple):
    """A dimension of the results. `columns` has, for each key that it sets, the value at each of its entries."""

    name: str
    size: int
    columns: dict[keys.Path, Any]


def _is_range(value: Any) -> bool:
    return isinstance(value, dict) and bool(value.keys() & _RANGE)


def flatten(table: dict[str, Any], above: keys.Path = ()) -> Settings:
    """A table's entries by path, whether it writes `"utility.tau"` or `utility.tau`."""
    flat: Settings = {}
    for key, value in table.items():
        path = (*above, *keys.split(key))
        nested = isinstance(value, dict) and value and not _is_range(value) and "kind" not in value
        flat |= flatten(value, path) if nested or _sweeps_kind(value) else {path: value}
    return flat


def _sweeps_kind(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("kind"), list)


def _values(key: str, given: Any) -> list[Any]:
    if isinstance(given, list) and given:
        return given
    numbers = _is_range(given) and all(type(given.get(name)) in (int, float) for name in ("from", "to"))
    if not numbers or given.keys() - _RANGE or type(given.get("steps")) is not int or given["steps"] < 1:
        raise InputError(f"sweep: {key} is {given!r}; give a list, or a range like {{from = 1, to = 10, steps = 4}}")
    limits.check("points in the sweep", given["steps"])
    ends = given["from"], given["to"]
    if not all(math.isfinite(end) and (end > 0 or not given.get("log")) for end in ends):
        raise InputError(f"sweep: the range of {key} needs finite ends, and positive ones with log = true")
    spaced = (np.geomspace if given.get("log") else np.linspace)(*ends, given["steps"])
    values = [float(f"{value:.12g}") for value in spaced]  # so that 0.3 can be selected as 0.3
    return [int(value) for value in values] if all(value.is_integer() for value in values) else values


def _labels(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return values
    values = ["" if value is UNSET else value for value in values]
    if all(type(value) is bool for value in values) or all(type(value) in (int, float) for value in values):
        return np.array(values)
    return np.array([value if isinstance(value, str) else json.dumps(describe(value)) for value in values], object)


def _names(paths: list[keys.Path], reserved: Collection[str]) -> dict[keys.Path, str]:
    """The shortest ending of each path that no other shares."""

    def name(path: keys.Path) -> str:
        for length in range(1, len(path) + 1):
            ending = path[-length:]
            shared = any(other != path and other[-length:] == ending for other in paths)
            if not (shared or ending[0].isdigit() or ".".join(ending) in reserved):
                break
        return ".".join(ending).replace("/", "_")

    return {path: name(path) for path in paths}


def _listed(points: Any) -> dict[keys.Path, list[Any]]:
    """The columns of a list of points."""
    if not (points and isinstance(points, list) and all(isinstance(point, dict) for point in points)):
        raise InputError('sweep.points must be a list of tables, like [{"network.nodes" = 20}, ...]')
    flat = [flatten(point) for point in points]
    paths = dict.fromkeys(path for point in flat for path in point)
    return {path: [point.get(path, UNSET) for point in flat] for path in paths}


class Sweep:
    """Points are numbered in the order of a flattened array.

    `coordinates` has the dimension, the labels and the key of each name, and `sampled` the names of `[sample]`'s keys.
    """

    def __init__(self, data: dict[str, Any]) -> None:
        table = data.get("sweep", {})
        table = {"points": table} if isinstance(table, list) else table
        if not isinstance(table, dict):
            raise InputError('sweep must be a table, with entries like "utility.tau" = [1, 10]')
        grid = flatten(table)
        count, by_point = _along_point(grid.pop(("points",), None), data)
        for path in [*grid, *by_point]:
            if path[0] in _FIXED or path == ("policies",):
                raise InputError(f"sweep: {keys.join(path)} shapes the results and cannot be swept; set it once")
            if path in grid and path in by_point:
                raise InputError(f"sweep: {keys.join(path)} is in the grid and in the points; remove it from one")
        self._is_sample = "sample" in data
        self._labels = {path: _labels(values) for path, values in by_point.items()}
        self._grid = list(grid)
        self.axes = [Axis("point", count, by_point)] if count else []
        for path, given in grid.items():
            values = _values(keys.join(path), given)
            self._labels[path] = _labels(values)
            if len(set(self._labels[path].tolist())) < len(values):
                raise InputError(f"sweep: {keys.join(path)} lists a value twice; remove one")
            self.axes.append(Axis("", len(values), {path: values}))
        limits.check("points in the sweep", self.size)
        self.name_dimensions(())

    def name_dimensions(self, reserved: Collection[str]) -> None:
        """Name each key by the shortest ending that is neither another's nor `reserved`."""
        names = _names(list(self._labels), reserved)
        self.coordinates: dict[str, tuple[str, np.ndarray, str]] = {}
        along_point = self.axes[: len(self.axes) - len(self._grid)]
        for axis in along_point:
            self.coordinates["point"] = "point", np.arange(axis.size), "point of the sweep"
        for path, labels in self._labels.items():
            self.coordinates[names[path]] = names[path] if path in self._grid else "point", labels, keys.join(path)
        self.sampled = [names[path] for path in self._labels if self._is_sample and path not in self._grid]
        grid = zip(self.axes[len(along_point) :], self._grid, strict=True)
        self.axes = [*along_point, *(axis._replace(name=names[path]) for axis, path in grid)]

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def entries(self, points: Any) -> tuple[Any, ...]:
        """For each axis, the entry of each point."""
        return np.unravel_index(points, self.shape) if self.axes else ()

    def points_in(self, region: tuple[slice, ...]) -> np.ndarray:
        """The numbers of the points of a region, in its shape."""
        ranges = [np.arange(size)[span] for size, span in zip(self.shape, region, strict=True)]
        return np.asarray(np.ravel_multi_index(np.ix_(*ranges), self.shape) if ranges else 0)

    def settings(self, point: int) -> Settings:
        """What a point sets. Whole tables come before keys within them."""
        values = {
            path: column[entry].item() if isinstance(column, np.ndarray) else column[entry]
            for axis, entry in zip(self.axes, self.entries(point), strict=True)
            for path, column in axis.columns.items()
        }
        return {path: values[path] for path in sorted(values, key=len) if values[path] is not UNSET}


def _along_point(listed: Any, data: dict[str, Any]) -> tuple[int, dict[keys.Path, Any]]:
    """The size and the columns of the dimension `point`, from a list of points or a sample."""
    if "sample" not in data:
        columns = {} if listed is None else _listed(listed)
        return len(listed or ()), columns
    if listed is not None:
        raise InputError("[sample] and sweep.points both make the dimension `point`; remove one")
    if not isinstance(data["sample"], dict):
        raise InputError(
            'sample must be a table, with points = 1000 and ranges like "utility.tau" = {from = 1, to = 10}'
        )
    table = flatten(data["sample"])
    drawn = sample.draw(table, data.get("seed", 0))
    return table["points",], drawn
