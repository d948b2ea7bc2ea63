"""Greedy searches over whole copies. They run in float64, on a network that is already on the device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.model.network import Network
from jaxcache.model.welfare import item_parts, request_shares, request_worth, service_rate
from jaxcache.theory.rounding import largest_remainder, share_out

_RESCUE = 1e200  # ending starvation outranks any finite gain
_STRIDES = 64  # a class takes copies of an item in at most this many lots
_SWEEPS = 20


def _gain(terms: Any, starving: Any) -> Array:
    """One figure for a change in the finite terms and in the share of requests that starve."""
    return jnp.where(starving < 0, -_RESCUE * starving, terms)


@jax.jit
def _next_copy(network: Network, copies: Array, index: Array, row: Array) -> tuple[Array, Array, Array]:
    """With `row` for the copies of class `index`: each item's gain from one more, and the parts of the welfare."""
    mine = jnp.arange(network.classes)[:, None] == index
    nodes = network.nodes[:, None]
    before, after = (item_parts(network, jnp.where(mine, row + more, copies) / nodes) for more in (0, 1))
    return _gain(after[0] - before[0], after[1] - before[1]), before[0].sum(), before[1].sum()


def merit(network: Network, copies: np.ndarray) -> tuple[float, float]:
    """A key that ranks placements by welfare, and those of minus infinity by how few requests starve."""
    _, terms, starving = _next_copy(network, copies, 0, copies[0])
    return -round(float(starving), 14), float(terms)


def best_row(network: Network, copies: np.ndarray, index: int, low: np.ndarray, high: np.ndarray, total: int) -> Any:
    """The best `total` copies for one class, between `low` and `high`, while the other classes keep theirs.

    An item's gain falls with each copy, so the greedy choice is exact, and takes every copy whose gain is above some
    price. Bisection on the price finds it without visiting each copy.
    """

    def gains(row: np.ndarray) -> np.ndarray:
        return np.asarray(_next_copy(network, copies, index, row)[0])

    cheap, dear = 1e-300, 1e300
    while low.sum() < total < high.sum() and dear > cheap * (1 + 1e-13):
        if (high - low).max() == 1:
            best = np.argsort(np.where(high > low, -gains(low), np.inf), kind="stable")[: total - low.sum()]
            return low + np.isin(np.arange(len(low)), best)
        price = np.sqrt(cheap) * np.sqrt(dear)
        bought, limit = low, high
        while (undecided := bought < limit).any():
            middle = (bought + limit) // 2
            worth = gains(middle) > price
            bought, limit = np.where(undecided & worth, middle + 1, bought), np.where(worth, limit, middle)
        if bought.sum() > total:
            high, cheap = bought, price
        else:
            low, dear = bought, price
    room, left = high - low, total - low.sum()  # copies whose gains tie
    return low + largest_remainder(share_out(np.ones(len(room)), room, left), room, left)


def improve(network: Network, copies: np.ndarray, limits: tuple[np.ndarray, ...], min_copies: int) -> np.ndarray:
    """Let each class in turn make its best choice given the others, until none gains."""
    fewest, most, totals = limits
    movable = np.flatnonzero(totals > fewest.sum(axis=1)).tolist()
    standing = merit(network, copies)
    for _ in range(_SWEEPS):
        trial = copies.copy()
        for index in movable:
            low = np.maximum(fewest[index], min_copies - trial.sum(axis=0) + trial[index])
            trial[index] = best_row(network, trial, index, low, most[index], totals[index])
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
        return _gain(*(weight[:, item] @ (new - old) for new, old in zip(after, before, strict=True))) / added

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
