"""One network of a study of delay while it runs: its requests, meetings and visits, and their scores."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcache.engine import bits, random
from jaxcache.engine.events import Handler, run_until
from jaxcache.engine.machine import Machine, take
from jaxcache.engine.random import Key
from jaxcache.engine.runnable import Results
from jaxcache.simulation.delay.churn import Switches
from jaxcache.simulation.delay.interface import DelaySimulation, Request
from jaxcache.simulation.delay.scores import Scores
from jaxcache.simulation.delay.setup import DelaySetup
from jaxcache.simulation.sources import CHANGES, CONTACTS, REQUESTS, SWITCHES, VISITS
from jaxcache.simulation.tally import OwnTotals

_MOST_QUERIES = 2**31 - 1


class RunningNetwork(DelaySimulation):
    _started = False  # what a protocol stores in `start` is no copy

    def __init__(self, setup: DelaySetup, machine: Machine, key: Key, replicate: Array, pool_size: int) -> None:
        super().__init__(setup, machine, key, replicate, pool_size)
        self._queries = self.table(jnp.zeros(self.nodes, jnp.int64))
        self._open, self._missed = self.table(jnp.int64(0)), self.table(jnp.int64(0))
        if self.slot is not None:  # when each pair last met; on the diagonal, each node's last visit
            self._last_met = self.table(jnp.zeros((self.nodes, self.nodes)))
        self._epoch = self.table(jnp.int64(0))
        self._switches = None
        if setup.churn is not None:
            own_key = random.stream(key, replicate, SWITCHES)
            self._switches = Switches(machine, setup.churn, self.nodes, self.node_class, own_key)
        self._scores = Scores(machine, setup, setup.until, setup.delays)
        self._policy.start(self)
        self._started = True
        self._open_series(len(setup.pauses.of["series"]))
        self._own_totals = OwnTotals(machine, setup, self._policy, self)

    @property
    def epoch(self) -> Array:
        """How many changes of popularity, or new items, there have been."""
        return self._epoch[...]

    def demand(self, node: Array) -> Array:
        if CHANGES not in self._streams:
            return super().demand(node)
        return self._setup.demand_in(self.epoch, self.node_class(node))

    def _note_copy(self, node: Array, item: Array) -> None:
        if self._started:
            self._scores.copied(self.now, node, item)

    def _unservable(self, node: Array, *item: Array) -> Array:
        """Whether nothing can ever serve the node an item; without one, a row for all items."""
        unservable = jnp.asarray(False)
        if VISITS not in self._streams:
            unservable = (self.caches.total[item] if item else self.caches.total[...][:-1]) == 0
        return (
            unservable
            if self._setup.reachable is None
            else unservable | ~take(self._setup.reachable, self.node_class(node), *item)
        )

    def _ask(self, time: Array, node: Array, item: Array) -> None:
        self.now = time
        self._policy.on_request(self, node, item)
        held, utility = self.holds[node, item], self.utility(node, item)
        settled = held | self._unservable(node, item)
        worth = jnp.where(held, self.at_once(utility), utility.limit())
        self._scores.asked(time, node, item, worth, held, settled, self.slot)
        self._waiting.add(node, item, time, self._queries[node], really=~settled)
        self._open.add(..., ~settled & (time < self._setup.waits_for))

    def _release(self, nodes: Sequence[Array], items: Sequence[Array], served: bool = True) -> None:
        """End all that two nodes that meet await of a set of items each, or one node at the infrastructure.

        It goes item by item, the newest request first.
        """
        span = 64 * len(items[0])

        def end_one(place: Array) -> Array:
            node, item = jnp.where(place < span, nodes[0], nodes[-1]), jnp.where(place < span, place, place - span)
            time, asked, more = self._waiting.pop(node, item)
            utility, delay = self.utility(node, item), self.now - time
            if self.slot is not None:
                delay = jnp.round(delay / self.slot) * self.slot
            self._open.add(..., -(time < self._setup.waits_for).astype(jnp.int64))
            if served:
                self._scores.served(time, node, item, utility(delay), delay, by_peer=len(nodes) == 2)
                queries = jnp.minimum(self._queries[node] - asked, _MOST_QUERIES).astype(jnp.int32)
                self._policy.on_served(self, Request(node, item, delay, queries))
            else:
                self._scores.given_up(time, node, item, utility.limit())
            return more

        bits.exhaust(self._machine, jnp.concatenate(items), end_one)

    def _offers(self, a: Array, b: Array) -> tuple[Array, Array]:
        return self.wants[a] & self.holds[b], self.wants[b] & self.holds[a]

    def _count(self, a: Array, b: Array, queries: Any = 1) -> None:
        if self._policy.counts_queries:
            has_cache = self._setup.has_cache
            for node, other in ((a, b), (b, a)):
                self._queries.add(node, queries if has_cache is None else queries * take(has_cache, other))

    def _idle(self, a: Array, b: Array) -> Array:
        return ~(bits.occupied_at_once(jnp.bitwise_or(*self._offers(a, b))) | self._policy.busy(self, a, b))

    def _meet(self, time: Array, a: Array, b: Array) -> None:
        self.now = time
        self._count(a, b)
        self._policy.before_contact(self, a, b)
        self._release((a, b), self.look(lambda: self._offers(a, b)))
        self._policy.after_contact(self, a, b)

    def _visit(self, time: Array, node: Array) -> None:
        self.now = time
        self._queries.add(node, 1)
        self._release([node], [self.wants[node]])
        self._policy.on_visit(self, node)

    def _change(self, time: Array) -> None:
        self.now = time
        self._epoch.add(..., 1)
        if self._setup.turns_over:
            self._withdraw((-self.epoch % self.items).astype(jnp.int32))
        self._policy.on_change(self)

    def _withdraw(self, item: Array) -> None:
        """Drop the copies of an item whose number goes to a new one. Nodes that must hold it have the new one."""

        @self.repeat(self.nodes)
        def _(node: Array) -> None:
            @self.when(self.holds[node, item])
            def _() -> None:
                self.caches.unlock(node, item)
                self.caches.drop(node, item)

    def _switch(self, time: Array, node: Array) -> None:
        """A node is about to go off or on."""
        assert self._setup.churn is not None
        self.now = time
        if self._setup.churn.loses_cache:

            @self.when(self._online(node))
            def _() -> None:
                self.caches.clear(node)
                self._policy.on_cache_lost(self, node)

    def _online(self, *nodes: Array) -> Array:
        assert self._switches is not None
        return functools.reduce(operator.and_, (self._switches.online[node] for node in nodes))

    def _while_online(self, handler: Handler, nodes: int) -> Handler:
        """Drop the events of nodes that are off. The first `nodes` fields of an event are its nodes."""

        def handle(time: Array, *fields: Array) -> None:
            online = self._online(*fields[:nodes])
            if nodes == 2:
                self._missed.add(..., ~online)
            self.when(online)(lambda: handler.handle(time, *fields))

        def note(a: Array, b: Array) -> None:
            online = self._online(a, b)
            self._missed.add(..., ~online)
            self._count(a, b, online)

        if (idle := handler.idle) is None:
            return Handler(handler.stream, handle)
        return Handler(handler.stream, handle, lambda a, b: ~self._online(a, b) | idle(a, b), note)

    def _once_a_slot(self, handle: Callable[..., None]) -> Callable[..., None]:
        """Drop the repeats within a slot, which turns a Poisson process into one trial in each slot."""

        def first_only(time: Array, *nodes: Array) -> None:
            pair = jnp.minimum(nodes[0], nodes[-1]), jnp.maximum(nodes[0], nodes[-1])
            fresh = self._last_met[pair] != time
            self._last_met[pair] = time
            self._missed.add(..., ~fresh & (len(nodes) == 2))
            self.when(fresh)(lambda: handle(time, *nodes))

        return first_only

    def _handlers(self) -> list[Handler]:
        slotted = self.slot is not None
        meet, visit = (self._once_a_slot(handle) if slotted else handle for handle in (self._meet, self._visit))
        skipping = not slotted and self._policy.busy(self, jnp.int32(0), jnp.int32(0)) is not True
        contacts = Handler(self._streams[CONTACTS], meet, self._idle if skipping else None, self._count)
        visits = [Handler(self._streams[VISITS], visit)] if VISITS in self._streams else []
        changes = [Handler(self._streams[CHANGES], self._change)] if CHANGES in self._streams else []
        requests = Handler(self._streams[REQUESTS], self._ask)
        if self._switches is not None:
            contacts, requests = self._while_online(contacts, 2), self._while_online(requests, 1)
            visits = [self._while_online(handler, 1) for handler in visits]
            changes.append(Handler(self._switches, self._switch))
        return [contacts, *visits, *changes, requests]

    def _give_up(self, on_all: Array) -> None:
        @self.repeat(self.nodes)
        def _(node: Array) -> None:
            lost = self.look(lambda: bits.pack(on_all | jnp.broadcast_to(self._unservable(node), self.items)))
            self._release([node], [self.wants[node] & lost], served=False)

    def run(self) -> Results:
        setup, handlers = self._setup, self._handlers()
        at_horizon, pauses = setup.pauses.of["horizon"][0], len(setup.pauses.times)
        held = self.table(jnp.zeros((pauses, *self.caches.copies.shape), jnp.int32))
        contacts = self.table(jnp.int64(0))
        epochs = self.table(jnp.zeros(pauses, jnp.int64)) if CHANGES in self._streams else None

        @self.repeat(pauses)
        def _(pause: Array) -> None:
            stop = take(setup.pauses.times, pause)
            run_until(
                self._machine,
                handlers,
                stop,
                lambda: ((pause <= at_horizon) | (self._open[...] > 0)) & ~self._waiting.full[...],
            )
            self.now = stop
            held[pause] = self.caches.copies[...]
            if epochs is not None:
                epochs[pause] = self.epoch
            self._write_series(pause, setup.pauses.of["series"])
            self._own_totals.note(pause)
            contacts[...] = jnp.where(
                pause == at_horizon, self._streams[CONTACTS].passed - self._missed[...], contacts[...]
            )
            self.when((pause > at_horizon) & (self._open[...] > 0), rare=True)(
                lambda: self._give_up(pause == pauses - 1)
            )

        return {
            "epochs": None if epochs is None else epochs[...],
            "scores": self._scores.read(),
            "own": {name: table[...] for name, table in self._series.items()} | self._own_totals.read(),
            "held": held[...],
            "contacts": contacts[...],
            "overflow": self._waiting.full[...],
        }
