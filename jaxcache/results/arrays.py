"""The Zarr arrays of a store, over its files."""

import asyncio
import functools
import itertools
import json
import os
import re
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numcodecs
import numpy as np
import zarr
import zarr.abc.store
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import StorePath

from jaxcache.results.files import Files
from jaxcache.results.layout import Layout

Region = tuple[slice, ...]
Metadata = dict[str, Any]

# Zarr has two ways to name chunks, `c/0/1` and `0/1`. So an array can be written anew beside the chunks that it has.
_OTHER_NAMING = {None: "default", "default": "v2", "v2": "default"}
CHUNK_KEY = re.compile(r"[^/]+/(c|\d+)(/\d+)*")
_LABELS_IN_A_CHUNK = 2**20
_COMPRESSOR, _CHECKSUM = numcodecs.Zstd(level=0), numcodecs.CRC32C(location="end")


def _spans(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def regions(shape: Sequence[int], steps: Sequence[int]) -> Iterator[Region]:
    """The blocks of `steps` that cover `shape`."""
    return itertools.product(*map(_spans, shape, steps))


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Threads that wait for a disk or a server. A forked process needs its own."""
    return ThreadPoolExecutor(32, "jaxcache-files")


async def _waiting(function: Callable[..., Any], *arguments: Any) -> Any:
    return await asyncio.get_running_loop().run_in_executor(_threads(os.getpid()), function, *arguments)


class View(zarr.abc.store.Store):
    """Files as Zarr sees them. `overlay` stands in for some of them, with None for one that is hidden."""

    supports_writes, supports_deletes, supports_listing = True, False, False

    def __init__(self, files: Files, *, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self.files = files
        self.overlay: dict[str, bytes | None] = {}

    def __eq__(self, other: object) -> bool:
        return self is other

    def with_read_only(self, read_only: bool = False) -> "View":
        view = View(self.files, read_only=read_only)
        view.overlay = dict(self.overlay)
        return view

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if byte_range is not None:
            raise NotImplementedError("a jaxcache store has no shards")
        content = self.overlay[key] if key in self.overlay else await _waiting(self.files.read, key)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await _waiting(self.files.write, key, value.to_bytes())

    async def exists(self, key: str) -> bool:
        return await _waiting(self.files.read, key) is not None

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def delete(self, key: str) -> None:
        raise NotImplementedError("every chunk that is written is kept")

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError("the root's metadata names every array")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.list()

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.list()


class StoredArray:
    """Blank chunks are written too, so that one which is missing is known to be lost."""

    def __init__(self, view: View, name: str, metadata: Metadata) -> None:
        self.view, self.name, self.metadata = view, name, metadata
        settings: Any = {"write_empty_chunks": True}
        self.values: Any = zarr.Array(zarr.AsyncArray(dict(metadata), StorePath(view, name), settings))  # type: ignore[call-overload]
        self.shape, self.chunks = self.values.shape, self.values.chunks
        self.dimensions = tuple(metadata.get("dimension_names") or ())

    def __reduce__(self) -> Any:
        return StoredArray, (self.view, self.name, self.metadata)

    def _key(self, region: Region) -> str:
        index = tuple(span.start // step for span, step in zip(region, self.chunks, strict=True))
        return f"{self.name}/{self.values.metadata.encode_chunk_key(index)}"

    def write(self, region: Region, value: np.ndarray) -> None:
        """Write numbers within one chunk, of an array that `new_array` made. Later axes may be left out of `region`.

        A whole chunk goes straight through the codecs, since Zarr's indexing would take most of the time.
        """
        region = (*region, *(slice(0, size) for size in self.shape[len(region) :]))
        wholes = (
            min(step, size - span.start) for span, step, size in zip(region, self.chunks, self.shape, strict=True)
        )
        if value.shape != tuple(wholes):
            self.values[region] = value
            return
        chunk = np.full(self.chunks, self.values.fill_value, self.values.dtype.newbyteorder("<"))
        chunk[tuple(map(slice, value.shape))] = value
        self.view.files.write(self._key(region), bytes(_CHECKSUM.encode(_COMPRESSOR.encode(chunk.tobytes()))))

    def pieces(self) -> Iterator[tuple[str, Region]]:
        """The key and the region of each chunk."""
        return ((self._key(region), region) for region in regions(self.shape, self.chunks))

    def is_sound(self, content: bytes, region: Region) -> bool:
        """Whether the content of a chunk fits its checksum, or, in an array without them, can be decoded."""
        try:
            if self.metadata["codecs"][-1]["name"] == "crc32c":
                return len(_CHECKSUM.decode(content)) > 0
            self.values[region]
        except (ValueError, RuntimeError, MemoryError):
            return False
        return True


def chunks_of(layout: Layout, name: str) -> tuple[int, ...]:
    if name in layout.labels:
        return (min(len(layout.values[name]), _LABELS_IN_A_CHUNK),)
    sizes = layout.sizes | layout.chunks
    return tuple(sizes[dimension] for dimension in layout.variables[name].dimensions)


def attributes_of(layout: Layout, name: str) -> dict[str, Any]:
    attributes = {"long_name": layout.variables[name].long_name}
    if name not in layout.labels and (extra := [label for label in layout.labels if label not in layout.sizes]):
        attributes["coordinates"] = " ".join(extra)
    return attributes


def new_array(view: View, layout: Layout, name: str, beside: StoredArray | None) -> StoredArray:
    """An array of a layout, of which nothing is written yet. Its chunks have other keys than those of `beside`."""
    variable, scratch = layout.variables[name], dict[str, Any]()
    naming = _OTHER_NAMING[beside.metadata["chunk_key_encoding"]["name"] if beside else None]
    zarr.create_array(
        scratch,
        shape=layout.shape(name),
        dtype=str if variable.dtype == "str" else variable.dtype,
        chunks=chunks_of(layout, name),
        compressors=[ZstdCodec(), Crc32cCodec()],
        fill_value=np.nan if variable.dtype == "float64" else None,
        chunk_key_encoding={"name": naming, "separator": "/"},  # type: ignore[arg-type]
        dimension_names=variable.dimensions,
        attributes=attributes_of(layout, name),
        zarr_format=3,
    )
    return StoredArray(view, name, json.loads(scratch["zarr.json"].to_bytes()))
