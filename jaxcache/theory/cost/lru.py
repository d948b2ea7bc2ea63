"""Che's approximation for caches that evict the least recently used item."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.model.network import request_shares
from jaxcache.model.partition import Partition
from jaxcache.model.precision import double
from jaxcache.theory.cost.rates import HitRates, priced

_LOG_TIMES = (-100.0, 300.0)


def _exposure(demand: Array, sizes: Array, cache: Array) -> Array:
    """Requests for each item during the time that an unused item stays in one class's cache."""
    demand = jnp.where(sizes <= cache, demand, 0)

    def excess(log_time: Array) -> Array:
        return sizes @ -jnp.expm1(-demand * jnp.exp(log_time)) - cache

    def halve(_: Any, ends: Array) -> Array:
        return ends.at[jnp.where(excess(ends.mean()) > 0, 1, 0)].set(ends.mean())

    root = jax.lax.stop_gradient(jax.lax.fori_loop(0, 62, halve, jnp.array(_LOG_TIMES))[0])
    # A Newton step of length 0 carries the derivative of the root. A cache with room for everything has no root.
    residual, slope = excess(root), jax.lax.stop_gradient(jax.grad(excess)(root))
    root -= (residual - jax.lax.stop_gradient(residual)) / jnp.where(slope > 1e-12, slope, jnp.inf)
    return jnp.minimum(demand * jnp.exp(root), 700)


@jax.jit
def _lru(partition: Partition) -> HitRates:
    sizes = jnp.ones(partition.items) if partition.sizes is None else partition.sizes
    exposure = jax.vmap(_exposure, (0, None, 0))(partition.demand, sizes, partition.cache)
    weight = request_shares(partition)
    local, anywhere = (jnp.sum(weight * -jnp.expm1(-each)) for each in (exposure, partition.nodes @ exposure))
    return priced(local, anywhere - local, partition.rebate)


@double
def lru_hit_rates(partition: Partition) -> HitRates:
    """Hit rates and cost under LRU, by Che's approximation.

        x_iw = 1 - exp(-d_iw T_i),   with T_i such that sum_w size_w x_iw = cache_i

    A requester always stores the item and serving a peer is not a use, so caches are independent: the partition lacks
    an item with chance `prod_i (1 - x_iw)^n_i`.
    """
    return _lru(partition)
