"""A study of delay: requests wait until their node meets a holder of the item or reaches the infrastructure."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine import bits
from jaxcache.engine.caches import Caches, InitialCaches
from jaxcache.engine.events import Handler, run_until
from jaxcache.engine.machine import Machine, take
from jaxcache.engine.policy import DelayPolicy, Request
from jaxcache.engine.random import CONTACTS, REQUESTS, VISITS, Key
from jaxcache.engine.simulation import Results, Setup, Simulation, Timeline
from jaxcache.engine.sources import PoissonContacts, PoissonRequests, PoissonVisits, Replay, Slotted, Source
from jaxcache.engine.waiting import Waiting
from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.model.precision import double
from jaxcache.model.utility import Utility
from jaxcache.model.welfare import item_welfare

_SAMPLES = 32  # moments at which `expected_welfare` looks at the caches
_PATIENCE = 50  # past the horizon, wait for this many meetings of the rarest pair: all but e^-50 are served by then
_HOOKS = ("start", "on_request", "on_served", "before_contact", "after_contact", "on_visit")


@dataclasses.dataclass(frozen=True)
class DelayStudy:
    """A network and its events. Those that are not replayed are Poisson, at the network's rates."""

    network: Network
    timeline: Timeline
    contacts: Replay | None = None
    requests: Replay | None = None
    cooldown: float = 0.0
    """Requests made this close to the horizon do not count."""

    def sources(self) -> dict[int, Source]:
        network = self.network
        contact_rate, infrastructure_rate = double(Network.rates)(network)
        sources: dict[int, Source] = {CONTACTS: self.contacts or PoissonContacts(network.nodes, contact_rate)}
        if network.infrastructure_rate.any():
            sources[VISITS] = PoissonVisits(network.nodes, infrastructure_rate)
        sources[REQUESTS] = self.requests or PoissonRequests(network.nodes, network.demand[None], np.empty(0))
        if network.slot is None:
            return sources
        return {kind: Slotted(source, network.slot, float(kind != REQUESTS)) for kind, source in sources.items()}

    def meetings(self) -> np.ndarray:
        """Whether each two classes ever meet."""
        network = self.network
        if self.contacts is None:
            return network.contact_rate > 0
        member = np.repeat(np.arange(network.classes), network.nodes.astype(int))
        a, b = self.contacts.columns(len(member), len(member))
        if np.any(a == b):
            raise InputError(f"a replayed contact has node {a[a == b][0]} meet itself; leave it out")
        met = np.zeros(network.contact_rate.shape, bool)
        met[member[a], member[b]] = True
        return met | met.T

    def overtime(self) -> float:
        """How long events may go on past the horizon, for the sake of the requests that still wait."""
        network, contacts, horizon = self.network, self.contacts, self.timeline.horizon
        rates = np.append(network.infrastructure_rate, network.contact_rate if contacts is None else [])
        slowest = _PATIENCE / rates[rates > 0].min(initial=np.inf) + (network.slot or 0)
        if contacts is not None and contacts.period is None:
            return slowest + max(1.001 * contacts.time[:-1].max(initial=0) - horizon, 0)
        return max(slowest, horizon, 0 if contacts is None else 4 * (contacts.period or 0))

    def setup(self, policy: DelayPolicy) -> "DelaySetup":
        return DelaySetup(self, policy)


class DelaySetup(Setup):
    def __init__(self, study: DelayStudy, policy: DelayPolicy) -> None:
        network, timeline = study.network, study.timeline
        self.initial = InitialCaches(network, policy.initial(network))
        policy = copy.copy(policy).prepare(network)
        super().__init__(policy, network.nodes, network.items, timeline)
        if study.requests is not None:
            study.requests.columns(self.nodes, self.items)
        self.network, self.sources, self.until = network, study.sources(), self.horizon - study.cooldown
        moving = policy.overrides(*_HOOKS)
        samples = _SAMPLES if moving else 1
        self.sampled, self.recorded, self.last, _ = self._place_marks(
            self.warmup + (np.arange(samples) + 0.5) * (self.until - self.warmup) / samples,
            timeline.recorded_at,
            np.array([self.horizon]),
            self.horizon + study.overtime() * np.array([1 / 64, 1 / 8, 1]),
        )
        self.answers = None if network.cache.all() else (network.cache > 0)[self.node_class].astype(np.int32)
        # A request that nothing can ever serve is scored at once, or such requests would pile up without bound.
        holders = self.initial.copies[:, :-1] if not moving and self.initial.pools is None else network.cache[:, None]
        hope = (network.infrastructure_rate[:, None] > 0) | (study.meetings() @ (holders > 0))
        self.hope = None if network.classes == 1 and hope.any() else hope

    def simulate(self, machine: Machine, key: Key, replicate: Array, room: int) -> Results:
        return DelaySimulation(self, machine, key, replicate, room).run()

    def finish(self, raw: Results) -> Results:
        def expected(copies: Array) -> Array:
            return item_welfare(self.network, copies / self.network.nodes[:, None]).sum()

        raw = dict(raw)
        copies = raw.pop("held")[:, :, :-1]
        raw["welfare"] /= raw["requests"]
        raw["expected_welfare"] = jax.vmap(expected)(copies[self.sampled]).mean()
        if "welfare" in self.record:
            raw["welfare_series"] = raw["welfare_series"][:, 0] / raw["welfare_series"][:, 1]
            raw["expected_welfare_series"] = jax.lax.map(expected, copies[self.recorded])
        if "copies" in self.record:
            raw["copies"] = copies[self.recorded].sum(axis=1)
        return raw


class DelaySimulation(Simulation):
    """A running study of delay. `holds` and `wants` are sets of items for each node, which a protocol only reads."""

    def __init__(self, setup: DelaySetup, machine: Machine, key: Key, replicate: Array, room: int) -> None:
        super().__init__(setup, machine, key, replicate)
        self._setup, self.network = setup, setup.network
        self.slot: Any = setup.network.slot
        self.caches = Caches(self, machine, setup.initial)
        self._waiting = Waiting(machine, self.nodes, self.items, room)
        self.holds, self.wants = self.caches.holds, self._waiting.wants
        self._asked = self.table(jnp.zeros(self.nodes, jnp.int32))
        self._welfare = self.table(0.0)
        self._requests, self._unserved, self._open, self._repeats = (self.table(jnp.int64(0)) for _ in range(4))
        self._bins = self.table(jnp.zeros((len(setup.recorded), 2))) if "welfare" in setup.record else None
        if self.slot is not None:  # when each pair last met; on the diagonal, each node's last visit
            self._last_met = self.table(jnp.zeros((self.nodes, self.nodes), jnp.int32))
        self._policy.start(self)
        self._open_series(len(setup.recorded))

    def utility(self, node: Array, item: Array) -> Utility:
        """What the node's requests for the item are worth."""
        return self.network.utility.at(self.node_class(node), item)

    def at_once(self, utility: Utility) -> Array:
        """The worth of a request that the node's own cache serves."""
        return utility.at_zero() if self.slot is None else utility(self.slot)

    def store(self, node: Array, item: Array) -> Array:
        """Cache the item in an empty slot or over a random one, if the node lacks it and can. Says whether it did."""
        accepted = self.caches.accepts(node, item)
        self.when(accepted)(lambda: self.caches.store(node, item))
        return accepted

    def _score(self, time: Array, worth: Array, served: Any, done: Any = True) -> None:
        done &= time < self._setup.until
        counted = done & (time >= self._setup.warmup)
        self._welfare.add(..., jnp.where(counted, worth, 0))
        self._requests.add(..., counted)
        if served is not True:
            self._unserved.add(..., counted & ~jnp.asarray(served))
        if self._bins is not None:
            step = (time / self._setup.horizon * self._bins.shape[0]).astype(jnp.int32)
            self._bins.add(step, jnp.where(done, jnp.stack([worth, 1.0]), 0))

    def _hopeless(self, node: Array, *item: Array) -> Array:
        """Whether nothing can ever serve the node an item; without one, a row for all items."""
        hopeless = jnp.asarray(False)
        if VISITS not in self._streams:
            hopeless = (self.caches.total[item] if item else self.caches.total[...][:-1]) == 0
        return (
            hopeless if self._setup.hope is None else hopeless | ~take(self._setup.hope, self.node_class(node), *item)
        )

    def _ask(self, time: Array, node: Array, item: Array) -> None:
        self.now = time
        self._policy.on_request(self, node, item)
        held, utility = self.holds[node, item], self.utility(node, item)
        settled = held | self._hopeless(node, item)
        self._score(time, jnp.where(held, self.at_once(utility), utility.limit()), served=held, done=settled)
        self._waiting.add(node, item, time, self._asked[node], really=~settled)
        self._open.add(..., ~settled & (time < self._setup.until))

    def _release(self, nodes: Sequence[Array], items: Sequence[Array], served: bool = True) -> None:
        """End all that one or two nodes await of a set of items each: item by item, the newest request first."""
        span = 64 * len(items[0])

        def end_one(place: Array) -> Array:
            node, item = jnp.where(place < span, nodes[0], nodes[-1]), jnp.where(place < span, place, place - span)
            time, asked, more = self._waiting.pop(node, item)
            utility, delay = self.utility(node, item), self.now - time
            if self.slot is not None:
                delay = jnp.round(delay / self.slot) * self.slot
            self._score(time, utility(delay) if served else utility.limit(), served)
            self._open.add(..., -(time < self._setup.until).astype(jnp.int64))
            if served:
                self._policy.on_served(self, Request(node, item, delay, self._asked[node] - asked))
            return more

        bits.exhaust(self._machine, jnp.concatenate(items), end_one)

    def _offers(self, a: Array, b: Array) -> tuple[Array, Array]:
        return self.wants[a] & self.holds[b], self.wants[b] & self.holds[a]

    def _count(self, a: Array, b: Array) -> None:
        if self._policy.counts_queries:
            for node, other in ((a, b), (b, a)):
                self._asked.add(node, 1 if self._setup.answers is None else take(self._setup.answers, other))

    def _idle(self, a: Array, b: Array) -> Array:
        return ~(bits.occupied(jnp.bitwise_or(*self._offers(a, b))) | self._policy.busy(self, a, b))

    def _meet(self, time: Array, a: Array, b: Array) -> None:
        self.now = time
        self._count(a, b)
        self._policy.before_contact(self, a, b)
        self._release((a, b), self.look(lambda: self._offers(a, b)))
        self._policy.after_contact(self, a, b)

    def _visit(self, time: Array, node: Array) -> None:
        self.now = time
        self._asked.add(node, 1)
        self._release([node], [self.wants[node]])
        self._policy.on_visit(self, node)

    def _once_a_slot(self, handle: Callable[..., None]) -> Callable[..., None]:
        """Drop the repeats within a slot, which turns a Poisson process into one trial in each slot."""

        def first_only(time: Array, *nodes: Array) -> None:
            pair = jnp.minimum(nodes[0], nodes[-1]), jnp.maximum(nodes[0], nodes[-1])
            slot = jnp.round(time / self.slot).astype(jnp.int32)
            fresh = self._last_met[pair] != slot
            self._last_met[pair] = slot
            self._repeats.add(..., ~fresh & (len(nodes) == 2))
            self.when(fresh)(lambda: handle(time, *nodes))

        return first_only

    def _handlers(self) -> list[Handler]:
        slotted = self.slot is not None
        meet, visit = (self._once_a_slot(handle) if slotted else handle for handle in (self._meet, self._visit))
        skipping = not slotted and self._policy.busy(self, jnp.int32(0), jnp.int32(0)) is not True
        handlers = [Handler(self._streams[CONTACTS], meet, self._idle if skipping else None, self._count)]
        if VISITS in self._streams:
            handlers.append(Handler(self._streams[VISITS], visit))
        return [*handlers, Handler(self._streams[REQUESTS], self._ask)]

    def _give_up(self, on_all: Array) -> None:
        @self.repeat(self.nodes)
        def _(node: Array) -> None:
            lost = self.look(lambda: bits.pack(on_all | jnp.broadcast_to(self._hopeless(node), self.items)))
            self._release([node], [self.wants[node] & lost], served=False)

    def run(self) -> Results:
        setup, handlers = self._setup, self._handlers()
        last, marks = setup.last[0], len(setup.marks)
        held = self.table(jnp.zeros((marks, *self.caches.copies.shape), jnp.int32))
        contacts = self.table(jnp.int64(0))

        @self.repeat(marks)
        def _(mark: Array) -> None:
            stop = take(setup.marks, mark)
            run_until(
                self._machine,
                handlers,
                stop,
                lambda: ((mark <= last) | (self._open[...] > 0)) & ~self._waiting.full[...],
            )
            self.now = stop
            held[mark] = self.caches.copies[...]
            self._write_series(mark, setup.recorded)
            contacts[...] = jnp.where(mark == last, self._streams[CONTACTS].passed - self._repeats[...], contacts[...])
            self.when((mark > last) & (self._open[...] > 0), rare=True)(lambda: self._give_up(mark == marks - 1))

        tables = {"welfare": self._welfare, "requests": self._requests, "unserved": self._unserved, "held": held}
        tables |= {"contacts": contacts, "overflow": self._waiting.full, **self._series}
        if self._bins is not None:
            tables["welfare_series"] = self._bins
        return {name: table[...] for name, table in tables.items()}
