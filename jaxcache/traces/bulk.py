"""Work on columns of millions of rows: in blocks that stay in cache, and on threads."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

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
    results: list[Any] = [None] * len(tasks)
    waiting = deque(enumerate(tasks))

    def drain() -> None:  # a future for each task would wake the caller as often, to compete for the lock
        while True:
            try:
                at, task = waiting.popleft()
            except IndexError:
                return
            try:
                results[at] = work(task)
            except BaseException:
                waiting.clear()
                raise

    helpers = min(cores(), THREADS, len(tasks)) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        futures = [pool.submit(drain) for _ in range(helpers)]
        drain()
    for future in futures:
        future.result()
    return results


def each_block(work: Callable[..., Result], *columns: NDArray) -> list[Result]:
    return threaded(lambda at: work(*(part[at : at + BLOCK] for part in columns)), range(0, len(columns[0]), BLOCK))


def by_blocks(
    formula: Callable[..., Sequence[NDArray]], *columns: NDArray, reuse: Sequence[NDArray] = ()
) -> list[NDArray]:
    """The columns that `formula(*columns)` returns, for a formula that treats each row alone.

    Each result overwrites its place in `reuse` if it is as wide, since fresh memory costs more than most formulas.
    """
    rows = len(columns[0])
    types = [part.dtype for part in formula(*(column[:0] for column in columns))]
    results = [
        reuse[at].view(kind) if at < len(reuse) and reuse[at].itemsize == kind.itemsize else np.empty(rows, kind)
        for at, kind in enumerate(types)
    ]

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


def spaced(rows: Sized, count: int = 1000) -> slice:
    """Picks about `count` of the rows, evenly from all over."""
    return slice(None, None, max(len(rows) // count, 1))


def extremes(column: NDArray) -> tuple[Any, Any]:
    """The least and the greatest of a column that has rows, as Python numbers. NaN spreads to both."""
    lows, highs = zip(*each_block(lambda part: (part.min(), part.max()), column), strict=True)
    return np.min(lows).item(), np.max(highs).item()
