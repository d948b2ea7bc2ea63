"""Split Cache (Taghizadeh et al., "Distributed Cooperative Caching in Social Wireless Networks", section 5)."""

import dataclasses
from typing import Annotated, Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, NonNegativeInt

from jaxcache.errors import InputError
from jaxcache.model.partition import Partition
from jaxcache.simulation.cost.caches import Plan
from jaxcache.simulation.cost.hooks import CostPolicy
from jaxcache.simulation.cost.state import CostSimulation, Search
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.theory.cost.selfish import best_response
from jaxcache.theory.cost.split import best_split

Share = Annotated[float, Field(ge=0, le=1)]


@dataclasses.dataclass
class Split(CostPolicy):
    """A download may replace the least popular item of all; an item from a peer, only one in the duplicate segment.

    Args:
        duplicate_share: the paper's lambda. "optimal" minimises equation 11; where partitions change, each node does so
            for the mean size of those it has searched (section 8.5).
        selfish: how many nodes, from node 0 on, run a split of their own (section 7).
        selfish_share: that split. "best" is the one that earns a lone selfish node most.
        partition_tag: where partitions change, evict first what was stored in the smallest partition (section 8.5).
            With "strict", what was stored in a smaller partition than the present one goes however popular it is.
        selfish_first: whether a selfish holder answers a request before any other, as equation 28 has it.
    """

    duplicate_share: Share | Literal["optimal"] = "optimal"
    selfish: NonNegativeInt | None = None
    selfish_share: Share | Literal["best"] = "best"
    partition_tag: bool | Literal["strict"] = True
    selfish_first: bool = False

    def prepare(self, study: CostStudy) -> Self:
        partition, demands = study.partition, study.total_demands
        self.popularity = demands / np.maximum(demands.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        nodes = int(partition.nodes.sum())
        if (self.selfish or 0) > nodes:
            raise InputError(f"selfish is {self.selfish}, but there are only {nodes} nodes")
        # Theory counts in items, so a cache of unequal items is taken to hold as many as it would of the mean size.
        mean_size = 1.0 if partition.sizes is None else partition.sizes.mean()
        caches, which = np.unique(np.maximum(partition.cache // mean_size, 1), return_inverse=True)
        self.adapts = study.links is not None and self.duplicate_share == "optimal"
        seen = range(1, nodes + 1) if self.adapts else [nodes]

        def room(shares: Any) -> np.ndarray:
            share, cache = np.array(shares, float)[which], partition.cache[:, None]
            return np.round(share * np.floor(cache)) if partition.sizes is None else share * cache

        by_partition_size = [[self.own_share(partition, cache, size) for size in seen] for cache in caches]
        self.segment = room(by_partition_size)
        self.selfish_segment = room([[self.selfish_response(partition, cache, nodes)] for cache in caches])
        self.partition_tag = study.links is not None and self.partition_tag
        self.duplicate_share = self.selfish_share = 0.0  # spent: they must not set compiled programs apart
        return self

    def own_share(self, partition: Partition, cache: float, nodes: int) -> float:
        """The split of a cooperative node with such a cache, in a partition of so many nodes."""
        if self.duplicate_share != "optimal":
            return self.duplicate_share
        if cache >= partition.items:
            return 1.0
        alike = Partition(nodes=nodes, cache=cache, demand=self.popularity[0], rebate=partition.rebate)
        return best_split(alike).slots / cache

    def selfish_response(self, partition: Partition, cache: float, nodes: int) -> float:
        """The split of a selfish node."""
        if self.selfish_share != "best":
            return self.selfish_share
        if self.selfish is None:
            return 0.0
        alike = Partition(nodes=nodes, cache=cache, demand=self.popularity[0], rebate=partition.rebate)
        return best_response(alike, round(self.own_share(partition, cache, nodes) * cache)) / cache

    def start(self, sim: CostSimulation) -> None:
        shape = sim.nodes, sim.caches.width
        self.worth, self.tag = sim.table(jnp.zeros(shape)), sim.table(jnp.zeros(shape))
        self.in_segment = sim.table(jnp.zeros(shape, bool))  # with unequal sizes, where a slot is not a fixed place
        self.searched = sim.table(jnp.zeros((sim.nodes, 2)))  # the number and the total size of a node's partitions
        self.bar = sim.table(jnp.zeros((sim.nodes, 2)))  # what a download, and an item from a peer, have to beat

    def segment_room(self, sim: CostSimulation, node: Array) -> Array:
        """The room of the node's duplicate segment."""
        size = jnp.round(self.searched[node, 1] / self.searched[node, 0]) if self.adapts else 1
        room = sim.take(self.segment, sim.node_class(node), size - 1)
        if self.selfish is None:
            return room
        return jnp.where(node < self.selfish, sim.take(self.selfish_segment, sim.node_class(node), 0), room)

    def segment_slots(self, sim: CostSimulation, node: Array) -> Array:
        """With equal sizes, the duplicate segment: the node's last slots, so that downloads fill the others first."""
        capacity, slot = jnp.minimum(sim.caches.capacity(node), sim.caches.width), jnp.arange(sim.caches.width)
        return (slot >= capacity - self.segment_room(sim, node)) & (slot < capacity)

    def rank_slots(self, sim: CostSimulation, search: Search, popularity: Array) -> tuple[Array, Array | None]:
        """What evicting each slot loses, and the order of eviction where it is not that of the loss."""
        worth = self.worth[search.node]
        if not self.partition_tag:
            return worth, None
        tag = self.tag[search.node]
        loss = jnp.where(tag < search.partition_size, 0, worth) if self.partition_tag == "strict" else worth
        return loss, jnp.where(loss < popularity, tag, sim.nodes + 1) + worth

    def plan(self, sim: CostSimulation, search: Search, popularity: Array) -> tuple[Plan, Any]:
        """What to evict, and whether the item then sits in the duplicate segment."""
        node, item, caches = search.node, search.item, sim.caches
        loss, order = self.rank_slots(sim, search, popularity)
        if caches.sizes is None:
            return caches.plan(node, item, loss, ~search.remote | self.segment_slots(sim, node), order), False
        room, inside = self.segment_room(sim, node), self.in_segment[node]
        plan = caches.plan(node, item, loss, inside | ~search.remote, order, jnp.where(search.remote, room, jnp.inf))
        unique = jnp.where(inside | plan.evicted, 0, caches.held_sizes(node)).sum() + sim.take(caches.sizes, item)
        return plan, search.remote | (unique > caches.capacity(node) - room)

    def on_request(self, sim: CostSimulation, search: Search) -> None:
        node, item = search.node, search.item
        popularity = sim.take(self.popularity, sim.epoch, item)
        if self.adapts:
            self.searched.add(node, jnp.stack([1, search.partition_size]))

        @sim.when(~search.local & (popularity > self.bar[node, search.remote]))
        def _() -> None:
            plan, in_segment = sim.look(lambda: self.plan(sim, search, popularity))

            @sim.when(plan.loss < popularity)
            def _() -> None:
                slot = sim.caches.keep(node, item, plan)
                self.worth[node, slot], self.tag[node, slot] = popularity, search.partition_size
                self.in_segment[node, slot] = in_segment

            # Where only popularity lets an item in, most requests can be turned away by one comparison.
            if sim.caches.sizes is None and not self.adapts and self.partition_tag != "strict":
                self.bar[node] = sim.look(lambda: self.bars(sim, node))

    def bars(self, sim: CostSimulation, node: Array) -> Array:
        """The least popularity in the whole cache, and in its duplicate segment."""
        whole, worth = jnp.arange(sim.caches.width) < sim.caches.capacity(node), self.worth[node]
        return jnp.stack([sim.worst(part, worth, rough=True).score for part in (whole, self.segment_slots(sim, node))])

    def answering_holders(self, sim: CostSimulation, search: Search) -> Array:
        if self.selfish is None or not self.selfish_first:
            return search.holders
        selfish = search.holders & sim.as_set(jnp.arange(sim.nodes) < self.selfish)
        return jnp.where(sim.any(selfish), selfish, search.holders)

    def on_change(self, sim: CostSimulation) -> None:
        @sim.caches.each_copy
        def _(node: Array, slot: Array, item: Array) -> None:
            self.worth[node, slot] = sim.take(self.popularity, sim.epoch, item)

        self.bar[...] = 0
