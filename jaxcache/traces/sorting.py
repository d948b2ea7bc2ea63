"""Rows in order. NumPy sorts values many times faster than indices, so a row becomes one integer wherever it fits."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcache.traces import bulk
from jaxcache.traces.bulk import by_blocks, each_block, extremes, spaced, threaded
from jaxcache.traces.cells import Ints

KEY_BITS = 63


class Field(NamedTuple):
    """Values that run from `low` to `high` in whole steps, and are stored as the number of steps."""

    low: int
    high: int
    step: int = 1

    @classmethod
    def of(cls, *columns: Ints) -> "Field":
        lows, highs = zip(*map(extremes, columns), strict=True)
        return cls(min(lows), max(highs))

    @property
    def steps(self) -> int:
        return (self.high - self.low) // self.step

    @property
    def bits(self) -> int:
        return self.steps.bit_length()

    def coarsest(self, *columns: Ints) -> "Field":
        """With the largest step that all of `columns` keep to."""
        sample = columns[0][spaced(columns[0])]
        guess = int(np.gcd.reduce(sample - self.low))
        if guess == 1:
            return self

        def check(part: Ints) -> int:
            offsets = part - self.low
            rounded = offsets // max(guess, 1)
            rounded *= guess
            return guess if np.array_equal(rounded, offsets) else int(np.gcd.reduce(offsets))

        return self._replace(step=math.gcd(*(step for column in columns for step in each_block(check, column))) or 1)

    def encode(self, values: Ints) -> Ints:
        steps = values - self.low if self.low else values
        return steps // self.step if self.step > 1 else steps

    def decode(self, key: Ints) -> Ints:
        """From the lowest bits of `key`."""
        values = key & ((1 << self.bits) - 1)
        if self.step > 1:
            values *= self.step
        if self.low:
            values += self.low
        return values


def sort_keys(*keys: Ints) -> None:
    """Sort each in place. A lone one is split at its median, to occupy two threads."""
    large = len(keys[0]) > 4 * bulk.BLOCK
    if large and len(keys) == 1:
        keys[0].partition(len(keys[0]) // 2)
        keys = tuple(np.split(keys[0], [len(keys[0]) // 2]))
    threaded(np.ndarray.sort, keys, large)


def sort_rows(
    *columns: Ints,
    fields: Sequence[Field] | None = None,
    then: Callable[..., Sequence[NDArray]] = lambda *parts: parts,
    ties_in_order: bool = False,
) -> list[NDArray]:
    """The columns, sorted by the first, then the second, and so on; or what `then` makes of each sorted row.

    The columns are overwritten. `fields` gives their ranges, if those are known.
    `ties_in_order` promises that rows which agree in the first column are in order already.
    """
    rows = len(columns[0])
    if not rows:
        return list(then(*columns))
    fields = list(fields or map(Field.of, columns))
    for at in sorted(range(len(fields)), key=lambda at: -fields[at].bits):
        if sum(field.bits for field in fields) > KEY_BITS:
            fields[at] = fields[at].coarsest(columns[at])
    shifts = [sum(field.bits for field in fields[at + 1 :]) for at in range(len(fields))]
    if shifts[0] + fields[0].bits > KEY_BITS:
        order = sort_rows(columns[0].copy(), np.arange(rows))[1] if ties_in_order else np.lexsort(columns[::-1])
        return by_blocks(lambda part: then(*(column[part] for column in columns)), order)

    def pack(*parts: Ints) -> list[Ints]:
        key = fields[0].encode(parts[0]) << shifts[0]
        for part, field, shift in zip(parts[1:], fields[1:], shifts[1:], strict=True):
            key |= field.encode(part) << shift if shift else field.encode(part)
        return [key]

    def unpack(key: Ints) -> Sequence[NDArray]:
        return then(
            *(field.decode(key >> shift if shift else key) for field, shift in zip(fields, shifts, strict=True))
        )

    (key,) = by_blocks(pack, *columns, reuse=columns)
    sort_keys(key)
    return by_blocks(unpack, key, reuse=columns)
