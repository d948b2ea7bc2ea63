"""Work on columns of millions of rows: in blocks that stay in cache, on threads, and sorted as single integers."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from jaxcache.host import cores

BLOCK = 1 << 17  # rows
THREADS = 8

Result = TypeVar("Result")


def threaded(work: Callable[[Any], Result], tasks: Iterable[Any], worthwhile: bool = True) -> list[Result]:
    """NumPy and the parser of pandas release the interpreter's lock, so threads help."""
    tasks = list(tasks)
    if len(tasks) < 2 or not worthwhile:
        return [work(task) for task in tasks]
    with ThreadPoolExecutor(min(cores(), THREADS)) as pool:
        return list(pool.map(work, tasks))


def each_block(work: Callable[..., Result], *columns: NDArray) -> list[Result]:
    return threaded(lambda at: work(*(part[at : at + BLOCK] for part in columns)), range(0, len(columns[0]), BLOCK))


def by_blocks(
    formula: Callable[..., Sequence[NDArray]], *columns: NDArray, reuse: Sequence[NDArray] = ()
) -> list[NDArray]:
    """The columns that `formula(*columns)` returns, for a formula that treats each row alone.

    The first results overwrite the memory of `reuse`, since fresh memory costs more than most formulas.
    """
    types = [part.dtype for part in formula(*(column[:0] for column in columns))]
    results = [old.view(kind) for old, kind in zip(reuse, types, strict=False)]
    results += [np.empty(len(columns[0]), kind) for kind in types[len(results) :]]

    def fill(*parts: NDArray) -> None:
        for result, values in zip(parts[len(columns) :], formula(*parts[: len(columns)]), strict=True):
            result[:] = values

    each_block(fill, *columns, *results)
    return results


def squeeze(column: NDArray, keep: NDArray[np.bool_]) -> NDArray:
    """`column[keep]`, in the memory of `column`."""
    filled = 0
    for at in range(0, len(column), BLOCK):
        part = column[at : at + BLOCK][keep[at : at + BLOCK]]
        column[filled : filled + len(part)] = part
        filled += len(part)
    return column[:filled] if 2 * filled > len(column) else column[:filled].copy()


class _Field(NamedTuple):
    """A column's values are `low + step * n`, with `n` of this many bits."""

    low: int
    step: int
    bits: int


def _field(column: NDArray[np.int64]) -> _Field:
    guess = int(np.gcd.reduce(column[:: max(len(column) // 1000, 1)] - column[0]))

    def survey(part: NDArray[np.int64]) -> tuple[int, int, int]:
        step = guess
        if guess != 1:
            offsets = part - column[0]
            if not np.array_equal(offsets // max(guess, 1) * guess, offsets):
                step = int(np.gcd.reduce(offsets))
        return int(part.min()), int(part.max()), step

    lows, highs, steps = zip(*each_block(survey, column), strict=True)
    step = math.gcd(*steps) or 1
    return _Field(min(lows), step, ((max(highs) - min(lows)) // step).bit_length())


def sort_rows(*columns: NDArray[np.int64], ties_in_order: bool = False) -> list[NDArray[np.int64]]:
    """The columns, sorted by the first, then the second, and so on. Those passed in are overwritten.

    NumPy sorts values many times faster than it sorts indices, so a row becomes one integer wherever it fits.
    `ties_in_order` promises that rows which agree in the first column are in order already.
    """
    rows = len(columns[0])
    if not rows:
        return list(columns)
    fields = [_field(column) for column in columns]
    if sum(field.bits for field in fields) > 63:
        order = sort_rows(columns[0].copy(), np.arange(rows))[1] if ties_in_order else np.lexsort(columns[::-1])
        return by_blocks(lambda part: [column[part] for column in columns], order)

    def pack(*parts: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        key = np.zeros(len(parts[0]), np.int64)
        for part, field in zip(parts, fields, strict=True):
            key <<= field.bits
            key |= part - field.low if field.step == 1 else (part - field.low) // field.step
        return [key]

    def unpack(key: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        parts = []
        for field in reversed(fields):
            part, key = key & ((1 << field.bits) - 1), key >> field.bits
            if field.step > 1:
                part *= field.step
            part += field.low
            parts.append(part)
        return parts[::-1]

    (key,) = by_blocks(pack, *columns, reuse=columns[:1])
    if rows > 4 * BLOCK:
        key.partition(rows // 2)
    threaded(np.ndarray.sort, np.split(key, [rows // 2]) if rows > 4 * BLOCK else [key])
    return by_blocks(unpack, key, reuse=columns)
