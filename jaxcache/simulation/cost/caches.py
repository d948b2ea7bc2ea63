"""The caches in a study of cost: a row of slots for each node, and a set of holders for each item."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcache.engine import bits, rows
from jaxcache.engine.machine import lookup, take
from jaxcache.simulation.state import Simulation

_SLACK = 1 + 1e-12  # sizes that add up to a cache exactly must fit, however they round


def slot_count(cache: np.ndarray, sizes: np.ndarray | None, items: int) -> int:
    """The most items that one cache can hold."""
    most = cache.max() if sizes is None else np.searchsorted(np.cumsum(np.sort(sizes)), cache.max() * _SLACK, "right")
    return int(np.clip(most, 1, items))


class Plan(NamedTuple):
    """A way to make room for an item."""

    evicted: Array
    """The slot to overwrite; with unequal sizes, a mask of the slots to empty."""
    loss: Array
    """The worth of what would go; infinite if the item cannot fit."""


class SizedCaches:
    """An empty slot holds the number of items. `note_copy(node, item, new)` is told of everything that is kept."""

    def __init__(
        self, sim: Simulation, cache: Array, sizes: Array | None, width: int, note_copy: Callable[..., None]
    ) -> None:
        self._sim, self._cache, self.width, self._note_copy = sim, cache, width, note_copy
        self.sizes = None if sizes is None else jnp.append(sizes, 0.0)
        self.all_usable = len(cache) == 1 and width > 1  # whether every node has every slot of its row
        self.slots = sim.table(jnp.full((sim.nodes, width), sim.items, jnp.int32))
        self.holders = sim.sets(sim.items + 1, sim.nodes)

    def capacity(self, node: Array) -> Array:
        return take(self._cache, self._sim.node_class(node))

    def held_sizes(self, node: Array) -> Array:
        """With unequal sizes, that of the item in each slot."""
        return lookup(self.sizes, self.slots[node])

    def find(self, node: Array, item: Array) -> Array:
        """The slot in which the node holds the item."""
        return self._sim.look(lambda: rows.position(self.slots[node] == item))

    def plan(
        self, node: Array, item: Array, worth: Array, among: Any = True, order: Any = None, room: Any = None
    ) -> Plan:
        """Evict from the slots `among`, least `order` first, until the item fits. Call this within `sim.look`.

        `worth` and `order` are rows of non-negative floats; with equal sizes they must be 0 for an empty slot. The
        order defaults to worth for size. With unequal sizes, the slots `among` may together hold no more than `room`.
        """
        if self.sizes is None:
            if not self.all_usable:
                among &= jnp.arange(self.width, dtype=jnp.int32) < self.capacity(node)
            slot, least = rows.least(worth if order is None else order, among)
            return Plan(slot, least if order is None else jnp.where(least < jnp.inf, take(worth, slot), jnp.inf))
        sizes, need = self.held_sizes(node), take(self.sizes, item)
        among &= sizes > 0
        order = worth / jnp.where(among, sizes, 1) if order is None else order
        free = self.capacity(node) * _SLACK - sizes.sum()
        if room is not None:
            free = jnp.minimum(free, room * _SLACK - jnp.where(among, sizes, 0).sum())
        fits = free + jnp.where(among, sizes, 0).sum() >= need

        def evict(state: tuple[Array, Array]) -> tuple[Array, Array]:
            slot, _ = rows.least(order, state[0])
            return state[0] & (jnp.arange(self.width) != slot), state[1] + take(sizes, slot)

        kept, _ = lax.while_loop(lambda state: fits & (state[1] < need) & state[0].any(), evict, (among, free))
        return Plan(among & ~kept, jnp.where(fits, jnp.where(among & ~kept, worth, 0).sum(), jnp.inf))

    def keep(self, node: Array, item: Array, plan: Plan) -> Array:
        """Carry out a plan of finite loss, and return the slot that the item now has."""
        if self.sizes is None:
            slot = plan.evicted
            old = self.slots[node, slot]
            self._note_copy(node, item, old != item)
            self.holders[old, node] = False
        else:
            self._note_copy(node, item, ~self.holders[item, node])

            @self._sim.each(bits.pack(plan.evicted))
            def _(emptied: Array) -> None:
                self.holders[self.slots[node, emptied], node] = False
                self.slots[node, emptied] = self._sim.items

            slot = self.find(node, jnp.int32(self._sim.items))
        self.slots[node, slot] = item
        self.holders[item, node] = True
        return slot

    def each_copy(self, body: Callable[[Array, Array, Array], None]) -> None:
        """Call `body(node, slot, item)` for everything held."""

        @self._sim.repeat(self._sim.nodes * self.width)
        def _(place: Array) -> None:
            node, slot = place // self.width, place % self.width
            item = self.slots[node, slot]
            self._sim.when(item < self._sim.items)(lambda: body(node, slot, item))
