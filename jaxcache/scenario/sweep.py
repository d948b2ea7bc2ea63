"""The points of a sweep: a grid over keys, a list of points, or both."""

import itertools
import json
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcache.errors import InputError
from jaxcache.scenario import keys, limits
from jaxcache.scenario.describe import describe

_RANGE = {"from", "to", "steps", "log"}
_FIXED = ("replicates", "precision", "max_replicates", "record", "record_times", "sweep")

Settings = dict[keys.Path, Any]


class Axis(NamedTuple):
    """A dimension of the results, and the keys that each of its entries sets."""

    name: str
    settings: list[Settings]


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


def _labels(values: list[Any]) -> np.ndarray:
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


class Sweep:
    def __init__(self, table: Any, reserved: Collection[str]) -> None:
        table = {"points": table} if isinstance(table, list) else table
        if not isinstance(table, dict):
            raise InputError('sweep must be a table, with entries like "utility.tau" = [1, 10]')
        grid = flatten(table)
        listed = grid.pop(("points",), None)
        if listed is not None and not (
            listed and isinstance(listed, list) and all(isinstance(p, dict) for p in listed)
        ):
            raise InputError('sweep.points must be a list of tables, like [{"network.nodes" = 20}, ...]')
        points = [flatten(point) for point in listed or []]
        in_points = list(dict.fromkeys(path for point in points for path in point))
        for path in [*grid, *in_points]:
            if path[0] in _FIXED or path == ("policies",):
                raise InputError(f"sweep: {keys.join(path)} shapes the results and cannot be swept; set it once")
            if path in grid and path in in_points:
                raise InputError(f"sweep: {keys.join(path)} is in the grid and in the points; remove it from one")
        names = _names([*grid, *in_points], reserved)
        self.axes = [Axis("point", points)] if points else []
        self.coordinates: dict[str, tuple[str, np.ndarray, str]] = {}  # by name: dimension, labels and key
        if points:
            self.coordinates["point"] = "point", np.arange(len(points)), "point of the sweep"
        for path in in_points:
            labels = _labels([point.get(path, "") for point in points])
            self.coordinates[names[path]] = "point", labels, keys.join(path)
        for path, given in grid.items():
            values = _values(keys.join(path), given)
            labels = _labels(values)
            if len(set(labels.tolist())) < len(labels):
                raise InputError(f"sweep: {keys.join(path)} lists a value twice; remove one")
            self.axes.append(Axis(names[path], [{path: value} for value in values]))
            self.coordinates[names[path]] = names[path], labels, keys.join(path)
        limits.check("points in the sweep", math.prod(self.shape))

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.settings) for axis in self.axes)

    def __iter__(self) -> Iterator[Settings]:
        """What each point sets, in the order of a flattened array. Whole tables come before keys within them."""
        for parts in itertools.product(*(axis.settings for axis in self.axes)):
            yield dict(sorted((entry for part in parts for entry in part.items()), key=lambda entry: len(entry[0])))
