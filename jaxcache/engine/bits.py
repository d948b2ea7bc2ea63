"""Sets of items or nodes as rows of 64-bit words, which make "has he anything I want?" a single AND."""

import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcache.engine.machine import Machine, take

U64 = np.uint64
_WORDS_AT_ONCE = 2  # a longer set is walked by way of the set of its words that are not empty


def pack(members: Any) -> Any:
    """Words from booleans along the last axis, in NumPy or JAX as they come."""
    size, leading = members.shape[-1], members.shape[:-1]
    if isinstance(members, np.ndarray):
        packed = np.zeros((*leading, 8 * -(-size // 64)), np.uint8)
        packed[..., : -(-size // 8)] = np.packbits(members, axis=-1, bitorder="little")
        return packed.view("<u8").astype(U64)
    width = min(size, 64)
    padded = jnp.pad(members, [(0, 0)] * len(leading) + [(0, -size % width)])
    grouped = padded.reshape(*leading, -1, width).astype(U64)
    return (grouped << jnp.broadcast_to(jnp.arange(width, dtype=U64), grouped.shape)).sum(axis=-1, dtype=U64)


def unpack(row: Array, size: int) -> Array:
    """The first `size` booleans of a row of words."""
    return ((row[:, None] >> jnp.arange(min(size, 64), dtype=U64)[None, :]) & U64(1) != 0).ravel()[:size]


def bit(member: Any) -> Array:
    return U64(1) << (jnp.asarray(member) & 63).astype(U64)


def only(member: Any, words: int) -> Array:
    """The set of one member."""
    return jnp.where(jnp.arange(words, dtype=jnp.int32) == member >> 6, bit(member), U64(0))


def of(members: Array, among: Array, words: int) -> Array:
    """The set of those of a row of `members` for which `among` holds."""
    own_word = (members >> 6)[None, :] == jnp.arange(words, dtype=members.dtype)[:, None]
    spread = jnp.where(own_word, jnp.where(among, bit(members), U64(0))[None, :], U64(0))
    return lax.reduce(spread, U64(0), lax.bitwise_or, (1,))


def contains(rows: Array, *index: Any) -> Array:
    """Whether the last of `index` is in the row that the others pick."""
    return take(rows, *index[:-1], index[-1] >> 6) & bit(index[-1]) != 0


def occupied(row: Array) -> Array:
    return lax.reduce(row, row.dtype.type(0), lax.bitwise_or, (0,)) != 0


def occupied_at_once(row: Array) -> Array:
    """`occupied` by half words, which LLVM takes as one vector. It speeds the idle test, but slows a search."""
    return occupied(lax.bitcast_convert_type(row, jnp.uint32).ravel() if len(row) > _WORDS_AT_ONCE else row)


def count(row: Array) -> Array:
    return lax.population_count(row).astype(jnp.int32).sum(dtype=jnp.int32)


def _lowest(word: Array) -> Array:
    return lax.population_count(~word & (word - U64(1))).astype(jnp.int32)


def first(row: Array) -> Array:
    """The smallest member of a set that is not empty."""
    return jnp.min(jnp.where(row != 0, 64 * jnp.arange(len(row), dtype=jnp.int32) + _lowest(row), 64 * len(row)))


def exhaust(machine: Machine, row: Array, body: Callable[[Array], Any]) -> None:
    """Call `body` with the smallest member of the set, which stays in it for as long as `body` returns true."""
    if len(row) > _WORDS_AT_ONCE:
        each(machine, pack(row != 0))(lambda at: exhaust(machine, take(row, at)[None], lambda k: body(64 * at + k)))
        return
    left = [machine.table(word) for word in row]

    @machine.loop(lambda: functools.reduce(operator.or_, (word[...] for word in left)) != 0)
    def _() -> None:
        low, high = left[0][...], left[-1][...]
        in_low = low != 0 if len(left) > 1 else True
        word = jnp.where(in_low, low, high)
        rest = jnp.where(body(_lowest(word) + jnp.where(in_low, 0, 64)), word, word & (word - U64(1)))
        left[-1][...] = jnp.where(in_low, high, rest)
        left[0][...] = jnp.where(in_low, rest, low)

    for word in left:
        machine.discard(word)


def each(machine: Machine, row: Array) -> Callable[[Callable[[Array], None]], None]:
    """Decorator: call the function with each member of the set, smallest first."""

    def run(body: Callable[[Array], None]) -> None:
        def once(member: Array) -> bool:
            body(member)
            return False

        exhaust(machine, row, once)

    return run


class Sets:
    """A set for each row: `sets[row]` is its words, and `sets[row, member]` a boolean. Both can be assigned to."""

    def __init__(self, machine: Machine, words: Any, size: int) -> None:
        self._machine, self._size, self.table = machine, size, machine.table(words)

    @classmethod
    def empty(cls, machine: Machine, rows: int, size: int) -> Self:
        return cls(machine, jnp.zeros((rows, -(-size // 64)), U64), size)

    def __getitem__(self, index: Any) -> Array:
        if not isinstance(index, tuple):
            return self.table[index]
        row, member = index
        self._machine.check_index((member,), (self._size,))
        return self.table[row, member >> 6] & bit(member) != 0

    def __setitem__(self, index: Any, value: Any) -> None:
        if not isinstance(index, tuple):
            self.table[index] = value
            return
        row, member = index
        self._machine.check_index((member,), (self._size,))
        mask = bit(member)
        self.table.update((row, member >> 6), lambda word: jnp.where(value, word | mask, word & ~mask))


class CountedSets(Sets):
    """Sets that can tell at once whether they are empty, however long their rows."""

    def __init__(self, machine: Machine, words: Any, size: int) -> None:
        super().__init__(machine, words, size)
        self._sizes = machine.table(jax.vmap(count)(words)) if words.shape[1] > 1 else None

    def __setitem__(self, index: Any, value: Any) -> None:
        if self._sizes is not None and isinstance(index, tuple):
            self._sizes.add(index[0], jnp.asarray(value, bool).astype(jnp.int32) - self[index])
        elif self._sizes is not None:
            self._sizes[index] = count(value)
        super().__setitem__(index, value)

    def occupied(self, row: Array) -> Array:
        return occupied(self[row]) if self._sizes is None else self._sizes[row] > 0
