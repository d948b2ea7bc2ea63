"""Distributed Benefit (Taghizadeh et al., "Distributed Cooperative Caching in Social Wireless Networks", 6.2)."""

import dataclasses
from typing import Literal, Self

import jax.numpy as jnp
from jax import Array

from jaxcache.engine import bits
from jaxcache.engine.machine import take
from jaxcache.simulation.cost.hooks import CostPolicy
from jaxcache.simulation.cost.state import CostSimulation, Search
from jaxcache.simulation.cost.study import CostStudy


@dataclasses.dataclass
class Benefit(CostPolicy):
    """Each node keeps the copies of most benefit: `D = rebate * its own rate` for any, plus `U` for a primary one.

    `U = (1 - rebate) * the rate of all nodes` (equations 15 and 16). A download is primary. A node that asks for an
    item more often than its primary holder takes that status over, if it stores the item.

    Args:
        rates: whether a node's own rates are "known", or "estimated" as its requests so far over the time so far.
            The rate of all nodes comes with the item, as the server's popularity tag.
    """

    rates: Literal["known", "estimated"] = "known"

    def prepare(self, study: CostStudy) -> Self:
        self.rebate = study.partition.rebate
        self.global_benefit = (1 - self.rebate) * study.total_demands
        self.demand = study.demands if self.rates == "known" else None
        return self

    def start(self, sim: CostSimulation) -> None:
        shape = sim.nodes, sim.caches.width
        self.shared, self.own = sim.table(jnp.zeros(shape)), sim.table(jnp.zeros(shape))
        self.primary = sim.sets(sim.items, sim.nodes)  # meaningful only for the item's holders
        if self.demand is None:
            self.asked = sim.table(jnp.zeros((sim.nodes, sim.items), jnp.int32))

    def _interest(self, sim: CostSimulation, node: Array, item: Array) -> Array:
        """The node's rate for the item, or its count of requests."""
        return (
            self.asked[node, item] if self.demand is None else take(self.demand, sim.epoch, sim.node_class(node), item)
        )

    def _benefit(self, sim: CostSimulation, shared: Array, own: Array) -> Array:
        return shared + own * (self.rebate / jnp.maximum(sim.now, 1e-30) if self.demand is None else self.rebate)

    def _appraise(self, sim: CostSimulation, node: Array, slot: Array, item: Array) -> None:
        self.shared[node, slot] = jnp.where(self.primary[item, node], take(self.global_benefit, sim.epoch, item), 0)
        self.own[node, slot] = self._interest(sim, node, item)

    def on_request(self, sim: CostSimulation, search: Search) -> None:
        node, item, caches = search.node, search.item, sim.caches
        if self.demand is None:
            self.asked.add((node, item), 1)
            sim.when(search.local)(lambda: self.own.add((node, caches.find(node, item)), 1))

        @sim.when(~search.local)
        def _() -> None:
            primaries = search.holders & self.primary[item]
            provider, interest = bits.first(primaries), self._interest(sim, node, item)
            handed = search.remote & bits.occupied(primaries) & (interest > self._interest(sim, provider, item))
            primary = ~search.remote | handed
            benefit = self._benefit(sim, jnp.where(primary, take(self.global_benefit, sim.epoch, item), 0), interest)
            plan = sim.look(lambda: caches.plan(node, item, self._benefit(sim, self.shared[node], self.own[node])))

            @sim.when(plan.loss < benefit)
            def _() -> None:
                self.primary[item, node] = primary
                self._appraise(sim, node, caches.keep(node, item, plan), item)

                @sim.when(handed)
                def _() -> None:
                    self.primary[item, provider] = False
                    self._appraise(sim, provider, caches.find(provider, item), item)

    def on_change(self, sim: CostSimulation) -> None:
        sim.caches.each_copy(lambda node, slot, item: self._appraise(sim, node, slot, item))
