"""Hit rates and cost of any placement in a partition."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.model.network import request_shares
from jaxcache.model.partition import Partition
from jaxcache.model.precision import double, floats
from jaxcache.model.pytree import is_traced


class HitRates(NamedTuple):
    """The shares of requests served by the node's own cache and by another node, and the mean cost of a request."""

    local: Any
    remote: Any
    cost: Any


def priced(local: Any, remote: Any, rebate: Any) -> HitRates:
    """Equation 4 of Taghizadeh et al."""
    return HitRates(local, remote, 1 - local - (1 - rebate) * remote)


def _checked(partition: Partition, copies: ArrayLike) -> Any:
    counts = floats(copies, "copies")
    counts = counts[None] if counts.ndim == 1 else counts
    if counts.shape != partition.demand.shape:
        raise InputError(
            f"copies has shape {counts.shape}; give {partition.classes} classes by {partition.items} items"
        )
    if not is_traced(counts, partition):
        if not np.all((counts >= -1e-9) & (counts <= partition.nodes[:, None] + 1e-9)):
            raise InputError("copies counts the nodes of a class that hold an item: from 0 to network.nodes")
        used = np.sum(counts * (1 if partition.sizes is None else partition.sizes), axis=1)
        for index in np.flatnonzero(used > partition.nodes * partition.cache * (1 + 1e-9)):
            raise InputError(
                f"the copies of class {index} do not fit in its caches; place fewer or raise network.cache"
            )
    return counts


def _sources(partition: Partition, copies: Array) -> tuple[Array, Array]:
    """The chance that a request of each class for each item is a local hit, and a remote one."""
    local = copies / partition.nodes[:, None]
    return local, jnp.minimum(copies.sum(axis=0), 1) - local


@jax.jit
def _hit_rates(partition: Partition, copies: Array) -> HitRates:
    weight = request_shares(partition)
    local, remote = _sources(partition, copies)
    return priced(jnp.sum(weight * local), jnp.sum(weight * remote), partition.rebate)


@double
def hit_rates(partition: Partition, copies: ArrayLike) -> HitRates:
    """Hit rates and cost when `copies[i, w]` nodes of class `i` hold item `w` (Taghizadeh et al., equations 4 to 6).

        local  = sum_iw p_iw copies_iw / n_i                    p_iw: the share of all requests
        remote = sum_iw p_iw min(1, sum_j copies_jw) - local
        cost   = 1 - local - (1 - rebate) remote

    >>> print(f"{hit_rates(Partition(nodes=2, cache=1, demand=[2, 1, 1], rebate=0.5), [1, 1, 0]).cost:.4f}")
    0.4375
    """
    return _hit_rates(partition, _checked(partition, copies))
