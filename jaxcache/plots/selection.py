"""Choosing among the dimensions and entries of results."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxcache.errors import InputError, suggest
from jaxcache.plots import labels

UNSWEPT = ("policy", "replicate", "time", "item", "node", "node_class", "parameter", "optimum")


def swept(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The swept dimensions that have several entries."""
    return [str(name) for name, size in data.sizes.items() if name not in UNSWEPT and size > 1]


def numeric(data: xr.Dataset, dimension: str) -> bool:
    return dimension != "point" and data[dimension].dtype.kind in "iuf"


def find(data: xr.Dataset, key: str) -> str:
    """The coordinate for a short name, like `tau`, or a full key, like `utility.tau`."""
    names = [str(name) for name, values in data.coords.items() if values.ndim == 1 and name != "replicate"]
    known = {labels.name(data, name): name for name in names if name not in UNSWEPT} | {name: name for name in names}
    if key not in known:
        mend = suggest(key, names) if names else "sweep that key in the scenario"
        raise InputError(f"this figure has no dimension {key!r}; {mend}")
    return known[key]


def _matches(values: np.ndarray, wanted: Any) -> np.ndarray:
    if values.dtype.kind in "iuf" and not isinstance(wanted, bool):
        try:
            return np.isclose(values, float(wanted), rtol=1e-5, atol=0)  # as many digits as a label has
        except (TypeError, ValueError):
            return np.zeros(len(values), bool)
    return np.array([value == wanted or labels.word(value) == labels.word(wanted) for value in values.tolist()])


def select(data: xr.Dataset, choices: Mapping[str, Any]) -> xr.Dataset:
    """The entries with the given value, or one of the given values, of each key. No dimension is dropped."""
    for key, given in choices.items():
        coordinate, places = data[find(data, key)], list[int]()
        for wanted in given if isinstance(given, list | tuple | range | np.ndarray) and len(given) else [given]:
            found = np.flatnonzero(_matches(coordinate.values, wanted)).tolist()
            exact = [place for place in found if str(coordinate.values[place]) == str(wanted)]
            if not found:
                known = list(dict.fromkeys(map(labels.word, coordinate.values)))
                listed = ", ".join(known if len(known) <= 12 else [*known[:6], "...", *known[-3:]])
                raise InputError(f"there is no {key} = {labels.word(wanted)} to select; use one of: {listed}")
            places += exact or found
        data = data.isel({coordinate.dims[0]: list(dict.fromkeys(places))})
    return data


def as_axis(data: xr.Dataset, key: str) -> tuple[xr.Dataset, str]:
    """The dimension for a key. One of the keys of a list of points stands for the list, if it tells them apart."""
    name = find(data, key)
    if name in data.dims:
        return data, name
    if len(set(data[name].values.tolist())) < data[name].size:
        raise InputError(f"several points have the same {key}; select among them, or put 'point' on the axis")
    return data.swap_dims({data[name].dims[0]: name}), name


def thin(data: xr.Dataset, dimension: str, most: int, notes: list[str]) -> xr.Dataset:
    """At most so many entries: the first of things that are counted, and otherwise some evenly spread."""
    size = data.sizes[dimension]
    if size <= most:
        return data
    notes.append(f"Showing {most} of the {size} values of {dimension}; select others.")
    places = np.arange(most) if dimension in UNSWEPT else np.linspace(0, size - 1, most).round().astype(int)
    return data.isel({dimension: places})
