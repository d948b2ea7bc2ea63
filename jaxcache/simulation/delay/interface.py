"""A running study of delay, as its protocol sees it."""

import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.engine.machine import Machine, ReadOnly, Table, take
from jaxcache.engine.random import Key
from jaxcache.errors import InputError
from jaxcache.model.utility import Mixed, Utility
from jaxcache.simulation.delay.caches import Caches
from jaxcache.simulation.delay.setup import DelaySetup
from jaxcache.simulation.delay.waiting import Waiting
from jaxcache.simulation.state import Simulation


class Request(NamedTuple):
    """A request that has just been served."""

    node: Array
    item: Array
    delay: Array
    queries: Array
    """How many nodes with a cache it asked, the one that served it included."""


def _of_class(utility: Utility, own: Callable[[Any], Array]) -> Utility:
    """The utility with `own` of each parameter that may differ by class."""
    if isinstance(utility, Mixed):
        return utility.replace(parts=tuple(_of_class(part, own) for part in utility.parts), choice=own(utility.choice))
    return utility.replace(**{name: own(getattr(utility, name)) for name in utility.varying})


class DelaySimulation(Simulation):
    """A running study of delay. `holds` and `wants` are sets of items for each node, which a protocol only reads."""

    _kind_of_caches: ClassVar[Any] = Caches
    _queries: Table  # how many queries each node has made

    def __init__(self, setup: DelaySetup, machine: Machine, key: Key, replicate: Array, pool_size: int) -> None:
        super().__init__(setup, machine, key, replicate)
        self._setup, self.network = setup, setup.network
        self.slot: Any = setup.network.slot
        self.caches: Caches = self._kind_of_caches(self, machine, setup.initial)
        self._waiting = Waiting(machine, self.nodes, self.items, pool_size)
        self.holds = self.caches.holds
        self.wants = ReadOnly(self._waiting.wants, "sim.wants can only be read; keep sets of your own in sim.sets")

    def demand(self, node: Array) -> Array:
        """The rate at which the node asks for each item."""
        return take(self.network.demand, self.node_class(node))

    def utility(self, node: Array, item: Array) -> Utility:
        """What the node's requests for the item are worth."""
        return self.network.utility.at(self.node_class(node), item)

    def utilities(self, node: Array, dtype: Any = float) -> Utility:
        """The node's utility for all items at once: its methods take and give rows, or one number for all items."""

        def own(parameter: Any) -> Array:
            return take(parameter, self.node_class(node)) if jnp.ndim(parameter) == 2 else parameter

        def narrowed(leaf: Any) -> Array:
            return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

        return jax.tree.map(narrowed, jax.tree.map(jnp.asarray, _of_class(self.network.utility, own)))

    def at_once(self, utility: Utility) -> Array:
        """The worth of a request that the node's own cache serves."""
        return utility.at_zero() if self.slot is None else utility(self.slot)

    def store(self, node: Array, item: Array, evict: Array | None = None, condition: Any = True) -> Array:
        """If the condition holds, cache an item that the node lacks and may hold. Says whether it did.

        It takes an empty slot, or else that of the item `evict`, which must be held and not locked, or else any.
        """
        for what, value, count in ("node", node, self.nodes), ("item", item, self.items):
            if isinstance(value, numbers.Integral) and not 0 <= int(value) < count:
                raise InputError(f"there is no {what} {value}; give one from 0 to {count - 1}")
        caches, slot = self.caches, None
        in_range = (node >= 0) & (node < self.nodes) & (item >= 0) & (item < self.items)
        accepted = condition & in_range & caches.accepts(node, item)
        if evict is not None:
            slot = caches.find(node, evict)
            accepted &= (caches.filled(node) < caches.capacity(node)) | caches.may_evict(node, slot)
        self.when(accepted)(lambda: caches.store(node, item, slot))
        return accepted

    def search(self, node: Array, item: Array, condition: Any = True) -> None:
        """If the condition holds, look for another copy of the item as a request does, up to a call of `on_served`.

        No user waits for it, so it counts in no result, and its `delay` is NaN.
        """
        self._waiting.add(node, item, jnp.array(jnp.nan), self._queries[node], really=jnp.asarray(condition))
