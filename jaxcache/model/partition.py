"""Nodes that can all reach each other, and what their requests cost the provider."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.model.network import Population, check_population, population, spread
from jaxcache.model.precision import floats
from jaxcache.model.pytree import is_traced


class Partition(Population):
    """A request costs 0 from the node's own cache, `rebate` from another node, and 1 from the server.

    This is the pricing of Taghizadeh et al., section 2.3.

    Args:
        nodes: the size of each class; a number for one class.
        cache: the room of a node; a number, or one for each class.
        demand: the rate at which one node asks for each item; one row for all classes, or one for each.
        rebate: what the provider pays a node that serves another, as a share of the cost of a download.
        sizes: the room that each item takes, in the unit of `cache`; None for one slot each.

    The attributes have full shapes: (classes,), (classes, items) or (items,).
    """

    def __init__(
        self,
        *,
        nodes: ArrayLike | Sequence[Any],
        cache: ArrayLike | Sequence[Any],
        demand: ArrayLike | Sequence[Any],
        rebate: ArrayLike,
        sizes: ArrayLike | Sequence[Any] | None = None,
    ) -> None:
        self.nodes, self.cache, self.demand = population(nodes, cache, demand)
        self.rebate = floats(rebate, "pricing.rebate")
        check_share(self.rebate, "pricing.rebate", "the share of a download's cost that a peer is paid")
        form = f"a number, or an entry for each of the {self.items} items"
        self.sizes = None if sizes is None else spread(sizes, (self.items,), "demand.sizes", form)
        if not is_traced(self):
            self._check()

    def _check(self) -> None:
        check_population(self.nodes, self.demand)
        if self.sizes is None:
            return
        for item in np.flatnonzero(self.sizes == 0):
            raise InputError(f"demand.sizes gives item {item} a size of 0; every size must be positive")
        for item in np.flatnonzero(self.sizes > self.cache.max()):
            raise InputError(
                f"item {item} has size {self.sizes[item]:g}, larger than every cache (at most {self.cache.max():g}); "
                "lower it in demand.sizes or raise network.cache"
            )


def check_share(value: Any, name: str, meaning: str) -> None:
    """Refuse anything but one number from 0 to 1."""
    if np.ndim(value) != 0 or not (is_traced(value) or 0 <= value <= 1):
        raise InputError(f"{name} is {value}; it must be a number from 0 to 1: {meaning}")
