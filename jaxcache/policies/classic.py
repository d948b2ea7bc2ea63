"""LRU, LFU and random eviction. The requester always stores the item, and serving a peer is not a use."""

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

    def on_request(self, sim: CostSimulation, search: Search) -> None:
        node, item, caches = search.node, search.item, sim.caches

        def keep(plan: Plan) -> None:
            slot = caches.keep(node, item, plan)
            self.score.update((node, slot), lambda old: self.used(sim, jnp.where(search.local, old, 0)))

        def order() -> Array:
            # An item that is held gives way to itself, so that a hit and a miss take one path without a branch.
            return jnp.where(caches.slots[node] == item, 0, 1 + self.score[node] * noise)

        noise = self.noise(sim)
        if caches.sizes is None:
            plan = sim.look(lambda: caches.plan(node, item, order()))
            keep(plan) if caches.all_usable else sim.when(plan.loss < jnp.inf)(lambda: keep(plan))
            return
        sim.when(search.local)(
            lambda: self.score.update((node, caches.find(node, item)), lambda old: self.used(sim, old))
        )
        plan = sim.look(lambda: caches.plan(node, item, order(), order=order()))
        sim.when(~search.local & (plan.loss < jnp.inf))(lambda: keep(plan))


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
