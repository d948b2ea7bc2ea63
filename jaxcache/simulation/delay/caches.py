"""The caches in a study of delay: a row of slots for each node, and the same as sets and counts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine import bits
from jaxcache.engine.machine import Machine, ReadOnly, lookup, take
from jaxcache.engine.rows import position
from jaxcache.errors import InputError
from jaxcache.model.network import Network, node_classes
from jaxcache.model.pytree import Pytree
from jaxcache.simulation.state import Simulation


class Start(NamedTuple):
    """What the caches hold at time 0."""

    slots: np.ndarray
    """The item in each slot, of shape (nodes, slots). Empty slots, -1, come last in their row."""
    locked: np.ndarray | None = None
    """How many of each node's first slots are never overwritten; by default, those of its permanent items."""
    shuffle: bool = True
    """Whether each replicate deals the caches anew among alike one-node classes, as on a trace."""
    shuffle_in_class: bool | None = None
    """Whether it does so among the nodes of each larger class, where events are replayed; by default, as `shuffle`."""


class InitialCaches(Pytree):
    """A policy's `Start`, checked, in the form that the simulator uses. An empty slot holds the number of items.

    The slots may have a leading axis over the points of a sweep. `replayed` says whether any events are.
    """

    def __init__(self, network: Network, start: Start, replayed: bool = False) -> None:
        member = node_classes(network.nodes)
        nodes, items = len(member), network.items
        self.capacity = np.minimum(network.cache, items).astype(np.int32)
        given = np.asarray(start.slots)
        if given.ndim < 2 or given.shape[-2] != nodes or given.max(initial=-1) >= items:
            raise InputError(f"a policy's initial caches need a row for each of {nodes} nodes, of items below {items}")
        width = max(self.capacity.max(), 1)
        self.slots = np.full((*given.shape[:-1], width), items, np.int32)
        self.slots[..., : given.shape[-1]] = np.where(given < 0, items, given)[..., :width]
        held = np.zeros((*given.shape[:-1], items + 1), bool)
        np.put_along_axis(held, self.slots, True, axis=-1)
        held = held[..., :items]
        self.filled = held.sum(axis=-1, dtype=np.int32)
        repeats = (given >= 0).sum(axis=-1) != self.filled
        gaps = (self.slots < items) != (np.arange(width) < self.filled[..., None])
        overfull = self.filled > self.capacity[member]
        against_lists = (held & network.blacklist[member]) | (~held & network.permanent[member])
        if repeats.any() or gaps.any() or overfull.any() or against_lists.any():
            raise InputError(
                "a policy's initial caches must fit, hold their permanent items first, hold nothing twice or "
                "blacklisted, and have their empty slots last"
            )
        self.holds = bits.pack(held)
        self.permanent, self.blacklist = bits.pack(network.permanent), bits.pack(network.blacklist)
        self.locked = (network.permanent.sum(axis=1)[member] if start.locked is None else start.locked).astype(np.int32)
        self.copies = _copies(self.slots, member, network.classes, items)
        self.pools = _pools(network, start, replayed)


def _pools(network: Network, start: Start, replayed: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The nodes, pool by pool, and for each place in that order the first place of its pool; None if none can mix.

    The order of a trace's nodes is an accident, and no result should hang on it. Under Poisson events the nodes of a
    class are alike already.
    """
    alone = network.nodes == 1
    if alone.sum() < 2 and (alone.all() or not replayed):
        return None
    member = node_classes(network.nodes)
    in_class = start.shuffle if start.shuffle_in_class is None else start.shuffle_in_class
    mixes = np.where(alone, start.shuffle, replayed and in_class)
    apart = np.where(alone & start.shuffle, -1, np.arange(network.classes))
    traits = np.column_stack([apart, np.minimum(network.cache, network.items), network.permanent, network.blacklist])
    pool = np.unique(traits, axis=0, return_inverse=True)[1].ravel()[member]
    order = np.argsort(pool, kind="stable")
    first = np.where(mixes[member][order], np.searchsorted(pool[order], pool[order]), np.arange(len(member)))
    return order.astype(np.int32), first.astype(np.int32)


def _copies(slots: np.ndarray, member: np.ndarray, classes: int, items: int) -> np.ndarray:
    """How many nodes of each class hold each item. The last column counts empty slots."""
    points = slots.shape[:-2]
    count = int(np.prod(points))
    owner = np.arange(count).reshape(*points, 1, 1) * classes + member[:, None]
    counts = np.bincount((owner * (items + 1) + slots).ravel(), minlength=count * classes * (items + 1))
    return counts.reshape(*points, classes, items + 1).astype(np.int32)


class Caches:
    """A node's slots hold its locked items, then the others, and then nothing, which reads as the number of items.

    `slots` and `holds` are for reading. `copies` counts the holders of each item by class, and `total` in all.
    """

    def __init__(self, sim: Simulation, machine: Machine, initial: InitialCaches) -> None:
        self._sim, self._initial, self.width = sim, initial, initial.slots.shape[1]
        rows, copies = [initial.slots, initial.holds, initial.filled, initial.locked], initial.copies
        if initial.pools is not None:
            dealt = self._deal(machine, *initial.pools)
            rows = [lookup(row, dealt) for row in rows]
        self._slots, self._holds = machine.table(rows[0]), bits.Sets(machine, rows[1], sim.items)
        self._filled, self._locked = machine.table(rows[2]), machine.table(rows[3])
        mend = "change a cache with sim.store(node, item, evict=other) or sim.caches.drop(node, item)"
        self.slots = ReadOnly(self._slots, f"sim.caches.slots can only be read; {mend}")
        self.holds = ReadOnly(self._holds, f"sim.holds can only be read; {mend}")
        self.copies, self.total = machine.table(copies), machine.table(copies.sum(axis=0, dtype=jnp.int32))
        if initial.pools is not None:
            self.copies[...] = 0
            machine.repeat(sim.nodes)(
                lambda node: machine.repeat(self._filled[node])(
                    lambda slot: self.copies.add((sim.node_class(node), self._slots[node, slot]), 1)
                )
            )

    def _deal(self, machine: Machine, order: Any, first: Any) -> Array:
        """For each node, whose initial cache it gets: a Fisher-Yates shuffle within each pool."""
        dealt = machine.table(jnp.arange(len(order), dtype=jnp.int32))

        @machine.repeat(len(order))
        def _(place: Array) -> None:
            begin = take(first, place)
            one, other = take(order, place), take(order, begin + self._sim.below(place - begin + 1))
            dealt[one], dealt[other] = dealt[other], dealt[one]

        return dealt[...]

    def capacity(self, node: Array) -> Array:
        """How many slots the node has. Those beyond the number of items are left out."""
        return take(self._initial.capacity, self._sim.node_class(node))

    def filled(self, node: Array) -> Array:
        """How many of the node's slots hold an item."""
        return self._filled[node]

    def locked(self, node: Array) -> Array:
        """How many of the node's first slots hold items that cannot be evicted, such as permanent or sticky ones."""
        return self._locked[node]

    def blacklist(self, node: Array) -> Array:
        """The set of items that the node may never hold."""
        return take(self._initial.blacklist, self._sim.node_class(node))

    def permanent(self, node: Array) -> Array:
        """The set of items that the node must always hold."""
        return take(self._initial.permanent, self._sim.node_class(node))

    def unlocked_slots(self, node: Array) -> Array:
        """For each slot, whether it holds an item that may be evicted."""
        return (jnp.arange(self.width) >= self.locked(node)) & (self._slots[node] < self._sim.items)

    def unlocked(self, node: Array) -> Array:
        """The set of the node's items that may be evicted."""
        words = self._holds.table.shape[1]
        return self._sim.look(lambda: bits.of(self._slots[node], self.unlocked_slots(node), words))

    def by_slot(self, node: Array, row: Array) -> Array:
        """From a row with an entry for each item, that of the item in each slot. An empty slot gets any."""
        return lookup(row, jnp.minimum(self._slots[node], self._sim.items - 1))

    def find(self, node: Array, item: Array) -> Array:
        """The slot in which the node holds the item, or else `width`."""
        return self._sim.look(lambda: position((self._slots[node] == item) & (item < self._sim.items)))

    def accepts(self, node: Array, item: Array) -> Array:
        """Whether the node lacks the item, may hold it, and has a slot that is not locked."""
        banned = bits.contains(self._initial.blacklist, self._sim.node_class(node), item)
        return ~self._holds[node, item] & ~banned & (self.locked(node) < self.capacity(node))

    def may_evict(self, node: Array, slot: Array) -> Array:
        """Whether the slot holds an item that is not locked."""
        return (slot >= self.locked(node)) & (slot < self._filled[node])

    def store(self, node: Array, item: Array, slot: Array | None = None) -> None:
        """Put an item that the node `accepts` in an empty slot, or else over `slot`, or else over a random one."""
        filled, capacity, locked = self._filled[node], self.capacity(node), self.locked(node)
        slot = jnp.where(
            filled < capacity, filled, locked + self._sim.below(capacity - locked) if slot is None else slot
        )
        old = self._slots[node, slot]
        self._slots[node, slot] = item
        self._filled[node] = jnp.minimum(filled + 1, capacity)
        self._holds[node, jnp.where(old < self._sim.items, old, item)] = False
        self._holds[node, item] = True
        self._sim._note_copy(node, item)
        self._recount(node, old, item)

    def drop(self, node: Array, item: Array) -> Array:
        """Empty the slot of an item that the node holds and has not locked. Says whether it did."""
        slot = self.find(node, item)
        dropped = self._exists(node) & self.may_evict(node, slot)
        self._sim.when(dropped)(lambda: self._empty(node, slot))
        return dropped

    def clear(self, node: Array) -> None:
        """Empty all the node's slots but the locked ones."""

        @self._sim.loop(lambda: self._exists(node) & (self._filled[node] > self.locked(node)))
        def _() -> None:
            self._empty(node, self._filled[node] - 1)

    def lock(self, node: Array, item: Array) -> Array:
        """Keep an item that the node holds from being evicted. Says whether that changed anything."""
        slot, locked = self.find(node, item), self.locked(node)
        changed = self._exists(node) & self.may_evict(node, slot)

        @self._sim.when(changed)
        def _() -> None:
            self._swap(node, slot, locked)
            self._locked[node] = locked + 1

        return changed

    def unlock(self, node: Array, item: Array) -> Array:
        """Let a locked item be evicted again, unless it is permanent. Says whether that changed anything."""
        slot, locked = self.find(node, item), self.locked(node)
        changed = self._exists(node) & (slot < locked) & ~bits.contains(self.permanent(node), item)

        @self._sim.when(changed)
        def _() -> None:
            self._swap(node, slot, locked - 1)
            self._locked[node] = locked - 1

        return changed

    def _exists(self, node: Array) -> Array:
        return (node >= 0) & (node < self._sim.nodes)

    def _swap(self, node: Array, one: Array, other: Array) -> None:
        self._slots[node, one], self._slots[node, other] = self._slots[node, other], self._slots[node, one]

    def _empty(self, node: Array, slot: Array) -> None:
        """The node's last item moves up, so that the empty slots stay last."""
        last, old, nothing = self._filled[node] - 1, self._slots[node, slot], jnp.int32(self._sim.items)
        self._slots[node, slot] = self._slots[node, last]
        self._slots[node, last] = nothing
        self._filled[node] = last
        self._holds[node, old] = False
        self._recount(node, old, nothing)

    def _recount(self, node: Array, old: Array, new: Array) -> None:
        for changed, step in ((old, -1), (new, 1)):
            self.copies.add((self._sim.node_class(node), changed), step)
            self.total.add(changed, step)
