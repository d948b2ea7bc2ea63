"""Greedy searches over whole copies. They run in float64, on a network that is already on the device."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.model.network import Network, request_shares
from jaxcache.model.welfare import item_parts, request_worth, service_rate
from jaxcache.theory.gains import best_row, ranked_gain
from jaxcache.theory.rounding import Limits

_STRIDES = 64  # a class takes copies of an item in at most this many lots
_SWEEPS = 20


@jax.jit
def _totals(network: Network, copies: Array) -> tuple[Array, Array]:
    terms, starving = item_parts(network, copies / network.nodes[:, None])
    return terms.sum(), starving.sum()


def merit(network: Network, copies: np.ndarray) -> tuple[float, float]:
    """A key that ranks placements by welfare, and those of minus infinity by how few requests starve."""
    terms, starving = _totals(network, copies)
    return -round(float(starving), 14), float(terms)


def improve(network: Network, copies: np.ndarray, limits: Limits, min_copies: int) -> np.ndarray:
    """Let each class in turn make its best choice given the others, until none gains."""
    fewest, most, totals = limits
    standing = merit(network, copies)
    for _ in range(_SWEEPS):
        trial = copies.copy()
        for index in limits.movable():
            low = np.maximum(fewest[index], min_copies - trial.sum(axis=0) + trial[index])
            trial[index] = best_row(network, trial, index, low, most[index], totals[index], depth=None)
        if (reached := merit(network, trial)) <= standing:
            break
        copies, standing = trial, reached
    return copies


@jax.jit
def greedy(network: Network, copies: Array, most: Array, totals: Array, min_copies: Array) -> Array:
    """Add the copy that gains most, over all classes and items, until the caches are full.

    Items short of `min_copies` go first. A large class adds several copies at a time.
    """
    nodes, weight = network.nodes, request_shares(network)
    lot = jnp.ceil(nodes / _STRIDES).astype(copies.dtype)

    def column(copies: Array, item: Array) -> Array:
        single = network.replace(utility=network.utility.for_item(item))
        shares = (copies[:, item] / nodes)[:, None]
        added = jnp.maximum(jnp.minimum(lot, most[:, item] - copies[:, item]), 1)
        rate = service_rate(network, shares)
        before = request_worth(single, shares, rate)
        after = request_worth(single, shares + jnp.diag(added / nodes), rate + network.rates()[0] * added)
        return ranked_gain(*(weight[:, item] @ (new - old) for new, old in zip(after, before, strict=True))) / added

    def room(copies: Array) -> Array:
        return jnp.minimum(most - copies, (totals - copies.sum(axis=1))[:, None])

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        copies, gains = state
        free, short = room(copies), min_copies - copies.sum(axis=0)
        urgent = (free > 0) & (short > 0)
        allowed = jnp.where(urgent.any(), urgent, free > 0)
        index, item = jnp.divmod(jnp.argmax(jnp.where(allowed, jnp.nan_to_num(gains), -jnp.inf)), network.items)
        wanted = jnp.where(short[item] > 0, short[item], lot[index])
        copies = copies.at[index, item].add(jnp.minimum(wanted, free[index, item]))
        return copies, gains.at[:, item].set(column(copies, item))

    gains = jax.lax.map(lambda item: column(copies, item), jnp.arange(network.items)).T
    return jax.lax.while_loop(lambda state: (room(state[0]) > 0).any(), add, (copies, gains))[0]
