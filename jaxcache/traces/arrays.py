"""The kinds of array that a trace is made of, and a few things to do with them."""

from collections.abc import Sized

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Codes = NDArray[np.int32]
Bools = NDArray[np.bool_]

SECOND = 1_000_000  # times are whole microseconds until the end, so that "touching" is exact
LARGEST = 2**61  # so that sums and differences of two times stay within 64 bits
UNITS = {"ns": 1e-3, "us": 1.0, "ms": 1e3, "s": 1e6, "min": 6e7, "h": 3.6e9, "d": 8.64e10}


def spaced(rows: Sized, count: int = 1000) -> slice:
    """Picks about `count` of the rows, evenly from all over."""
    return slice(None, None, max(len(rows) // count, 1))


def order_by(*keys: NDArray) -> Ints:
    """A stable order, by the first key first. Unlike `np.lexsort`, it looks at a later key only to break a tie."""
    table = pa.table({str(at): key for at, key in enumerate(keys)})
    return pc.sort_indices(table, [(name, "ascending") for name in table.column_names]).to_numpy().view(np.int64)


def count_up(counts: Ints) -> tuple[Ints, Ints]:
    """Each index `counts` times, and beside it 0, 1, 2 and so on."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (np.cumsum(counts) - counts)[index]
