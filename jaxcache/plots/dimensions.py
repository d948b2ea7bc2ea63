"""Fitting the dimensions of results to a figure."""

import numpy as np
import xarray as xr

from jaxcache.errors import InputError
from jaxcache.results import selection


def numeric(data: xr.Dataset, dimension: str) -> bool:
    """Whether its entries have places on a scale, and are not just numbered."""
    return dimension not in ("point", "node_class") and data[dimension].dtype.kind in "iuf"


def as_axis(data: xr.Dataset, key: str) -> tuple[xr.Dataset, str]:
    """The dimension for a key. One of the keys of a list of points stands for the list, if it tells them apart."""
    name = selection.find(data, key)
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
    notes.append(f"Showing {most:,} of the {size:,} values of {dimension}; select others.")
    spread = selection.is_swept(data, dimension) or dimension in ("delay", "percentile")
    return data.isel({dimension: np.linspace(0, size - 1, most).round().astype(int) if spread else np.arange(most)})
