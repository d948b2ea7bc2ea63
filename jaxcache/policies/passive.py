"""LRU, LFU and random eviction in a study of delay. A requester keeps what it was served, and serving is not a use."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.simulation.delay.interface import DelaySimulation, Request


@dataclasses.dataclass
class DelayRandom(DelayPolicy):
    """Evicts any item that is not locked, with equal chance."""

    counts_queries: ClassVar = False

    def on_served(self, sim: DelaySimulation, request: Request) -> None:
        sim.store(request.node, request.item)


@dataclasses.dataclass
class DelayLRU(DelayPolicy):
    """Evicts the item that the node has gone longest without asking for or being served."""

    counts_queries: ClassVar = False

    def start(self, sim: DelaySimulation) -> None:
        self.used_at = sim.table(jnp.full((sim.nodes, sim.items), -1.0))

    def on_request(self, sim: DelaySimulation, node: Array, item: Array) -> None:
        self.used_at[node, item] = sim.now

    def candidates(self, sim: DelaySimulation, node: Array) -> Array:
        """For each slot, whether its item may be the one to go."""
        return sim.caches.unlocked_slots(node)

    def victim(self, sim: DelaySimulation, node: Array) -> Array:
        """The candidate that was used longest ago; of several, the item with the lowest number."""
        candidates, used_at = self.candidates(sim, node), sim.caches.by_slot(node, self.used_at[node])
        oldest = candidates & (used_at == sim.worst(candidates, used_at).score)
        return jnp.where(oldest, sim.caches.slots[node], sim.items).min()

    def on_served(self, sim: DelaySimulation, request: Request) -> None:
        node, item = request.node, request.item
        self.used_at[node, item] = sim.now
        sim.store(node, item, evict=sim.look(lambda: self.victim(sim, node)))


@dataclasses.dataclass
class DelayLFU(DelayLRU):
    """Evicts the item that has served the fewest requests since it was stored; of several, the least recently used."""

    def start(self, sim: DelaySimulation) -> None:
        super().start(sim)
        self.uses = sim.table(jnp.zeros((sim.nodes, sim.items), int))

    def on_request(self, sim: DelaySimulation, node: Array, item: Array) -> None:
        super().on_request(sim, node, item)
        self.uses.add((node, item), sim.holds[node, item])

    def candidates(self, sim: DelaySimulation, node: Array) -> Array:
        unlocked, uses = super().candidates(sim, node), sim.caches.by_slot(node, self.uses[node])
        return unlocked & (uses == sim.worst(unlocked, uses).score)

    def on_served(self, sim: DelaySimulation, request: Request) -> None:
        held = sim.holds[request.node, request.item]
        self.uses.update((request.node, request.item), lambda uses: jnp.where(held, uses, 0) + 1)
        super().on_served(sim, request)
