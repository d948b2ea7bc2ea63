"""Checking every chunk of a store, a few at a time, and naming those that are damaged."""

import functools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxcache.results.arrays import CHUNK_KEY, Region, StoredArray
from jaxcache.results.contents import FLAGS, ROOT, SPARE_ROOT, Contents, encoded
from jaxcache.results.files import PARTIAL

_MOST_NAMED = 5
# Format 1 leaves out a chunk that is all blank. These variables never are where they are complete.
_NEVER_BLANK = {
    *("expected_welfare", "copies", "optimal_welfare", "optimal_cost", "optimal_copies"),
    *("fluid_welfare", "fluid_allocation"),
}
_BLANK_WITHOUT_REQUESTS = {"requests", "welfare", "cost", "local_hit_rate", "remote_hit_rate"}
_BLANK_WITHOUT_A_SOLUTION = {
    *("relaxed_welfare", "allocation", "sensitivity", "elasticity", "allocation_sensitivity", "gap"),
    *("split_slots", "split_cost", "relaxed_cost", "relaxed_share"),
}


class Damage(NamedTuple):
    array: StoredArray
    key: str
    region: Region
    missing: bool


class Inspection:
    """The state of a store. From here on its bad chunks read as blank.

    `flags` are true only where every variable is sound, and `unusable` has the keys of the chunks that are not.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents, self._files = contents, contents.view.files
        self.root_is_damaged = self._files.read(ROOT) != contents.root
        self.keeps_blank_chunks = self._files.read(SPARE_ROOT) is not None  # a copy made by xarray does not
        self.damage: list[Damage] = []
        self.unusable: list[str] = []
        self.flags = {"solved": np.ones([contents.sizes[name] for name in contents.swept], bool)}
        self._listed: set[str] | None = None
        for name in sorted(contents.arrays.keys() & FLAGS):  # first, since a run that goes on writes them last
            self.damage += [found for found in self._bad_chunks(contents.arrays[name]) if not found.missing]
            self.flags[name] = np.array(contents.arrays[name].values[...])
        listed = set(self._files.listing())
        self._listed = listed if ROOT in listed else None  # not every server lists its files
        others = sorted(contents.arrays.keys() - FLAGS)
        bad = [found for name in others for found in self._bad_chunks(contents.arrays[name])]
        self.damage += [found for found in bad if self._matters(found)]
        self._complete = {name: np.count_nonzero(flag) for name, flag in self.flags.items()}
        for found in self.damage:
            if flag := contents.flag_of(found.array.name):
                self.flags[flag][found.region[: self.flags[flag].ndim]] = False

    def _fault(self, array: StoredArray, piece: tuple[str, Region]) -> Damage | None:
        key, region = piece
        content = self._files.read(key) if self._listed is None or key in self._listed else None
        if content is not None and array.is_sound(content, region):
            return None
        return Damage(array, key, region, content is None)

    def _bad_chunks(self, array: StoredArray) -> Iterator[Damage]:
        fault = functools.partial(self._fault, array)
        with ThreadPoolExecutor(self._files.readers) as pool:
            for found in filter(None, (pool.map if self._files.readers > 1 else map)(fault, array.pieces())):
                if not found.missing:
                    self._contents.view.overlay[found.key] = None
                    self.unusable.append(found.key)
                yield found

    def _matters(self, found: Damage) -> bool:
        """Whether a bad chunk held results."""
        flag = self._contents.flag_of(found.array.name)
        if flag and not self.flags[flag][found.region[: self.flags[flag].ndim]].any():
            return False
        return not found.missing or self.keeps_blank_chunks or not self._may_be_blank(found)

    def _may_be_blank(self, found: Damage) -> bool:
        name, arrays = found.array.name, self._contents.arrays
        if name in self._contents.labels:
            return math.prod(found.array.shape) == 1 or name not in self._contents.sizes
        if name in _BLANK_WITHOUT_REQUESTS:
            others = (arrays[other].values[found.region] for other in arrays.keys() & _BLANK_WITHOUT_REQUESTS)
            return not any(np.any(np.isfinite(values) & (values != 0)) for values in others)
        if name in _BLANK_WITHOUT_A_SOLUTION:
            solutions = arrays["converged"].values[...] if "converged" in arrays else True
            return found.array.chunks != found.array.shape or not np.any(solutions) or "fluid_welfare" in arrays
        return name not in _NEVER_BLANK

    @property
    def lost_labels(self) -> set[str]:
        """The damaged arrays that no flag guards."""
        return {found.array.name for found in self.damage if not self._contents.flag_of(found.array.name)}

    def _place(self, found: Damage) -> str:
        """The labels of a chunk's entries, like `tau 1 to 3, policy qcr`."""
        flag, parts = self._contents.flag_of(found.array.name), []
        dimensions = found.array.dimensions[: self.flags[flag].ndim] if flag else ()
        for dimension, span in zip(dimensions, found.region, strict=False):
            if dimension in self._contents.labels - self.lost_labels:
                labels = self._contents.arrays[dimension].values[span]
                parts.append(f"{dimension} {labels[0]}" + (f" to {labels[-1]}" if len(labels) > 1 else ""))
        return f" ({', '.join(parts)})" if parts else ""

    def report(self) -> str:
        """What is damaged, or nothing."""
        named = [f"{ROOT} is unreadable"] * self.root_is_damaged
        for found in self.damage[:_MOST_NAMED]:
            named.append(f"{found.key}{self._place(found)} is {'missing' if found.missing else 'corrupt'}")
        if len(self.damage) > _MOST_NAMED:
            variables = ", ".join(sorted({found.array.name for found in self.damage[_MOST_NAMED:]}))
            named.append(f"so are {len(self.damage) - _MOST_NAMED:,} more chunks of {variables}")
        for flag, unit in (("done", "cells"), ("solved", "points")):
            if flag in self.flags and (lost := self._complete[flag] - np.count_nonzero(self.flags[flag])):
                named.append(f"{lost:,} of {self.flags[flag].size:,} {unit} count as unfinished")
        return "; ".join(named)


def leftovers(arrays: dict[str, StoredArray], listing: Iterator[str]) -> list[str]:
    """The chunks in the folders of some arrays that are not theirs, and the files whose writing was cut short."""
    keys = set(listing)
    partial = {key for key in keys if key.endswith(PARTIAL)}
    chunks = {key for key in keys if CHUNK_KEY.fullmatch(key) and key.partition("/")[0] in arrays}
    for array in arrays.values():
        chunks.difference_update(key for key, _ in array.pieces())
    return sorted(partial | chunks)


def stale_metadata(contents: Contents) -> dict[str, bytes]:
    """The files that should repeat what the root says and do not, each with what it should hold."""
    wanted = {f"{name}/{ROOT}": encoded(array.metadata) for name, array in contents.arrays.items()}
    wanted |= {ROOT: contents.root, SPARE_ROOT: contents.root}
    return {key: content for key, content in wanted.items() if contents.view.files.read(key) != content}
