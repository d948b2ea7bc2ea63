"""Searches of a row of numbers, in forms that LLVM turns into vector instructions. `argmin` and float `min` are not."""

from typing import Any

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
