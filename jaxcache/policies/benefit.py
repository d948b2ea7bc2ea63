"""Distributed Benefit (Taghizadeh et al., "Distributed Cooperative Caching in Social Wireless Networks", 6.2)."""

import dataclasses
from typing import Literal, Self

import jax.numpy as jnp
from jax import Array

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
            self.asked = sim.table(jnp.zeros((sim.nodes, sim.items), jnp.int64))

    def interest(self, sim: CostSimulation, node: Array, item: Array) -> Array:
        """The node's rate for the item, or its count of requests."""
        if self.demand is None:
            return self.asked[node, item]
        return sim.take(self.demand, sim.epoch, sim.node_class(node), item)

    def shared_benefit(self, sim: CostSimulation, item: Array, primary: Array) -> Array:
        """`U` for a primary copy, and nothing for another."""
        return jnp.where(primary, sim.take(self.global_benefit, sim.epoch, item), 0)

    def benefit(self, sim: CostSimulation, shared: Array, interest: Array) -> Array:
        """The shared benefit plus `D`."""
        return shared + interest * (self.rebate / jnp.maximum(sim.now, 1e-30) if self.demand is None else self.rebate)

    def appraise(self, sim: CostSimulation, node: Array, slot: Array, item: Array) -> None:
        self.shared[node, slot] = self.shared_benefit(sim, item, self.primary[item, node])
        self.own[node, slot] = self.interest(sim, node, item)

    def count_request(self, sim: CostSimulation, search: Search) -> None:
        node, item = search.node, search.item
        self.asked.add((node, item), 1)
        sim.when(search.local)(lambda: self.own.add((node, sim.caches.find(node, item)), 1))

    def takeover(self, sim: CostSimulation, search: Search, interest: Array) -> tuple[Array, Array]:
        """The primary holder that the search reached, and whether it would hand that status to the requester."""
        primaries = search.holders & self.primary[search.item]
        provider = sim.first(primaries)
        return provider, search.remote & sim.any(primaries) & (interest > self.interest(sim, provider, search.item))

    def demote(self, sim: CostSimulation, node: Array, item: Array) -> None:
        self.primary[item, node] = False
        self.appraise(sim, node, sim.caches.find(node, item), item)

    def consider(self, sim: CostSimulation, search: Search) -> None:
        """Keep an item that the node lacks, if it is of more benefit than what would have to go."""
        node, item, caches = search.node, search.item, sim.caches
        interest = self.interest(sim, node, item)
        provider, handed = self.takeover(sim, search, interest)
        primary = ~search.remote | handed
        benefit = self.benefit(sim, self.shared_benefit(sim, item, primary), interest)
        plan = sim.look(lambda: caches.plan(node, item, self.benefit(sim, self.shared[node], self.own[node])))

        @sim.when(plan.loss < benefit)
        def _() -> None:
            self.primary[item, node] = primary
            self.appraise(sim, node, caches.keep(node, item, plan), item)
            sim.when(handed)(lambda: self.demote(sim, provider, item))

    def on_request(self, sim: CostSimulation, search: Search) -> None:
        if self.demand is None:
            self.count_request(sim, search)
        sim.when(~search.local)(lambda: self.consider(sim, search))

    def on_change(self, sim: CostSimulation) -> None:
        sim.caches.each_copy(lambda node, slot, item: self.appraise(sim, node, slot, item))
