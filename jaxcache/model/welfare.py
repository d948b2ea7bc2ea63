"""The one welfare. The optimum, the fluid models, the sensitivities and the simulator all call it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.model.network import Network, request_shares
from jaxcache.model.precision import double, floats
from jaxcache.model.pytree import is_traced

_TINY_RATE = 1e-30
_LEEWAY = 1e-3  # shares that were rounded for print, or nudged to take a difference, still count as an allocation
_WHOLE_CLASS = 1 - 4e-16  # XLA may divide by multiplying, and 49 * (1 / 49) is less than 1
_STEEP = 1e20  # stands for the infinite slope at a rate of 0, which would turn into NaN against a zero


def service_rate(network: Network, allocation: Any) -> Array:
    """`rho`: the rate at which a waiting request of each class for each item is served."""
    contact_rate, infrastructure_rate = network.rates()
    return infrastructure_rate[:, None] + jnp.matmul(
        contact_rate, network.nodes[:, None] * allocation, precision="highest"
    )


def request_worth(network: Network, allocation: Any, rate: Any) -> tuple[Array, Array]:
    """The mean worth of a request served at `rate`, and the chance that it starves, which the mean leaves out.

    A request starves if it is never served and its utility has no floor.
    """
    utility, slot = network.utility, network.slot
    never, limit = rate <= 0, utility.limit()
    bounded = jnp.isfinite(limit)
    stand_in = jnp.where(bounded, _TINY_RATE, 1.0)  # for a rate of 0, at which the mean cannot be computed
    mean = utility.delayed(rate + jnp.where(never, stand_in, 0.0), slot)
    limit_with_slope = jnp.where(bounded, limit, 0) + mean - jax.lax.stop_gradient(mean)
    at_no_rate = jnp.where(bounded, limit_with_slope, _STEEP * rate)
    mean = jnp.where(never, at_no_rate, mean)

    at_once = utility.immediate(slot)
    at_once = jnp.where(jnp.isfinite(at_once), at_once, 0)  # infinite only where no node serves itself
    worth = allocation * at_once + (1 - allocation) * mean
    helpless = never & ~bounded  # a class in this plight that holds the item everywhere cannot spare a copy
    everywhere = allocation >= _WHOLE_CLASS
    cliff = jnp.where(helpless & everywhere, _STEEP, 0) * (allocation - jax.lax.stop_gradient(allocation))
    return worth + cliff, jnp.where(helpless & ~everywhere, 1 - allocation, 0)


def item_parts(network: Network, allocation: Any) -> tuple[Array, Array]:
    """Each item's term of the welfare without the requests that starve, and their share of all requests."""
    weight = request_shares(network)
    worth, starving = request_worth(network, allocation, service_rate(network, allocation))
    return jnp.sum(weight * worth, axis=0), jnp.sum(weight * starving, axis=0)


def item_welfare(network: Network, allocation: Any) -> Array:
    """Each item's term of the welfare, of shape (items,). A term depends on its own column of `allocation` alone."""
    terms, starving = item_parts(network, allocation)
    return terms + jnp.where(starving > 0, -jnp.inf, 0)


@jax.jit
def _total(network: Network, shares: Array) -> Array:
    return item_welfare(network, jnp.broadcast_to(shares, network.demand.shape)).sum()


def _check_fit(network: Network, shares: np.ndarray) -> None:
    """Refuse shares that the caches cannot hold."""
    if not is_traced(network.cache):
        used = shares.sum(axis=1)
        for index in np.flatnonzero(used > network.cache * (1 + _LEEWAY) + _LEEWAY):
            raise InputError(
                f"allocation puts {used[index]:g} items on a node of class {index}, which has "
                f"{network.cache[index]:g} slots; give each class a row of shares that add up to its cache at most"
            )
    if not is_traced(network.permanent, network.blacklist):
        for name, listed, share in (("permanent", network.permanent, 1), ("blacklist", network.blacklist, 0)):
            for index, item in np.argwhere(listed & (np.abs(shares - share) > _LEEWAY)):
                raise InputError(
                    f"allocation gives item {item} a share of {shares[index, item]:g} in class {index}, where "
                    f"network.{name} lists it; make that share {share}"
                )


@double
def welfare(network: Network, allocation: ArrayLike) -> Array:
    """Mean utility of a request when a share `allocation[i, w]` of class `i` holds item `w`.

        rho_iw = mu_i + sum_j m_ij n_j x_jw
        W      = sum_iw n_i d_iw [x_iw h(0) + (1 - x_iw) H(rho_iw)] / sum_iw n_i d_iw

    This is equation 20 of Ioannidis, Massoulié and Chaintreau, and equations 2 to 5 of Reich and Chaintreau, for each
    request. An item that some requests can never get makes it minus infinity if the utility has no floor; the gradient
    then stays finite, and points steeply towards that item.

    >>> network = Network(nodes=50, cache=5, contact_rate=0.05, demand=zipf(50), utility=Power(0))
    >>> print(f"{welfare(network, [0.1] * 50):.4f}")
    -3.6000
    """
    shares = floats(allocation, "allocation")
    if shares.shape not in ((), (network.items,), (network.classes, network.items)):
        raise InputError(
            f"allocation has shape {shares.shape}; give {network.classes} classes by {network.items} items, or one row"
        )
    if not is_traced(shares):
        if not ((shares >= -1e-9) & (shares <= 1 + 1e-9)).all():
            raise InputError(
                "allocation holds the share of a class that has an item, from 0 to 1; divide copies by nodes"
            )
        _check_fit(network, np.broadcast_to(shares, network.demand.shape))
    return _total(network, shares)
