"""Carrying the results of a store over into a larger layout."""

from typing import Any, NamedTuple

import numpy as np

from jaxcache.results.arrays import Region, StoredArray, attributes_of, chunks_of, new_array
from jaxcache.results.contents import FLAGS, Contents
from jaxcache.results.damage import Inspection
from jaxcache.results.layout import Layout


class Origin(NamedTuple):
    """Where the entries along a dimension of a layout lie in a store: -1 for those that are new.

    `dimension` is the store's name for it, or None if the store has just one value and no such dimension.
    """

    dimension: str | None
    entries: np.ndarray

    @property
    def only_appends(self) -> bool:
        held = np.count_nonzero(self.entries >= 0)
        return np.array_equal(self.entries[:held], np.arange(held))


def appended(dimension: str | None, held: int, size: int) -> Origin:
    entries = np.arange(size)
    return Origin(dimension, np.where(entries < held, entries, -1))


class Growth:
    """The arrays of a layout, with all that a store holds. Nothing that the store's root describes is changed.

    `origins` may leave out the dimensions that only get longer, or stay as they are.
    """

    def __init__(self, held: Contents, state: Inspection, layout: Layout, origins: dict[str, Origin]) -> None:
        self._held, self._state, self._layout = held, state, layout
        longer = {name: appended(name, held.sizes.get(name, 0), size) for name, size in layout.sizes.items()}
        self._origins = longer | origins

    def _in_place(self, name: str) -> bool:
        """Whether an array's chunks serve as they are."""
        array, layout = self._held.arrays.get(name), self._layout
        dimensions = layout.variables[name].dimensions
        if array is None or not self._state.keeps_blank_chunks or array.dimensions != dimensions:
            return False
        if name in layout.labels:
            if name in self._state.lost_labels or array.shape != layout.shape(name):
                return False
            return np.array_equal(array.values[...].astype(layout.values[name].dtype), layout.values[name])
        origins = {dimension: self._origins[dimension] for dimension in dimensions}
        unmoved = all(origin.dimension == dimension and origin.only_appends for dimension, origin in origins.items())
        return unmoved and array.chunks == chunks_of(layout, name)

    def arrays(self, names: list[str]) -> tuple[dict[str, StoredArray], list[str]]:
        """Each array, and the names of those that have to be written."""
        arrays, anew = {}, []
        for name in names:
            old = self._held.arrays.get(name)
            if old and self._in_place(name):
                grown = {"shape": list(self._layout.shape(name)), "attributes": attributes_of(self._layout, name)}
                arrays[name] = StoredArray(old.view, name, old.metadata | grown)
            else:
                arrays[name] = new_array(self._held.view, self._layout, name, old)
                anew.append(name)
        return arrays, anew

    def _carried(self, name: str, region: Region) -> np.ndarray:
        """A region of the layout's variable, with what the store has of it."""
        dimensions = self._layout.variables[name].dimensions
        origins = [self._origins[dimension] for dimension in dimensions]
        entries = [origin.entries[span] for origin, span in zip(origins, region, strict=True)]
        block = self._layout.blank(name, tuple(map(len, entries)))
        places = [np.flatnonzero(own >= 0) for own in entries]
        if not all(map(len, places)) or not (name in FLAGS or name in self._held.arrays):
            return block
        wanted = {origin.dimension: own[own >= 0] for origin, own in zip(origins, entries, strict=True)}
        order = self._held.swept if name == "solved" else self._held.arrays[name].dimensions
        index = tuple(wanted[dimension] for dimension in order)
        found: Any
        if name in FLAGS:
            found = self._state.flags[name][np.ix_(*index)]
        else:
            found = self._held.arrays[name].values.oindex[index or ...]
        found = np.transpose(found, [order.index(dimension) for dimension in wanted if dimension is not None])
        block[np.ix_(*places)] = found.reshape([len(wanted[o.dimension]) if o.dimension else 1 for o in origins])
        return block

    def copy(self, array: StoredArray) -> None:
        """Write the chunks of an array that have complete entries."""
        flag = "done" if "replicate" in array.dimensions else "solved"
        depth = len(self._layout.variables[flag].dimensions)
        for _, region in array.pieces():
            complete = self._carried(flag, region[:depth])
            if complete.any():
                block = self._carried(array.name, region)
                block[~complete] = self._layout.blank(array.name, ())
                array.write(region, block)
