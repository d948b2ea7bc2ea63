"""Finding the points of a store among those of a scenario, which may have more."""

import collections
from typing import Any

import numpy as np

from jaxcache.results.growth import Origin, appended
from jaxcache.scenario import keys
from jaxcache.scenario.describe import describe
from jaxcache.scenario.sweep import Sweep
from jaxcache.study.outline import Outline, text_of


class Mismatch(Exception):
    """A store holds what is no part of a scenario. The message completes "the store holds"."""


def _shown(value: Any) -> str:
    text = "not set" if value is None else str(value)
    return text if len(text) < 60 else text[:56] + " ..."


def _changed(path: keys.Path, old: Any, new: Any) -> Mismatch:
    if str(old).startswith("code ") and str(new).startswith("code "):
        return Mismatch(f"another scenario (the source of {keys.join(path)} differs, and format 1 knows no more of it)")
    return Mismatch(f"another scenario ({keys.join(path)} was {_shown(old)} and is {_shown(new)})")


def places_among(held: list[str], wanted: list[str], what: str) -> np.ndarray:
    """For each of the `wanted`, its place among the `held`, or -1. Equal ones pair off in their order."""
    places: dict[str, collections.deque[int]] = collections.defaultdict(collections.deque)
    for place, text in enumerate(held):
        places[text].append(place)
    entries = np.array([places[text].popleft() if places.get(text) else -1 for text in wanted], np.int64)
    for text in (text for text, left in places.items() if left):
        raise Mismatch(f"{what} {_shown(text)}, which this scenario leaves out (a store only grows)")
    return entries


def _texts(path: keys.Path, given: Any) -> list[str]:
    """The values of a swept key, from its list or its range."""
    if not isinstance(given, list):
        given = describe(Sweep({"sweep": {keys.join(path): given}}).axes[0].columns[path])
    return list(map(text_of, given))


def _along_grid(held: Outline, wanted: Outline, path: keys.Path, size: int, is_new: bool) -> np.ndarray:
    what = f"{keys.join(path)} ="
    if path in held.grid:
        if held.grid[path] == wanted.grid[path]:
            return np.arange(size)
        return places_among(_texts(path, held.grid[path]), _texts(path, wanted.grid[path]), what)
    if is_new:
        return np.zeros(size, int)
    if path not in held.fixed:
        raise _changed(path, "not swept", "now")
    return places_among([text_of(held.fixed[path])], _texts(path, wanted.grid[path]), what)


def _along_point(held: Outline, wanted: Outline) -> np.ndarray | None:
    for name, old, new in (("sample", held.sample, wanted.sample), ("sweep.points", held.listed, wanted.listed)):
        if bool(old) != bool(new):
            raise _changed((name,), *("set" if table else None for table in (old, new)))
    if wanted.listed:
        before, now = ([text_of(_by_name(point)) for point in outline.listed] for outline in (held, wanted))
        return places_among(before, now, "the point")
    if not wanted.sample:
        return None
    old_ranges, new_ranges = dict(held.sample), dict(wanted.sample)
    old_count, new_count = old_ranges.pop(("points",)), new_ranges.pop(("points",))
    for path in old_ranges | new_ranges:
        if old_ranges.get(path) != new_ranges.get(path):
            raise _changed(("sample", *path), old_ranges.get(path), new_ranges.get(path))
    if list(old_ranges) != list(new_ranges):
        raise Mismatch("another scenario (the keys of its sample are in another order, which draws other points)")
    if old_count > new_count:
        raise Mismatch(f"{old_count:,} points of the sample, and this scenario has fewer (a store only grows)")
    return appended("point", old_count, new_count).entries


def _by_name(settings: dict[keys.Path, Any]) -> dict[str, Any]:
    return {keys.join(path): value for path, value in settings.items()}


def match(
    held: Outline, wanted: Outline, sweep: Sweep, names: dict[str, str], policies: list[str]
) -> dict[str, Origin]:
    """The origin of each swept dimension. `names` has the store's dimension for each key, and `policies` its own."""

    def of_another_policy(path: keys.Path) -> bool:
        return path[0] == "policies" and path[1] not in policies

    for path in held.grid.keys() - wanted.grid.keys():
        raise Mismatch(f"a sweep of {keys.join(path)}, which this scenario leaves out (a store only grows)")
    replaced = [*wanted.grid, *wanted.sample]
    for path in held.fixed | wanted.fixed:
        counts = not of_another_policy(path) and not any(path[: len(above)] == above for above in replaced)
        if counts and held.fixed.get(path) != wanted.fixed.get(path):
            raise _changed(path, held.fixed.get(path), wanted.fixed.get(path))
    by_point = _along_point(held, wanted)
    origins = {} if by_point is None else {"point": Origin("point", by_point)}
    for axis in sweep.axes[len(origins) :]:
        (path,) = axis.columns
        entries = _along_grid(held, wanted, path, axis.size, of_another_policy(path))
        origins[axis.name] = Origin(names.get(keys.join(path)), entries)
    return origins
