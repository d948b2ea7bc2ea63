"""Split Cache in its steady state: `l` slots of each node hold the most popular items, and the rest one copy each.

The pattern follows the popularity in the whole partition. Items of unequal size count as of their mean size, which
makes the figures estimates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.model.network import request_shares
from jaxcache.model.partition import Partition, check_share
from jaxcache.model.precision import double, floats
from jaxcache.model.pytree import is_traced

_WINDOW = 1e-4  # slopes are taken over this many slots, so that an optimum on a kink follows the kink


class Split(NamedTuple):
    """How many slots of a node hold duplicates, and the cost of a request."""

    slots: int
    cost: float


class RelaxedSplit(NamedTuple):
    """The share of a cache that holds duplicates, and the cost of a request."""

    share: Any
    cost: Any


def check_one_cache(partition: Partition) -> None:
    if not is_traced(partition.cache) and np.ptp(partition.cache) > 0:
        raise InputError(
            "the formulas of Split Cache need the same network.cache in every class; with unequal caches, give the "
            "policy a number for duplicate_share, and compare it with the best placement"
        )


def _split_cost(duplicated: Any, stored: Any, rebate: Any, nodes: Any) -> Any:
    """Equation 11, from the shares of requests for items that are duplicated, and that are stored at all."""
    return 1 - duplicated - (1 - rebate + rebate / nodes) * (stored - duplicated)


def cumulative(popularity: np.ndarray) -> np.ndarray:
    """`f`: the share of requests for the 0, 1, 2, ... most popular items."""
    return np.concatenate([[0], np.cumsum(np.sort(popularity)[::-1])]) / popularity.sum()


def _best(popularity: np.ndarray, cache: float, rebate: float, nodes: float, size: float = 1.0) -> Split:
    table = cumulative(popularity)
    slots = np.arange(int(min(cache, np.ceil(len(popularity) * size))) + 1)
    ranks = np.stack([slots, slots + nodes * (cache - slots)]) / size
    duplicated, stored = np.interp(ranks, np.arange(len(table)), table)
    costs = _split_cost(duplicated, stored, rebate, nodes)
    best = np.flatnonzero(costs <= costs.min() + 1e-14)[-1]
    return Split(int(best), float(costs[best]))


def best_split_slots(popularity: ArrayLike, cache: float, rebate: float, nodes: float) -> int:
    """The duplicate slots of least cost in a partition of `nodes`; the most, if several tie. Weights have any order."""
    partition = Partition(nodes=nodes, cache=cache, demand=popularity, rebate=rebate)
    return best_split(partition).slots


@double
def best_split(partition: Partition) -> Split:
    """The whole number of duplicate slots with the least `split_cost`, and that cost.

    >>> best_split(Partition(nodes=40, cache=50, demand=zipf(5000, 0.8), rebate=0.8)).slots
    34
    """
    check_one_cache(partition)
    size = 1.0 if partition.sizes is None else partition.sizes.mean()
    return _best(partition.nodes @ partition.demand, partition.cache[0], partition.rebate, partition.nodes.sum(), size)


def _ranked(partition: Partition) -> tuple[Array, Array]:
    """Popularity in falling order, and the cache counted in items."""
    cache = jnp.average(partition.cache, weights=partition.nodes)
    size = 1.0 if partition.sizes is None else partition.sizes.mean()
    return -jnp.sort(-request_shares(partition).sum(axis=0)), cache / size


def _smooth_cost(partition: Partition, popularity: Array, cache: Array) -> Any:
    """The cost as a function of real slots. Between whole ranks `f` is Schumaker's spline, which keeps it concave."""
    items, nodes = len(popularity), partition.nodes.sum()
    table = jnp.cumsum(popularity) - popularity
    first = 1.5 * popularity[:1] - popularity[min(1, items - 1)] / 2
    slopes = jnp.concatenate([first, (popularity[:-1] + popularity[1:]) / 2, popularity[-1:]])

    def share(rank: Array) -> Array:
        index = jnp.clip(jnp.floor(rank), 0, items - 1).astype(int)
        part, mean = rank - index, popularity[index]
        above, below = slopes[index] - mean, mean - slopes[index + 1]
        bent = (above > 1e-12 * mean) & (below > 1e-12 * mean)
        knot = jnp.where(bent, below, 1) / jnp.where(bent, above + below, 2)
        before_knot = above * part * (1 - part / (2 * knot))
        after_knot = below * (1 - part) * (1 - (1 - part) / (2 - 2 * knot))
        bulge = jnp.where(part < knot, before_knot, after_knot)
        return jnp.where(rank >= items, 1.0, table[index] + mean * part + jnp.where(bent, bulge, 0))

    return lambda slots: _split_cost(share(slots), share(slots + nodes * (cache - slots)), partition.rebate, nodes)


@jax.jit
def _cost_at(partition: Partition, share: Array) -> Array:
    popularity, cache = _ranked(partition)
    return _smooth_cost(partition, popularity, cache)(share * cache)


@double
def split_cost(partition: Partition, duplicate_share: ArrayLike) -> Array:
    """The cost of a request when `duplicate_share` of each cache holds duplicates (Taghizadeh et al., equation 11).

        cost = 1 - f(l) - (1 - rebate + rebate / nodes) [f(l + nodes (cache - l)) - f(l)],   l = duplicate_share cache

    `f(k)` is the share of requests for the `k` most popular items: the exact sum at whole `k`, and smooth in between.
    """
    share = floats(duplicate_share, "duplicate_share")
    check_share(share, "duplicate_share", "the part of a cache that holds duplicates")
    check_one_cache(partition)
    return _cost_at(partition, share)


@jax.jit
def _relaxed(partition: Partition) -> RelaxedSplit:
    popularity, cache = _ranked(partition)
    cost = _smooth_cost(partition, popularity, cache)
    frozen = _smooth_cost(*jax.lax.stop_gradient((partition, popularity, cache)))

    def slope(cost: Any, slots: Array) -> Array:
        return cost(slots + _WINDOW) - cost(slots - _WINDOW)

    def halve(_: Any, ends: Array) -> Array:
        middle = ends.mean()
        return ends.at[jnp.where(slope(frozen, middle) > 0, 1, 0)].set(middle)

    most = jax.lax.stop_gradient(cache)
    low, high = jax.lax.fori_loop(0, 60, halve, jnp.stack([0 * most, most]))
    # A Newton step of length 0 carries the derivative of the root, by the implicit function theorem.
    residual, curvature = slope(cost, low), jax.grad(lambda slots: slope(frozen, slots))(low)
    root = low - (residual - jax.lax.stop_gradient(residual)) / jnp.where(curvature > 1e-18, curvature, jnp.inf)
    share = jnp.where(high >= most, 1.0, jnp.where(low <= 0, 0.0, root / jnp.where(most > 0, cache, 1)))
    return RelaxedSplit(share, cost(share * cache))


@double
def relaxed_split(partition: Partition) -> RelaxedSplit:
    """The real `duplicate_share` with the least `split_cost`, and that cost.

    Both can be differentiated in the rebate, the cache, the number of nodes and the demand.
    """
    check_one_cache(partition)
    return _relaxed(partition)
