"""A study of delay that logs every event, and verifies what its protocol does at each."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcache.engine import bits, blame
from jaxcache.simulation.checking import SOURCES, CheckingMachine, protocol_line
from jaxcache.simulation.delay.caches import Caches, InitialCaches
from jaxcache.simulation.delay.interface import Request
from jaxcache.simulation.delay.setup import DelaySetup
from jaxcache.simulation.delay.state import RunningNetwork
from jaxcache.simulation.state import Simulation

_NOBODY, _EVERYBODY = -1, -2
_EVERYTHING = ~bits.U64(0)


class CheckedCaches(Caches):
    """`present` has the one or two nodes of the present event, and `at_hand` the items that they can get."""

    def __init__(self, sim: Simulation, machine: CheckingMachine, initial: InitialCaches) -> None:
        super().__init__(sim, machine, initial)
        self._checks = machine
        self.present = machine.table(jnp.full(2, _EVERYBODY))
        self.at_hand = machine.table(jnp.full(initial.holds.shape[1], _EVERYTHING))

    def require_range(self, node: Array, item: Array | None = None, condition: Any = True) -> None:
        self._checks.require_below("the node", node, self._sim.nodes, protocol_line(), condition)
        if item is not None:
            self._checks.require_below("the item", item, self._sim.items, protocol_line(), condition)

    def require_sound(self, node: Array) -> None:
        """The node's cache is within its capacity, and its slots and its set tell the same."""
        slots, holds = self.slots[node], self.holds[node]
        used = slots < self._sim.items
        agree = jnp.all(bits.of(slots, used, len(holds)) == holds) & (bits.count(holds) == used.sum())
        message = "the cache of node {} is overfull or holds an item twice; change it only with sim.store"
        self._checks.require(agree & (used.sum() <= self.capacity(node)), message, node)

    def _require_at_hand(self, node: Array, item: Array) -> None:
        present = self.present[...]
        self._checks.require(
            jnp.any((present == node) | (present == _EVERYBODY)) & bits.contains(self.at_hand[...], item),
            "node {} stores item {}, which it cannot get here; store only in a node of the present event, and only "
            "what the node that it meets holds, or anything at a visit to the infrastructure",
            node,
            item,
            line=protocol_line(),
        )

    def store(self, node: Array, item: Array, slot: Array | None = None) -> None:
        self.require_range(node, item)
        has_room = self.filled(node) < self.capacity(node)
        self._checks.require(
            self.accepts(node, item) & (has_room | (slot is None or self.may_evict(node, slot))),
            "node {} cannot take item {} in that slot; use sim.store, which tests for that",
            node,
            item,
            line=protocol_line(),
        )
        self._require_at_hand(node, item)
        before = self.holds[node]
        super().store(node, item, slot)
        self._sim.each(before & ~self.holds[node])(lambda old: self._log("evict", node, old))
        self._log("store", node, item)

    def _log(self, event: str, node: Array, item: Array) -> None:
        self._checks.log(self._sim.now, event, node, item=item)

    def _empty(self, node: Array, slot: Array) -> None:
        self._log("drop", node, self.slots[node, slot])
        super()._empty(node, slot)

    def drop(self, node: Array, item: Array) -> Array:
        self.require_range(node)
        return super().drop(node, item)

    def clear(self, node: Array) -> None:
        self.require_range(node)
        super().clear(node)

    def _logged(self, event: str, change: Callable[[Array, Array], Array], node: Array, item: Array) -> Array:
        self.require_range(node)
        changed = change(node, item)
        self._sim.when(changed)(lambda: self._log(event, node, item))
        return changed

    def lock(self, node: Array, item: Array) -> Array:
        return self._logged("lock", super().lock, node, item)

    def unlock(self, node: Array, item: Array) -> Array:
        return self._logged("unlock", super().unlock, node, item)


class CheckedNetwork(RunningNetwork):
    _kind_of_caches = CheckedCaches
    caches: CheckedCaches

    def __init__(self, setup: DelaySetup, machine: CheckingMachine, *rest: Any) -> None:
        self._checks = machine
        super().__init__(setup, machine, *rest)
        self.caches.present[...] = _NOBODY
        on_served = self._policy.on_served

        def logged(sim: Simulation, request: Request) -> None:
            self._log_served(request)
            on_served(sim, request)

        vars(self._policy)["on_served"] = logged

    def store(self, node: Array, item: Array, evict: Array | None = None, condition: Any = True) -> Array:
        self.caches.require_range(node, item, condition)
        return super().store(node, item, evict, condition)

    def search(self, node: Array, item: Array, condition: Any = True) -> None:
        self.caches.require_range(node, item, condition)
        super().search(node, item, condition)

    def _log_served(self, request: Request) -> None:
        a, b = self.caches.present[...]
        fields = {
            "item": request.item,
            "peer": jnp.where(a == b, jnp.nan, a + b - request.node),
            "source": jnp.where(a == b, SOURCES.index("infrastructure"), SOURCES.index("remote")),
            "delay": request.delay,
        }
        of_protocol = jnp.isnan(request.delay)
        self.when(of_protocol)(lambda: self._checks.log(self.now, "found", request.node, **fields))
        self.when(~of_protocol)(lambda: self._checks.log(self.now, "served", request.node, **fields))

    def _verified(self, a: Array, b: Array, at_hand: Any, handle: Callable[[], None]) -> None:
        self.caches.present[...], self.caches.at_hand[...] = jnp.stack([a, b]), at_hand
        handle()
        self.caches.present[...] = _NOBODY
        self.caches.require_sound(a)
        if b is not a:
            self.caches.require_sound(b)

    def _ask(self, time: Array, node: Array, item: Array) -> None:
        ask = super()._ask
        self._checks.log(time, "request", node, item=item)
        self._verified(node, node, self.holds[node], lambda: ask(time, node, item))
        hit = {"item": item, "source": SOURCES.index("local"), "delay": 0 if self.slot is None else self.slot}
        self.when(self.holds[node, item])(lambda: self._checks.log(time, "served", node, **hit))

    def _idle(self, a: Array, b: Array) -> Array:
        return jnp.asarray(False)  # so that every contact is logged

    def _meet(self, time: Array, a: Array, b: Array) -> None:
        meet, idle = super()._meet, super()._idle(a, b)
        self._checks.log(time, "contact", a, peer=b)
        rows, drawn = self._checks.rows[...], self._drawn[...]
        self._verified(a, b, self.holds[a] | self.holds[b], lambda: meet(time, a, b))
        self._checks.require(
            ~jnp.asarray(idle) | ((self._checks.rows[...] == rows) & (self._drawn[...] == drawn)),
            "`busy` is false, but the contact hooks change a cache or draw a random number; make it true for this case",
            line=blame.definition(type(self._policy).busy),
        )

    def _visit(self, time: Array, node: Array) -> None:
        visit = super()._visit
        self._checks.log(time, "visit", node)
        self._verified(node, node, _EVERYTHING, lambda: visit(time, node))

    def _change(self, time: Array) -> None:
        self._checks.log(time, "change", jnp.nan)
        super()._change(time)

    def _switch(self, time: Array, node: Array) -> None:
        self._checks.log(time, "switch", node)
        super()._switch(time, node)
