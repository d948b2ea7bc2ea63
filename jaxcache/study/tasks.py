"""Cutting what a store lacks into tasks, each the only writer of its chunks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcache.results.arrays import Region, regions

__all__ = ["Region", "Task", "block_of", "lacking", "regions"]


class Task(NamedTuple):
    """The `missing` entries of a region of the store's array `flag`: `done` for cells, or `solved` for points."""

    flag: str
    region: Region
    missing: np.ndarray

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.missing))


def lacking(flag: str, finished: np.ndarray, blocks: Iterator[Region]) -> Iterator[Task]:
    """A task for each block that is not all `finished`."""
    for region in blocks:
        missing = ~np.asarray(finished[region])
        if missing.any():
            yield Task(flag, region, missing)


def block_of(points: int, sizes: dict[str, int], first: Sequence[str] = ()) -> dict[str, int]:
    """A block of at most so many points. It fills the dimensions `first`, and then the others from the last."""
    block = {}
    for dimension in [*first, *(name for name in reversed(sizes) if name not in first)]:
        pieces = -(-sizes[dimension] // max(points, 1))
        block[dimension] = -(-sizes[dimension] // pieces)  # pieces of about one size
        points //= block[dimension]
    return block
