"""LRU, LFU and random eviction in a study of cost. The requester keeps the item, and serving is not a use."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcache.simulation.cost.caches import Plan
from jaxcache.simulation.cost.hooks import CostPolicy
from jaxcache.simulation.cost.state import CostSimulation, Search


@dataclasses.dataclass
class _Evicting(CostPolicy):
    """Evicts the slots of least score, as many as it takes."""

    def start(self, sim: CostSimulation) -> None:
        self.score = sim.table(jnp.zeros((sim.nodes, sim.caches.width)))

    def used(self, sim: CostSimulation, score: Any) -> Array:
        """An item's score after one more use. A new item had a score of 0."""
        raise NotImplementedError

    def noise(self, sim: CostSimulation) -> Any:
        """A row that scores are multiplied by at an eviction."""
        return 1.0

    def order(self, sim: CostSimulation, search: Search, noise: Any) -> Array:
        """An item that is held gives way to itself, so that a hit and a miss can take one path without a branch."""
        return jnp.where(sim.caches.slots[search.node] == search.item, 0, 1 + self.score[search.node] * noise)

    def keep(self, sim: CostSimulation, search: Search, plan: Plan) -> None:
        slot = sim.caches.keep(search.node, search.item, plan)
        self.score.update((search.node, slot), lambda old: self.used(sim, jnp.where(search.local, old, 0)))

    def note_hit(self, sim: CostSimulation, search: Search) -> None:
        self.score.update((search.node, sim.caches.find(search.node, search.item)), lambda old: self.used(sim, old))

    def on_request(self, sim: CostSimulation, search: Search) -> None:
        caches, noise = sim.caches, self.noise(sim)

        def make_room() -> Plan:
            order = self.order(sim, search, noise)
            return caches.plan(search.node, search.item, order, order=None if caches.sizes is None else order)

        if caches.sizes is not None:
            sim.when(search.local)(lambda: self.note_hit(sim, search))
            plan = sim.look(make_room)
            sim.when(~search.local & (plan.loss < jnp.inf))(lambda: self.keep(sim, search, plan))
        elif caches.all_usable:
            self.keep(sim, search, sim.look(make_room))
        else:
            plan = sim.look(make_room)
            sim.when(plan.loss < jnp.inf)(lambda: self.keep(sim, search, plan))


class LRU(_Evicting):
    """Evicts the item that the node has gone longest without asking for."""

    def used(self, sim: CostSimulation, score: Any) -> Array:
        return sim.requests + 1.0


class LFU(_Evicting):
    """Evicts the item that the node has asked for least since it stored it; of several, the least recently used."""

    def used(self, sim: CostSimulation, score: Any) -> Array:
        return jnp.floor(score) + 1 + sim.requests * 2.0**-32


class Random(_Evicting):
    """Evicts any item, with equal chance."""

    def used(self, sim: CostSimulation, score: Any) -> Array:
        return jnp.ones(())

    def noise(self, sim: CostSimulation) -> Array:
        return 1 + sim.uniform(sim.caches.width)
