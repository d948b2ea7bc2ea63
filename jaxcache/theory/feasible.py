"""The allocations that fill every cache and honour permanent and blacklisted items."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.model.network import Network


def _total(values: Array) -> Array:
    return values.sum(axis=-1, keepdims=True)


class Feasible(NamedTuple):
    """Shares between `low` and `high`, (classes, items), whose rows add up to `total`, (classes, 1)."""

    low: Array
    high: Array
    total: Array

    @classmethod
    def of(cls, network: Network) -> Self:
        low, high = jnp.where(network.permanent, 1.0, 0.0), jnp.where(network.blacklist, 0.0, 1.0)
        return cls(low, high, jnp.minimum(network.cache[:, None], _total(high)))

    def centre(self) -> Array:
        """The uniform allocation."""
        room = self.high - self.low
        return self.low + room * (self.total - _total(self.low)) / jnp.maximum(_total(room), 1)

    def movable(self) -> Array:
        """The shares that are not the same in every allocation."""
        return (self.high > self.low) & (self.total > _total(self.low)) & (self.total < _total(self.high))

    def _last_in(self, ranked: Array) -> Array:
        """Of each class's choices, best first, the last that finds room."""
        place = jnp.clip(jnp.ceil(self.total - _total(self.low)) - 1, 0, ranked.shape[-1] - 1)
        return jnp.take_along_axis(ranked, place.astype(int), axis=-1)

    def threshold(self, votes: Array) -> Array:
        """The fewest votes that win a place in each class's cache."""
        return -self._last_in(jnp.sort(jnp.where(self.high > self.low, -votes, jnp.inf), axis=-1, stable=False))

    def corner(self, votes: Array) -> Array:
        """The allocation with the most votes: each class holds its top items, and those that tie share equally."""
        # Only sorted values are compared: XLA may compute `votes` twice, and round it differently.
        keys = jnp.where(self.high > self.low, -jax.lax.stop_gradient(votes), jnp.inf)
        ranked, items = jax.lax.sort((keys, jax.lax.broadcasted_iota("int32", keys.shape, 1)), is_stable=False)
        least = self._last_in(ranked)
        above, tied = ranked < least, ranked == least
        slots_left = self.total - _total(self.low) - _total(above)
        held = above + tied * slots_left / _total(tied)
        return self.low.at[jnp.arange(len(keys))[:, None], items].add(held, unique_indices=True)

    def project(self, point: Array, give: Any = 1.0) -> tuple[Array, Array]:
        """The allocation `clip(point - price * give)` that fills the caches, and each class's price.

        That is the nearest one in the metric `1 / give`. It is found by Bitran and Hax's pegging: solve without the
        bounds, and peg the shares on the side that oversteps more. Each round pegs at least one.
        """

        def solve(pegs: Array, bounds: Feasible, point: Array, give: Array) -> tuple[Array, Array]:
            free = pegs == 0
            held = jnp.where(free, point, jnp.where(pegs > 0, bounds.high, bounds.low))
            slack = _total(jnp.where(free, give, 0))
            price = (_total(held) - bounds.total) / jnp.where(slack > 0, slack, jnp.inf)
            return jnp.where(free, point - price * give, held), price

        frozen = bounds, *_ = jax.lax.stop_gradient((self, point, jnp.asarray(give)))

        def peg(state: tuple[Array, Array]) -> tuple[Array, Array]:
            pegs = state[0]
            shares, _ = solve(pegs, *frozen)
            overstep = shares - jnp.clip(shares, bounds.low, bounds.high)
            side = jnp.where(_total(overstep) > 0, 1.0, -1.0)
            return jnp.where(overstep * side > 0, side, pegs), jnp.any(overstep * side > 0)

        start = jnp.where(bounds.high > bounds.low, 0.0, -1.0), jnp.array(True)
        pegs, _ = jax.lax.while_loop(lambda state: state[1], peg, start)
        shares, price = solve(pegs, self, point, give)
        shares, _ = solve(pegs, self, shares, give)  # a distant point leaves rounding in the sum
        return shares + jax.lax.stop_gradient(jnp.clip(shares, self.low, self.high) - shares), price
