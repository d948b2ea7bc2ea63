"""Calling plain Python once for all the points of a sweep that agree on what it reads."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcache.engine.batch import Batch, distinct

T = TypeVar("T")
_reads: contextvars.ContextVar[set[str]] = contextvars.ContextVar("reads")
_EVERYTHING = "__dict__"


@functools.cache
def _watching(kind: type, prefix: str) -> type:
    def read(self: Any, name: str) -> Any:
        _reads.get(set()).add(prefix + name)
        return object.__getattribute__(self, name)

    return type(kind.__name__, (kind,), {"__getattribute__": read, "__module__": kind.__module__})


def watched(value: T, prefix: str) -> T:
    """A copy that, within `once_each`, notes the names of the attributes that are read, each after `prefix`."""
    kind: Any = type(value)
    copy: Any = object.__new__(_watching(kind, prefix))
    object.__getattribute__(copy, "__dict__").update(vars(value))
    return copy


def codes_by_attribute(batch: Batch[Any], prefix: str) -> dict[str, np.ndarray]:
    """For each attribute in which the trees differ, a number for each tree that is equal where the attribute is."""
    paths = [path for path, _ in jax.tree.leaves_with_path(batch.first)]
    columns: dict[str, list[np.ndarray]] = {}
    for place, column in batch.columns.items():
        columns.setdefault(prefix + paths[place][0].name, []).append(column)
    return {name: distinct(own, len(batch))[1] for name, own in columns.items()}


def once_each(
    function: Callable[[int], T], codes: dict[str, np.ndarray], size: int, always: np.ndarray | None = None
) -> tuple[list[T], np.ndarray, set[str]]:
    """`function` of as few points as it takes: the results, the number of each point's result, and all that was read.

    Two points have one result if they have the same `codes` for all that it read, and the same number in `always`.
    """
    results: list[T] = []
    numbers, everything = np.full(size, -1), set[str]()
    for point in range(size):
        if numbers[point] >= 0:
            continue
        names: set[str] = set()
        token = _reads.set(names)
        try:
            results.append(function(point))
        finally:
            _reads.reset(token)
        alike = numbers < 0 if always is None else (numbers < 0) & (always == always[point])
        for name, code in codes.items():
            if was_read(name, names):
                alike &= code == code[point]
        numbers[alike] = len(results) - 1
        everything |= names
    return results, numbers, everything


def was_read(name: str, reads: set[str]) -> bool:
    prefix = name.rpartition(".")[0]
    return name in reads or f"{prefix}.{_EVERYTHING}" in reads
