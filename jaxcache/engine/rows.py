"""Searches of a row of numbers, in forms that LLVM turns into vector instructions. `argmin` and float `min` are not."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcache.engine.machine import take


def position(matches: Array) -> Array:
    """The first index at which `matches` holds, or its length."""
    return jnp.min(jnp.where(matches, jnp.arange(len(matches), dtype=jnp.int32), len(matches)))


def _extreme(row: Array, among: Any, otherwise: float, reduce: Any) -> tuple[Array, Array]:
    """Floats from 0 up are ordered as their bits are. The index replaces the last few, so one pass finds both."""
    row, last = jnp.where(among, row, otherwise), 2 ** (len(row) - 1).bit_length() - 1
    index = (reduce(lax.bitcast_convert_type(row, jnp.int64) & ~last | jnp.arange(len(row))) & last).astype(jnp.int32)
    return index, take(row, index)


def least(row: Array, among: Any = True) -> tuple[Array, Array]:
    """The first index and the value of the least of some non-negative floats; infinity if there are none."""
    return _extreme(row, among, jnp.inf, jnp.min)


def largest(row: Array, among: Any = True) -> tuple[Array, Array]:
    """The last index and the value of the largest of some non-negative floats; -1 if there are none."""
    return _extreme(row, among, -1.0, jnp.max)


class Choice(NamedTuple):
    """The best or the worst member of a set, with its score.

    If none was `found`, the member is one past the last, and the score loses to any other.
    """

    member: Array
    score: Array
    found: Array


def _ranks(row: Array) -> Array:
    """Integers in the order of some floats, whose bits are a sign and a magnitude."""
    signed = lax.bitcast_convert_type(row, jnp.dtype(f"int{8 * row.dtype.itemsize}"))
    return jnp.where(signed < 0, -(signed & jnp.iinfo(signed.dtype).max), signed)


def choose(row: Array, among: Array, sign: int) -> Choice:
    """The first of the least of any floats, or with a `sign` of -1 of the largest."""
    ranks = sign * _ranks(row)
    none = jnp.iinfo(ranks.dtype).max
    ranks = jnp.where(among, ranks, none)
    lowest = ranks.min()
    index, found = position(ranks == lowest), lowest != none
    return Choice(jnp.where(found, index, len(row)), jnp.where(found, take(row, index), sign * jnp.inf), found)


def choose_roughly(row: Array, among: Array, sign: int) -> Choice:
    """`choose` by way of `least` and `largest`."""
    index, score = least(row, among) if sign > 0 else largest(row, among)
    found = score < jnp.inf if sign > 0 else score >= 0
    return Choice(jnp.where(found, index, len(row)), jnp.where(found, score, sign * jnp.inf), found)
