"""The Zarr store of a study: claiming it, laying it out, writing its chunks, and opening it again.

Every step can be repeated, so a run may die at any point. The root is written first and says what the store is for;
its consolidated metadata is written last and says that the layout is whole; `done` is written after a chunk's data.
"""

import contextlib
import json
import os
import uuid
import warnings
from collections.abc import Iterator
from typing import Any

import filelock
import fsspec
import numpy as np
import xarray as xr
import zarr

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.results.layout import Layout

FORMAT_VERSION = 1
Location = str | os.PathLike[str]
_LOADED_BYTES = 2**28


class Store:
    """A folder, an fsspec URL, or, with no location, memory. It can be sent to workers."""

    def __init__(self, location: Location | None) -> None:
        self.name = "memory" if location is None else os.fspath(location)
        self._files: Any = None
        self._target: Any = zarr.storage.MemoryStore()
        self._arrays: dict[str, Any] = {}
        self._token, self._local = uuid.uuid4().hex, False
        if location is not None:
            try:
                self._files, path = fsspec.url_to_fs(self.name)
            except (ImportError, ValueError) as error:
                raise InputError(f"{self.name}: {error}; install the fsspec package for this kind of URL") from None
            self._local = "file" in self._files.protocol
            self._path = os.path.realpath(path) if self._local else path.rstrip("/")
            self._target = self._path if self._local else self.name

    @property
    def shared(self) -> bool:
        """Whether another process can write to it."""
        return self._files is not None and "memory" not in self._files.protocol

    def _root(self) -> dict[str, Any] | None:
        """The root's metadata, or None where there is nothing yet. Anything but a store of ours is refused."""
        if self._files is None or not self._files.exists(self._path):
            return None
        try:
            root = json.loads(self._files.cat_file(f"{self._path}/zarr.json"))
            ours, version = root["attributes"]["format"] == "jaxcache", int(root["attributes"]["format_version"])
        except (OSError, ValueError, KeyError, TypeError):
            if self._files.isdir(self._path) and all(map(_is_scrap, self._files.ls(self._path, detail=False))):
                return None
            ours = False
        if not ours:
            raise InputError(f"{self.name} is not a jaxcache store, and was left as it is; choose another path")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.name} has format {version}, and this jaxcache reads up to {FORMAT_VERSION}; upgrade it"
            )
        return root

    def check(self, layout: Layout) -> None:
        """Refuse a store that holds anything but this study."""
        if (root := self._root()) is None:
            return
        held = root["attributes"]
        if held.get("command") != layout.attributes["command"]:
            why = f"the results of `{held.get('command')}`"
        elif conflict := layout.conflict(held):
            why = conflict
        else:
            return
        raise InputError(f"{self.name} holds {why}, and was left as it is; choose another path, or delete it")

    @contextlib.contextmanager
    def claimed(self, layout: Layout) -> Iterator[None]:
        """Be the only run on the store.

        A lock turns a second run away. Where there can be none, as at a URL, the later run takes over: each write
        first looks at who owns the store, which also stops the workers that a killed run leaves behind.
        """
        self.check(layout)
        with contextlib.ExitStack() as stack:
            if self._local:
                self._lock(stack)
            if self._files is not None:
                self._files.pipe_file(f"{self._path}.owner", self._token.encode())
                stack.callback(self._disown)
                self.check(layout)
            yield

    def _lock(self, stack: contextlib.ExitStack) -> None:
        try:
            os.makedirs(os.path.dirname(self._path), exist_ok=True)
            stack.enter_context(filelock.FileLock(f"{self._path}.lock", timeout=0))
        except filelock.Timeout:
            raise InputError(f"another run is writing {self.name}; wait for it, or choose another path") from None
        except NotImplementedError:  # a file system without locks
            return
        except OSError as error:
            raise InputError(f"cannot write {self.name}: {error.strerror}; choose another path") from None
        stack.callback(self._remove, f"{self._path}.lock")

    def _remove(self, path: str) -> None:
        with contextlib.suppress(OSError):
            self._files.rm_file(path)

    def _owned(self) -> bool:
        try:
            return self._files is None or self._files.cat_file(f"{self._path}.owner") == self._token.encode()
        except FileNotFoundError:
            return False

    def _disown(self) -> None:
        if self._owned():
            self._remove(f"{self._path}.owner")

    def laid_out(self) -> dict[str, Any] | None:
        """The metadata of each array as of the last whole layout, if there has been one."""
        return ((self._root() or {}).get("consolidated_metadata") or {}).get("metadata")

    def lay_out(self, layout: Layout) -> None:
        """Create the store, or lengthen it. One that has more replicates keeps them; `layout` takes on its chunks."""
        root, arrays = self._root(), self.laid_out()
        if root and root["attributes"]["versions"]["jaxcache"] != layout.attributes["versions"]["jaxcache"]:
            warnings.warn(f"{self.name} was begun by another version of jaxcache", JaxcacheWarning, stacklevel=2)
        fresh = not self._arrays and not arrays
        if fresh:
            group = self._group() if root else zarr.create_group(self._target, attributes=layout.attributes)
            self._arrays = {name: _create(group, layout, name) for name in layout.variables}
        elif not self._arrays:
            self._arrays = {name: self._group()[name] for name in layout.variables}
        if not fresh:
            layout.chunks = dict(zip(layout.swept, self._arrays["solved"].chunks, strict=True))
        if "done" in layout.variables and not fresh:
            self._lengthen(layout)
        if not arrays or any(arrays[name]["shape"] != list(array.shape) for name, array in self._arrays.items()):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray warns when it is missing
                zarr.consolidate_metadata(self._target)

    def _group(self) -> Any:
        return zarr.open_group(self._target, mode="r+", use_consolidated=False)

    def _lengthen(self, layout: Layout) -> None:
        axes = {n: v.dimensions.index("replicate") for n, v in layout.variables.items() if "replicate" in v.dimensions}
        count = max(layout.sizes["replicate"], *(self._arrays[name].shape[axis] for name, axis in axes.items()))
        layout.label("replicate", np.arange(count))
        layout.chunks = dict(zip(layout.variables["done"].dimensions, self._arrays["done"].chunks, strict=True))
        for name in axes:
            if self._arrays[name].shape != layout.shape(name):
                self._arrays[name].resize(layout.shape(name))
        if np.any(self._arrays["replicate"][:] != np.arange(count)):
            self._arrays["replicate"][:] = np.arange(count)

    def read(self, name: str) -> np.ndarray:
        return self._arrays[name][...]

    def write(self, flag: str, region: tuple[slice, ...], values: dict[str, np.ndarray], missing: np.ndarray) -> None:
        """Write the `missing` entries of a region of whole chunks, and then set their `flag`."""
        if not self._owned():
            raise InputError(
                f"this run no longer owns {self.name}: another has taken it over, or this worker cannot see it. "
                "Workers need a shared file system or a URL"
            )
        for name, value in values.items():
            if not missing.all():
                value[~missing] = self._arrays[name][region][~missing]
            self._arrays[name][region] = value
        self._arrays[flag][region] = True

    def dataset(self) -> xr.Dataset:
        if self._files is not None and not self.laid_out():
            there = self._files.exists(self._path)
            raise InputError(
                f"{self.name} holds no results yet; run the study again" if there else f"there is no {self.name}"
            )
        dataset = xr.open_zarr(self._target, chunks=None)
        texts = {name: label.astype(object) for name, label in dataset.coords.items() if label.dtype.kind == "T"}
        dataset = dataset.assign_coords(texts)  # NetCDF, among others, cannot take NumPy's new strings
        return dataset.load() if self._files is None or dataset.nbytes < _LOADED_BYTES else dataset


def _is_scrap(path: str) -> bool:
    """Whether a file is what a killed write of the root leaves behind."""
    return os.path.basename(path).startswith("zarr.") and path.endswith(".partial")


def _create(group: Any, layout: Layout, name: str) -> Any:
    variable, shape = layout.variables[name], layout.shape(name)
    known = name in layout.values
    chunks = tuple(layout.chunks.get(dim, size) for dim, size in zip(variable.dimensions, shape, strict=True))
    attributes = {"long_name": variable.long_name}
    if name not in layout.labels and (extra := [label for label in layout.labels if label not in layout.sizes]):
        attributes["coordinates"] = " ".join(extra)
    array = group.create_array(
        name,
        shape=shape,
        dtype=str if variable.dtype == "str" else variable.dtype,
        chunks=(2**16,) if name == "replicate" else "auto" if known else chunks,
        fill_value=np.nan if variable.dtype == "float64" else None,
        dimension_names=variable.dimensions,
        attributes=attributes,
        overwrite=True,
    )
    if known:
        array[...] = layout.values[name]
    return array


def load(location: Location) -> xr.Dataset:
    """The results in a store, as `xarray.open_zarr` gives them, after a check of its format."""
    return Store(location).dataset()
