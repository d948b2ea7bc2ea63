"""Searches of a row of numbers, in forms that LLVM turns into vector instructions. `argmin` and float `min` are not."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def position(matches: Array) -> Array:
    """The first index at which `matches` holds, or its length."""
    return jnp.min(jnp.where(matches, jnp.arange(len(matches), dtype=jnp.int32), len(matches)))


def _extreme(row: Array, among: Any, otherwise: float, reduce: Any) -> tuple[Array, Array]:
    keys = lax.bitcast_convert_type(jnp.where(among, row, otherwise), jnp.int64)  # ordered as the floats, from 0 up
    key = reduce(keys)
    return position(keys == key), lax.bitcast_convert_type(key, jnp.float64)


def least(row: Array, among: Any = True) -> tuple[Array, Array]:
    """The first index and the value of the least of some non-negative floats; infinity if there are none."""
    return _extreme(row, among, jnp.inf, jnp.min)


def largest(row: Array, among: Any = True) -> tuple[Array, Array]:
    """The first index and the value of the largest of some non-negative floats; -1 if there are none."""
    return _extreme(row, among, -1.0, jnp.max)
