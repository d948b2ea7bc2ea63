"""A running study of delay, as its protocol sees it."""

from typing import Any, NamedTuple

from jax import Array

from jaxcache.engine.machine import Machine
from jaxcache.engine.random import Key
from jaxcache.model.utility import Utility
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


class DelaySimulation(Simulation):
    """A running study of delay. `holds` and `wants` are sets of items for each node, which a protocol only reads."""

    def __init__(self, setup: DelaySetup, machine: Machine, key: Key, replicate: Array, pool_size: int) -> None:
        super().__init__(setup, machine, key, replicate)
        self._setup, self.network = setup, setup.network
        self.slot: Any = setup.network.slot
        self.caches = Caches(self, machine, setup.initial)
        self._waiting = Waiting(machine, self.nodes, self.items, pool_size)
        self.holds, self.wants = self.caches.holds, self._waiting.wants

    def utility(self, node: Array, item: Array) -> Utility:
        """What the node's requests for the item are worth."""
        return self.network.utility.at(self.node_class(node), item)

    def at_once(self, utility: Utility) -> Array:
        """The worth of a request that the node's own cache serves."""
        return utility.at_zero() if self.slot is None else utility(self.slot)

    def store(self, node: Array, item: Array) -> Array:
        """Cache the item in an empty slot or over a random one, if the node lacks it and can. Says whether it did."""
        accepted = self.caches.accepts(node, item)
        self.when(accepted)(lambda: self.caches.store(node, item))
        return accepted
