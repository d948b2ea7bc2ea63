"""The Zarr store of a study: laying it out, writing its chunks, and opening it again.

A run may die at any point. Nothing counts until the root describes it, and the root is replaced in one step. Within
what it describes, a chunk counts once its flag is set, which happens after its data is on disk.
"""

import contextlib
import itertools
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.results.arrays import CHUNK_KEY, Region, StoredArray, View, new_array, regions
from jaxcache.results.claim import Claim
from jaxcache.results.contents import FLAGS, ROOT, Contents, read_contents, root_of
from jaxcache.results.damage import Inspection, leftovers, stale_metadata
from jaxcache.results.files import Files, Location, files_at
from jaxcache.results.growth import Growth, Origin
from jaxcache.results.layout import Layout

__all__ = ["Location", "Store", "Writer", "load"]
_LOADED_BYTES = 2**28
_WRITERS = 8  # variables that are written at once, so that their waits for the disk overlap


def _side_by_side(work: Callable[[Any], None], items: Iterable[Any]) -> None:
    with ThreadPoolExecutor(_WRITERS) as pool:
        list(pool.map(work, items))


class Writer:
    """Writes the chunks of a store that is laid out. If it is `shared`, it can be sent to workers."""

    def __init__(self, arrays: dict[str, StoredArray], claim: Claim, shared: bool) -> None:
        self._arrays, self._claim, self.shared = arrays, claim, shared

    def write(self, flag: str, region: Region, values: dict[str, np.ndarray], missing: np.ndarray) -> None:
        """Write the `missing` entries of a region of whole chunks, and then set their `flag`.

        Variables that the store does not have are left out.
        """
        contents = values | {flag: np.ones_like(missing)}

        def write_chunk(piece: tuple[str, Region]) -> None:
            name, part = piece
            spans = zip(region, part, strict=True)
            place = tuple(slice(span.start + own.start, span.start + own.stop) for span, own in spans)
            value, known = np.array(contents[name][part]), ~missing[part]
            if known.any():
                value[known] = self._arrays[name].values[place][known]
            self._arrays[name].write(place, value)

        self._claim.confirm()
        parts = [part for part in regions(missing.shape, self._arrays[flag].chunks) if missing[part].any()]
        _side_by_side(write_chunk, itertools.product(values.keys() & self._arrays.keys(), parts))
        _side_by_side(write_chunk, itertools.product([flag], parts))


class Store:
    """A folder, an fsspec URL, a zip archive to read, or, with no location, memory.

    `held` is what it holds, if it is laid out.
    """

    def __init__(self, location: Location | None) -> None:
        self.name = "memory" if location is None else os.fspath(location)
        try:
            self._files = Files() if location is None else files_at(self.name)
            self.held = read_contents(self._files, self.name)
        except OSError as error:
            raise InputError(f"{error}; check the address, and your right to use it") from None
        self._claim = Claim(self.name, self._files)
        self._state: Inspection | None = None

    @property
    def state(self) -> Inspection:
        """What is complete and what is damaged. Finding out reads every chunk."""
        assert self.held is not None
        self._state = self._state or Inspection(self.held)
        return self._state

    def needs_mending(self) -> bool:
        """Whether the store is damaged, or a change to its layout was cut short."""
        assert self.held is not None
        if self.state.report():
            return True
        if not (self._files.writable and self.held.attributes["format_version"] > 1):
            return False
        return bool(stale_metadata(self.held) or leftovers(self.held.arrays, self._files.listing()))

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Be the only run on the store, which must still be laid out as it was when it was opened."""
        with self._claim.held():
            now = read_contents(self._files, self.name)
            if (now and now.root) != (self.held and self.held.root):
                raise self._claim.contested()
            yield

    def lay_out(self, layout: Layout, origins: dict[str, Origin], omitted: Collection[str] = ()) -> Writer:
        """Create, mend or grow the store. One with more replicates keeps them, and the layout then has them too."""
        names = [name for name in layout.variables if name not in omitted]
        if self.held is None:
            self._files.write(ROOT, root_of(layout.attributes, None))
            arrays, anew, growth = (
                {name: new_array(View(self._files), layout, name, None) for name in names},
                names,
                None,
            )
        else:
            if self.held.sizes.get("replicate", 0) > layout.sizes.get("replicate", 0):
                layout.label("replicate", np.arange(self.held.sizes["replicate"]))
            growth = Growth(self.held, self.state, layout, origins)
            arrays, anew = growth.arrays(names)
            self._forget_damage(arrays.keys() - anew)
        self._clear_room(anew)

        def fill(name: str) -> None:
            if name in layout.labels:
                arrays[name].values[...] = layout.values[name]
            elif growth:
                growth.copy(arrays[name])

        _side_by_side(fill, anew)
        return self._commit(root_of(layout.attributes, arrays))

    def _forget_damage(self, kept: Collection[str]) -> None:
        """In the flags that stay in place, clear what is lost. Only then remove the chunks that are unusable."""
        assert self.held is not None
        for found in self.state.damage:
            flag = self.held.flag_of(found.array.name)
            if flag is not None and flag in kept:
                region = found.region[: self.state.flags[flag].ndim]
                self.held.arrays[flag].values[region] = False
        self._files.remove(key for key in self.state.unusable if key.partition("/")[0] in set(kept) - set(FLAGS))

    def _clear_room(self, names: Collection[str]) -> None:
        """Remove what an earlier attempt has left in the folders of some arrays."""
        keys = [key for key in self._files.listing() if CHUNK_KEY.fullmatch(key) and key.partition("/")[0] in names]
        held = self.held.arrays if self.held else {}
        self._files.remove([key for key in keys if key.partition("/")[0] not in held] + leftovers(held, iter(keys)))

    def _commit(self, root: bytes) -> Writer:
        self._claim.confirm()
        if self._files.read(ROOT) != root:
            self._files.write(ROOT, root)
        self.held, self._state = Contents(self._files, root), None
        _side_by_side(lambda file: self._files.write(*file), stale_metadata(self.held).items())
        self._files.remove(leftovers(self.held.arrays, self._files.listing()))
        return Writer(self.held.arrays, self._claim, self._files.shared)

    def read(self, name: str) -> np.ndarray:
        assert self.held is not None
        if self._state and name in self._state.flags:
            return self._state.flags[name]
        if name not in self.held.arrays:
            raise InputError(f"{self.name} was begun before results had {name}, and lacks it; choose another path")
        return np.asarray(self.held.arrays[name].values[...])

    def dataset(self) -> xr.Dataset:
        assert self.held is not None
        view: Any = self.held.view.with_read_only(True)
        dataset = xr.open_zarr(view, chunks=None, consolidated=True, zarr_format=3)
        texts = {name: label.astype(object) for name, label in dataset.coords.items() if label.dtype.kind == "T"}
        dataset = dataset.assign_coords(texts)  # NetCDF, among others, cannot take NumPy's new strings
        for flag in dataset.keys() & FLAGS if self._state else ():
            dataset[flag] = dataset[flag].copy(data=self.read(str(flag)))
        return dataset.load() if type(self._files) is Files or dataset.nbytes < _LOADED_BYTES else dataset

    def checked_dataset(self) -> xr.Dataset:
        if self.held is None:
            there = self._files.read(ROOT) is not None
            raise InputError(
                f"{self.name} holds no results yet; run the study again" if there else f"there is no {self.name}"
            )
        if report := self.state.report():
            message = f"{self.name} is damaged: {report}. Running its scenario again mends just that"
            if self.state.lost_labels:
                raise InputError(message)
            warnings.warn(message, JaxcacheWarning, stacklevel=3)
        return self.dataset()


def load(location: Location) -> xr.Dataset:
    """The results in a store, as `xarray.open_zarr` gives them, after a check of its format and of every chunk.

    A warning names what is damaged, and those results count as unfinished.
    """
    return Store(location).checked_dataset()
