"""Choosing among the dimensions and entries of results, without reading their values."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxcache.errors import InputError, suggest

_UNSWEPT = ("policy", "replicate", "time", "item", "node", "node_class", "parameter", "optimum", "delay", "percentile")
_LONGEST = 60
_SLAB_VALUES = 2**20


def word(value: Any) -> str:
    """A value of a key, as a scenario would write it, and cut short in the middle if it is long."""
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    text = str(value).lower() if isinstance(value, bool) else f"{value:g}" if isinstance(value, float) else str(value)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST // 2 - 1]}…{text[-_LONGEST // 2 :]}"


def long_name(data: xr.Dataset | xr.DataArray, name: str) -> str:
    return str(data[name].attrs.get("long_name", name))


def is_swept(data: xr.Dataset | xr.DataArray, name: str) -> bool:
    """Whether a coordinate comes from the sweep. A policy's key may be called `delay`, but then its long name tells."""
    return name not in _UNSWEPT or "." in long_name(data, name)


def swept(data: xr.Dataset | xr.DataArray) -> list[str]:
    """The swept dimensions that have several entries."""
    return [str(name) for name, size in data.sizes.items() if size > 1 and is_swept(data, str(name))]


def sampled(results: xr.Dataset) -> list[str]:
    """The keys of `[sample]`, in the order of its design."""
    return str(results.attrs.get("sampled", "")).split() if "point" in results.dims else []


def find(data: xr.Dataset, key: str) -> str:
    """The coordinate for a short name, like `tau`, or a full key, like `utility.tau`."""
    names = [str(name) for name, values in data.coords.items() if values.ndim == 1 and name != "replicate"]
    known = {long_name(data, name): name for name in names if is_swept(data, name)} | {name: name for name in names}
    if key not in known:
        mend = suggest(key, names) if names else "sweep that key in the scenario"
        raise InputError(f"these results have no dimension {key!r}; {mend}")
    return known[key]


def _matches(values: np.ndarray, wanted: Any) -> np.ndarray:
    if values.dtype.kind not in "iuf" or isinstance(wanted, bool):
        return np.array([value == wanted or word(value) == word(wanted) for value in values.tolist()])
    try:
        if isinstance(wanted, str) and ".." in wanted:
            low, high = map(float, wanted.split(".."))
            return (low <= values) & (values <= high)
        if np.any(exact := values == float(wanted)) or values.dtype.kind != "f":
            return exact
        return np.isclose(values, float(wanted), rtol=1e-5, atol=0)  # as many digits as a label has
    except (TypeError, ValueError):
        return np.zeros(len(values), bool)


def _places(values: np.ndarray, key: str, wanted: Any) -> list[int]:
    found = np.flatnonzero(_matches(values, wanted)).tolist()
    if not found:
        known = list(dict.fromkeys(values.tolist()))
        listed = ", ".join(map(word, known if len(known) <= 12 else [*known[:6], "...", *known[-3:]]))
        raise InputError(f"there is no {key} = {word(wanted)} to select; use one of: {listed}")
    return [place for place in found if values[place] == wanted] or found


def select(data: xr.Dataset, choices: Mapping[str, Any]) -> xr.Dataset:
    """For each key, the entries with a value, one of several, or one in a range like "1..5". No dimension goes."""
    for key, given in choices.items():
        coordinate = data[find(data, key)]
        several = isinstance(given, list | tuple | range | np.ndarray) and len(given)
        places = [
            place for wanted in (given if several else [given]) for place in _places(coordinate.values, key, wanted)
        ]
        data = data.isel({coordinate.dims[0]: list(dict.fromkeys(places))})
    return data


def slabs(results: xr.Dataset, measure: str, dimensions: Sequence[str]) -> Iterator[xr.Dataset]:
    """The results in pieces, cut along these dimensions in turn, each with a few megabytes of the measure.

    They lack the keys of a list of points, which would be read and compared at every step of arithmetic.
    """
    results = results.reset_coords(drop=True)
    size = math.prod(results[measure].shape)
    if size <= _SLAB_VALUES or not dimensions:
        yield results
        return
    length = results.sizes[dimensions[0]]
    step = max(length * _SLAB_VALUES // size, 1)
    for start in range(0, length, step):
        yield from slabs(results.isel({dimensions[0]: slice(start, start + step)}), measure, dimensions[1:])
