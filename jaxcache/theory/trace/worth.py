"""What a request is worth if the first holder comes after a given delay, and the infrastructure may come sooner.

With visits at rate `mu`, and `I_k(d)` the integral of `s^k exp(-mu s) h(s)` from 0 to `d`, the worth and its
integral are

    g(d) = mu I_0(d) + exp(-mu d) h(d)
    G(d) = (1 + mu d) I_0(d) - mu I_1(d)

In slotted time the integrals are sums over slots. One rule of quadrature serves every utility: its panels end at the
utility's jumps and kinks and move with them, so that derivatives see a deadline move.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.model.pytree import is_traced
from jaxcache.model.utility import Exponential, Log, Mixed, Power, Step, Table, Utility

_EDGES = 2.0 ** (np.arange(-240, 360) / 8 + 0.03)  # from 1e-9 to 3e13, and none a round number
_SLACK = 1e-9  # a delay this much over a deadline still meets it, as in `Step` and `Table`


def _parts(utility: Utility) -> list[Utility]:
    if isinstance(utility, Mixed):
        return [inner for part in utility.parts for inner in _parts(part)]
    return [utility]


def _breaks(part: Utility) -> Any:
    """The delays at which a step or a table has a jump or a kink."""
    return part.tau if isinstance(part, Step) else part.times if isinstance(part, Table) else np.empty(0)


def patience(utility: Utility) -> float:
    """A delay past which the utility is known to be level; infinite if there is none."""
    parts = _parts(utility)
    if not all(isinstance(part, Step | Table) and not is_traced(_breaks(part)) for part in parts):
        return np.inf
    return max(float(np.max(_breaks(part))) for part in parts) * (1 + 1000 * _SLACK)


def item_kinds(utility: Utility, items: int) -> np.ndarray:
    """A number for each item, equal for items that share their utility and all its parameters."""
    if not isinstance(utility, Mixed):
        by_item = any(shape and shape[-1] > 1 for shape in utility.shapes().values())
        return np.arange(items) * by_item
    if is_traced(utility.choice):
        return np.arange(items)
    choice = np.atleast_2d(utility.choice) + np.zeros(items, int)
    traits = np.vstack([choice, *(item_kinds(part, items) for part in utility.parts)])
    return np.unique(traits, axis=1, return_inverse=True)[1].ravel()


def _halved(part: Utility, edges: Array) -> Array:
    """The edges, and between each two the delay at which the utility has fallen halfway. That finds a jump."""
    halfway = (part(edges[:-1]) + part(edges[1:])) / 2

    def narrow(_: Any, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        above = part(middle) > halfway
        return jnp.where(above, middle, bounds[0]), jnp.where(above, bounds[1], middle)

    found, _ = jax.lax.fori_loop(0, 52, narrow, (edges[:-1], edges[1:]))
    return jnp.sort(jnp.concatenate([edges, found]))


def shared_edges(utility: Utility) -> Array:
    """The edges of panels that suit every class and item, with the jumps of any function of the user's."""
    edges = jnp.asarray(_EDGES)
    for part in _parts(jax.lax.stop_gradient(utility)):
        if not isinstance(part, Step | Table | Exponential | Power | Log):
            edges = _halved(part, _halved(part, edges))
    return edges


def _rule(start: Array, end: Array, slot: Any) -> tuple[Array, Array]:
    """Gauss's three points and weights for an integral, or for a sum over the ends of the slots that lie between."""
    width = end - start
    if slot is None:
        centre, offset, outer = start + width / 2, width * np.sqrt(0.15), jnp.full_like(width, 5 / 18)
    else:
        squared = jnp.round(width / slot) ** 2
        centre, offset = start + (width + slot) / 2, slot * jnp.sqrt(jnp.maximum(3 * squared - 7, 0) / 20)
        outer = 5 / 6 * (squared - 1) / (3 * squared - 7)
    side = np.array([-1.0, 0.0, 1.0]).reshape(3, *[1] * width.ndim)
    return centre + side * offset, width * jnp.where(side == 0, 1 - 2 * outer, outer)


class Worth:
    """The worth of one node's requests for one item. `rate` is that of its visits to the infrastructure.

    The integrals are of the utility's height above its floor, if it has one, so that they settle.
    """

    def __init__(self, utility: Utility, rate: Array, slot: Any, edges: Array) -> None:
        self._utility, self._rate, self._slot = utility, rate, slot
        self._bounded = jnp.isfinite(utility.limit())
        self._floor = jnp.where(self._bounded, utility.limit(), 0)
        self._decay = rate if slot is None else -jnp.log1p(-rate * slot) / slot
        breaks = jnp.concatenate([jnp.ravel(_breaks(part)) for part in _parts(utility)])
        if breaks.size:
            edges = jnp.sort(jnp.concatenate([edges, jnp.maximum(breaks, edges[0])]))
        if slot is not None:
            edges = slot * jnp.floor(jnp.append(0, edges) / slot * (1 + _SLACK))
        self._edges = edges
        first = jnp.array([self._before(edges[0]) if slot is None else 0.0, 0.0])
        panels = self._moments(edges[:-1], edges[1:])
        # A loop compiles several times faster than `cumsum`.
        self._whole, self._running = jax.lax.scan(lambda total, panel: (total + panel, total), first, panels)

    def _height(self, delay: Array) -> Array:
        return self._utility(delay) - self._floor

    def _before(self, edge: Array) -> Array:
        """The integral up to the first edge, where a utility that is infinite at 0 is a power of the delay."""
        outer, inner = self._height(edge), self._height(edge / 2)
        steep = jnp.isinf(self._utility.at_zero())
        exponent = jnp.log2(jnp.where(steep, outer, 1) / jnp.where(steep, inner, 1))
        return edge * outer / (1 + exponent)

    def _moments(self, start: Array, end: Array) -> Array:
        """What a panel adds to `I_0` and `I_1`, along a last axis."""
        delays, weights = _rule(start, end, self._slot)
        waited = delays if self._slot is None else delays - self._slot  # a visit in the same slot is not sooner
        terms = weights * jnp.exp(-self._decay * waited) * self._height(delays)
        return jnp.sum(terms[..., None] * jnp.where(np.array([False, True]), delays[..., None], 1), axis=0)

    def _integrals(self, delay: Array) -> Array:
        panel = jnp.searchsorted(self._edges[1:-1], delay)
        start = self._edges[panel]
        return self._running[panel] + self._moments(start, jnp.maximum(delay, start))

    def after(self, delay: Array) -> Array:
        """`g`, for positive delays."""
        sooner = self._rate * self._integrals(delay)[..., 0]
        return self._floor + sooner + jnp.exp(-self._decay * delay) * self._height(delay)

    def between(self, shortest: Any, longest: Array) -> Array:
        """The integral of `g` from one delay to another."""
        delay = jnp.stack([shortest, longest])
        plain, weighted = jnp.moveaxis(self._integrals(delay), -1, 0)
        lower, upper = jnp.where(delay > 0, (1 + self._rate * delay) * plain - self._rate * weighted, 0)
        return self._floor * (longest - shortest) + upper - lower

    def at_once(self) -> Array:
        """The worth of a hit in the node's own cache. It is infinite only where there are none, and is then 0."""
        worth = self._utility.immediate(self._slot)
        return jnp.where(jnp.isfinite(worth), worth, 0)

    def never(self, stand_in: Array) -> Array:
        """The worth if no holder ever comes. For a request that then starves, it is that of a delay of `stand_in`."""
        served = self._floor + self._rate * self._whole[0]
        return jnp.where(self._bounded | (self._rate > 0), served, self._utility(stand_in))
