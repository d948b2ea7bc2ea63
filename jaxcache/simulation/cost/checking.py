"""A study of cost that logs every event, and verifies what its protocol does at each."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcache.engine import bits
from jaxcache.engine.machine import lookup
from jaxcache.simulation.checking import SOURCES, CheckingMachine, protocol_line
from jaxcache.simulation.cost.caches import Plan
from jaxcache.simulation.cost.setup import CostSetup
from jaxcache.simulation.cost.state import CostSimulation, Search

_SLACK = 1 + 1e-9


class CheckedPartition(CostSimulation):
    """What a protocol puts in the caches in `start` is neither logged nor verified."""

    def __init__(self, setup: CostSetup, machine: CheckingMachine, *rest: Any) -> None:
        super().__init__(setup, machine, *rest)
        self._checks, self._asked = machine, self.table(jnp.full(2, -1))  # the node and item of the present request
        self._keep, self._on_request = self.caches.keep, self._policy.on_request
        vars(self.caches)["keep"], vars(self._policy)["on_request"] = self._checked_keep, self._checked_request

    def _link(self, time: Array, a: Array, b: Array, up: Array) -> None:
        self.when(up > 0)(lambda: self._checks.log(time, "contact", a, peer=b))
        self.when(up == 0)(lambda: self._checks.log(time, "parting", a, peer=b))
        super()._link(time, a, b, up)

    def _checked_request(self, sim: CostSimulation, search: Search) -> None:
        node, item = search.node, search.item
        elsewhere = jnp.where(search.remote, SOURCES.index("remote"), SOURCES.index("server"))
        source = jnp.where(search.local, SOURCES.index("local"), elsewhere)
        self._checks.log(self.now, "request", node, item=item)
        self._checks.log(self.now, "served", node, item=item, source=source, delay=0)
        self._asked[...] = jnp.stack([node, item])
        self._on_request(sim, search)
        self._asked[...] = -1
        self._require_sound(node)

    def _checked_keep(self, node: Array, item: Array, plan: Plan) -> Array:
        checks, line, holders = self._checks, protocol_line(), self.caches.holders
        checks.require_below("the node", node, self.nodes, line)
        checks.require_below("the item", item, self.items, line)
        message = "node {} keeps item {}, which does not fit; do so only under sim.when(plan.loss < jnp.inf)"
        checks.require(plan.loss < jnp.inf, message, node, item, line=line)
        held, before = holders[item, node], self.caches.slots[node]
        message = "node {} keeps item {}, which it cannot get here; keep only search.item, in search.node"
        checks.require(held | jnp.all(self._asked[...] == jnp.stack([node, item])), message, node, item, line=line)
        slot = self._keep(node, item, plan)
        after = self.caches.slots[node]
        message = "node {} now holds item {} twice; keep an item only under sim.when(~search.local)"
        checks.require(jnp.sum(after == item) == 1, message, node, item, line=line)

        @self.each(bits.pack((before < self.items) & (before != after) & (before != item)))
        def _(emptied: Array) -> None:
            checks.log(self.now, "evict", node, item=before[emptied])

        self.when(~held)(lambda: checks.log(self.now, "store", node, item=item))
        return slot

    def _require_sound(self, node: Array) -> None:
        """The node's cache is within its capacity, and its slots and the sets of holders tell the same."""
        caches = self.caches
        slots = caches.slots[node]
        used, held = slots < self.items, caches.holders.table[...][:, node >> 6] & bits.bit(node) != 0
        agree = jnp.all(~used | lookup(held, slots)) & (held[:-1].sum() == used.sum())
        load = used.sum() if caches.sizes is None else caches.held_sizes(node).sum()
        message = "the cache of node {} is overfull or at odds with its holders; change it only with sim.caches.keep"
        self._checks.require(agree & (load <= caches.capacity(node) * _SLACK), message, node)
