"""Popularity of items."""

import jax
import jax.custom_batching
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.model.precision import double


@double
def zipf(items: int, exponent: ArrayLike = 1.0) -> Array:
    """The share of requests for each item when the item of rank `k` draws them in proportion to `k^-exponent`."""
    if items < 1:
        raise InputError(f"demand.items is {items}; it must be at least 1")
    weights = _weights(items, exponent)
    return weights / _totals(weights)


def _weights(items: int, exponent: ArrayLike) -> Array:
    return jnp.exp(-jnp.tensordot(jnp.asarray(exponent), jnp.log(jnp.arange(1.0, items + 1)), axes=0))


def _totals(weights: Array) -> Array:
    return weights.sum(axis=-1, keepdims=True)


# XLA adds up a large array in another order than a small one. Under `vmap`, these totals are therefore taken in turn.
_one_by_one = jax.jit(lambda weights: jax.lax.map(_totals, weights))
_in_turn = jax.custom_batching.custom_vmap(_totals)
_in_turn.def_vmap(lambda _, __, weights: (_one_by_one(weights), True))
_steady_totals = jax.custom_jvp(lambda weights: _in_turn(weights))
_steady_totals.defjvp(lambda weights, changes: (_totals(weights[0]), _totals(changes[0])))


def traced_zipf(items: int, exponent: Array) -> Array:
    """`zipf` in float64, which under `vmap` gives each exponent the very bits that it would get alone."""
    weights = _weights(items, exponent)
    return weights / _steady_totals(weights)
