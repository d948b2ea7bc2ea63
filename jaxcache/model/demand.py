"""Popularity of items."""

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
    weights = jnp.exp(-jnp.tensordot(jnp.asarray(exponent), jnp.log(jnp.arange(1.0, items + 1)), axes=0))
    return weights / weights.sum(axis=-1, keepdims=True)
