"""How an optimum moves with its network, from the conditions that hold there and not from the steps that found it.

Shares on a bound stay there. The others keep equal marginal welfare within each class, and fill its caches.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.model.network import Network
from jaxcache.model.welfare import item_parts, item_welfare
from jaxcache.theory.ascent import gradient
from jaxcache.theory.feasible import Feasible

_ON_BOUND = 1e-12
_TIE = 1e-9
_RIDGE = 1e-9  # where classes can trade copies at no loss, the optimum is not unique, and this picks a small move


def _free(network: Network, shares: Array) -> Array:
    feasible = Feasible.of(network)
    return feasible.movable() & (shares > feasible.low + _ON_BOUND) & (shares < feasible.high - _ON_BOUND)


def _evenly(mask: Array) -> Array:
    return mask / jnp.maximum(mask.sum(axis=1, keepdims=True), 1)


def at_the_edge(network: Network, shares: Array, slopes: Array) -> Array:
    """How a class with every share on a bound takes up a change of its cache.

    More room goes to the best item it lacks, and less comes from the worst it holds. The welfare has a kink there, and
    like a central difference this takes the mean of the two sides, or the only side.
    """
    feasible = Feasible.of(network)
    choice = feasible.high > feasible.low
    lacked, held = choice & (shares < 0.5), choice & (shares >= 0.5)
    best = jnp.max(jnp.where(lacked, slopes, -jnp.inf), axis=1, keepdims=True)
    worst = jnp.min(jnp.where(held, slopes, jnp.inf), axis=1, keepdims=True)
    entering = _evenly(lacked & jnp.isclose(slopes, best, rtol=_TIE, atol=0))
    leaving = _evenly(held & jnp.isclose(slopes, worst, rtol=_TIE, atol=0))
    sides = (entering + leaving).sum(axis=1, keepdims=True)
    stuck = ~_free(network, shares).any(axis=1, keepdims=True)
    return jnp.where(stuck, (entering + leaving) / jnp.maximum(sides, 1), 0)


def _cache_price(network: Network, shares: Array) -> Array:
    """The welfare that one more slot on each node of a class brings, (classes, 1)."""
    slopes, free = gradient(network, shares), _free(network, shares)
    held = jnp.where(free, shares, 0)
    taken = held / jnp.maximum(held.sum(axis=1, keepdims=True), _ON_BOUND) + at_the_edge(network, shares, slopes)
    return jnp.sum(taken * slopes, axis=1, keepdims=True)


def _allocation_change(network: Network, shares: Array, change: Network, room: Array) -> Array:
    """The change of the optimal `shares` under a `change` of the network that adds `room` to each class's cache."""
    classes, free = network.classes, _free(network, shares)
    slopes, bend = jax.linearize(lambda shares: gradient(network, shares), shares)
    forced = at_the_edge(network, shares, slopes) * room
    push = jax.jvp(gradient, (network, shares), (change, forced))[1]

    # The Hessian couples classes but not items: one block of (classes, classes) for each item.
    blocks = -jax.vmap(lambda row: bend(row[:, None] * free))(jnp.eye(classes)).T
    pairs = free.T[:, :, None] & free.T[:, None, :]
    blocks = jnp.where(pairs, blocks, 0)
    size = jnp.abs(blocks).sum(axis=2) + jnp.abs(slopes.T)
    size = jnp.where(free.T, size + 1e-30 * jnp.max(jnp.where(free.T, size, 0)) + 1e-100, 1)
    blocks += jnp.where(free.T, _RIDGE * size, 1)[:, :, None] * jnp.eye(classes)
    give = jnp.where(pairs, _inverse(blocks / size[:, :, None]) / size[:, None, :], 0)

    def respond(force: Array) -> Array:
        return jnp.einsum("wij,jw->iw", give, jnp.where(free, force, 0))

    some = free.any(axis=1)
    overflow = respond(push).sum(axis=1) - jnp.where(some, room[:, 0], 0)
    price = _inverse(give.sum(axis=0) + jnp.diag(jnp.where(some, 0.0, 1.0))) @ overflow
    return forced + respond(push - price[:, None])


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else jnp.linalg.inv(matrices)


def _room(network: Network, change: Network) -> Array:
    return jax.jvp(lambda network: Feasible.of(network).total, (network,), (change,))[1]


@jax.custom_jvp
def _allocation(network: Network, shares: Array) -> Array:
    return shares


@_allocation.defjvp
def _allocation_rule(primals: tuple[Network, Array], tangents: tuple[Network, Array]) -> tuple[Array, Array]:
    network, change, shares = primals[0], tangents[0], _allocation(*primals)
    return shares, _allocation_change(network, shares, change, _room(network, change))


@jax.custom_jvp
def _welfare(network: Network, shares: Array) -> Array:
    return item_welfare(network, shares).sum()


@_welfare.defjvp
def _welfare_rule(primals: tuple[Network, Array], tangents: tuple[Network, Array]) -> tuple[Array, Array]:
    """The envelope theorem: the shares' own move counts only through the room that they fill."""
    network, change, shares = primals[0], tangents[0], _allocation(*primals)
    _, direct = jax.jvp(lambda network: item_parts(network, shares)[0].sum(), (network,), (change,))
    return _welfare(*primals), direct + jnp.sum(_cache_price(network, shares) * _room(network, change))


@jax.jit
def optimal_allocation(network: Network, shares: Array) -> Array:
    """`shares`, which are optimal for `network`, with the derivatives of an optimum."""
    return _allocation(network, jax.lax.stop_gradient(shares))


@jax.jit
def optimal_welfare(network: Network, shares: Array) -> Array:
    """The welfare of `shares`, which are optimal for `network`, with the derivatives of an optimum."""
    return _welfare(network, jax.lax.stop_gradient(shares))
