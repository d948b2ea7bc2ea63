"""Marginal-value replication, which is in no paper. docs/protocols.md gives its rules and their reasons."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcache.model.network import Network
from jaxcache.policies.marginal_curves import look_up, tabulate
from jaxcache.policies.marginal_estimates import LONG_MEMORY, Demand, Meetings, Pace, Peers
from jaxcache.policies.qcr import sticky_start
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.simulation.delay.interface import DelaySimulation

_REVIEWS_IN_MEMORY, _TALKS_IN_MEMORY = 6, 60  # in the meetings that a node remembers
_LEAST_LEAD = 0.12
_REQUESTS_TO_RELEASE = 20
_JITTER, _LEAST_JITTER = 1e-9, 1e-100  # values tie if they are this close, for their size or outright
_LEAST_CURVATURE = 1e-90


class Appraisal(NamedTuple):
    """A node's estimates for each item."""

    value: Array
    """What the network gains in a unit of time from the node's holding the item."""
    curvature: Array
    """How fast that falls as the item's copies grow, in proportion to their number."""
    report: Array
    """What the node gains from a higher rate of service, if it lacks the item."""


@dataclasses.dataclass
class Marginal(DelayPolicy):
    """Each node estimates what the network gains from its holding each item, and now and then takes a peer's best item
    in place of its own worst. It knows only its own utility, requests and visits, and what its peers tell it.

    Args:
        sticky: whether one copy of each item is kept, so that none dies out.
        release: whether a sticky copy may go too if it is not worth its slot, even as the last of its item.
    """

    sticky: bool = True
    release: bool = False

    counts_queries: ClassVar = False

    def prepare_traced(self, network: Network) -> Self:
        self.curves = tabulate(network.utility, network.slot)
        return self

    def initial(self, network: Network) -> Start:
        return sticky_start(network, self.sticky)

    def start(self, sim: DelaySimulation) -> None:
        self.meetings, self.visits = Meetings(sim), Pace(sim, LONG_MEMORY)
        self.demand, self.peers = Demand(sim, self.meetings), Peers(sim, self.meetings)
        self.next_review = sim.table(jnp.zeros(sim.nodes, jnp.int32))  # in so many meetings and visits
        self.luck = sim.table(sim.uniform(sim.items))  # breaks ties, so that an item's number tells nothing

    def on_request(self, sim: DelaySimulation, node: Array, item: Array) -> None:
        self.meetings.note_request(node)
        self.demand.note(node, item)

    def after_contact(self, sim: DelaySimulation, a: Array, b: Array) -> None:
        for node, peer in (a, b), (b, a):
            self.meetings.note(node)
            self.peers.note_holdings(node, peer)
        memory = jnp.minimum(self.meetings.memory(a), self.meetings.memory(b))
        sim.when(sim.uniform() * memory < _TALKS_IN_MEMORY)(lambda: self.talk(a, b))
        of_a, of_b = sim.holds[a], sim.holds[b]  # as they were before either takes anything
        a_is_due, b_is_due = self.count_down(a), self.count_down(b)

        # XLA would lift the appraisal of a fixed node out of a `when`, and so make it at every meeting.
        @sim.repeat(a_is_due.astype(jnp.int32) + b_is_due)
        def _(turn: Array) -> None:
            is_a = a_is_due & (turn == 0)
            self.review(sim, jnp.where(is_a, a, b), jnp.where(is_a, of_b, of_a))

    def talk(self, a: Array, b: Array) -> None:
        """Holdings are seen at every meeting, but popularity and reports change slowly, and pass at only some."""
        self.demand.gossip(a, b)
        self.peers.hear_report(a, b)
        self.peers.hear_report(b, a)

    def on_visit(self, sim: DelaySimulation, node: Array) -> None:
        self.visits.note(node)
        everything = sim.as_set(jnp.ones(sim.items, bool))
        sim.repeat(self.count_down(node))(lambda turn: self.review(sim, node + turn, everything))  # likewise

    def on_cache_lost(self, sim: DelaySimulation, node: Array) -> None:
        self.next_review[node] = 0

    def count_down(self, node: Array) -> Array:
        """Count a meeting or a visit, and say whether the node's review is due."""
        self.next_review[node] = left = self.next_review[node] - 1
        return left <= 0

    def review(self, sim: DelaySimulation, node: Array, offer: Array) -> None:
        """Appraise every item, perhaps take one of those on offer, and renew the report to peers."""
        appraisal = sim.look(lambda: self.appraise(sim, node))
        self.exchange(sim, node, offer, appraisal)
        self.peers.reports[node] = jnp.where(sim.as_booleans(sim.holds[node]), 0, appraisal.report)
        interval = self.meetings.memory(node).astype(jnp.int32) // _REVIEWS_IN_MEMORY
        self.next_review[node] = jnp.where(_has_room(sim, node), 0, interval)

    def visit_rate(self, sim: DelaySimulation, node: Array) -> Array:
        """In slots, the Poisson rate that gives a slot the chance of a visit that the node has seen."""
        rate = self.visits.rate(node)
        return rate if sim.slot is None else -jnp.log1p(-jnp.minimum(rate * sim.slot, 0.99)) / sim.slot

    def appraise(self, sim: DelaySimulation, node: Array) -> Appraisal:
        meeting_rate, demand = self.meetings.rate(node), self.demand.rates(node)
        from_peers = meeting_rate * jnp.maximum(self.peers.share[node], 1 / self.meetings.memory(node))
        service = look_up(self.curves, sim.node_class(node), self.visit_rate(sim, node) + from_peers)
        to_itself, to_peers = demand * service.shortfall, meeting_rate * self.peers.votes[node]
        report = demand * service.slope
        return Appraisal(to_itself + to_peers, from_peers * (2 * report + to_peers * service.bend), report)

    def last_copy_value(self, sim: DelaySimulation, node: Array) -> Array:
        """Twice the value of each item's copy if it were the only one, and all peers asked for it as is common."""
        service = look_up(self.curves, sim.node_class(node), jnp.full(sim.items, self.visit_rate(sim, node)))
        demand = self.demand.requests.rate(node) * self.demand.common[node]
        return 2 * demand * (service.shortfall + self.meetings.rate(node) * service.slope)

    def candidates(self, sim: DelaySimulation, node: Array, value: Array) -> tuple[Array, Array]:
        """The set of the items that may go, and the values at which they would."""
        unlocked = sim.caches.unlocked(node)
        if not self.release:
            return unlocked, value
        sticky = sim.holds[node] & ~unlocked & ~sim.caches.permanent(node)
        value = jnp.where(sim.as_booleans(sticky), jnp.maximum(value, self.last_copy_value(sim, node)), value)
        return jnp.where(self.demand.requests.count[node] >= _REQUESTS_TO_RELEASE, unlocked | sticky, unlocked), value

    def chance(self, node: Array, lead: Array) -> Array:
        """The chance of an exchange. `lead` is the share by which the two items' copies seem to be off their best.

        A small lead is noise. A larger one is acted on only now and then, since many nodes see it at once. A node that
        has met few others learns of changes sooner, and has a cache that it did not choose, so it is bolder.
        """
        boldness = jnp.sqrt(LONG_MEMORY / self.meetings.memory(node))
        return boldness * (jnp.maximum(lead, 0) ** 2 - _LEAST_LEAD**2)

    def contest(self, sim: DelaySimulation, node: Array, offer: Array, appraisal: Appraisal) -> tuple[Array, ...]:
        """The best item on offer, the node's worst, and the chance that the one comes in."""

        def standing(value: Array) -> Array:
            return value + self.luck[...] * (_JITTER * value + _LEAST_JITTER)

        candidates, value = self.candidates(sim, node, appraisal.value)
        best = sim.best(offer & ~(sim.holds[node] | sim.caches.blacklist(node)), standing(value), rough=True)
        worst = sim.worst(candidates, standing(value), rough=True)
        curvature = sim.take(appraisal.curvature, best.member) + sim.take(appraisal.curvature, worst.member)
        chance = self.chance(node, (best.score - worst.score) / (curvature + _LEAST_CURVATURE))
        return best.member, worst.member, jnp.where(_has_room(sim, node), best.found, chance)

    def exchange(self, sim: DelaySimulation, node: Array, offer: Array, appraisal: Appraisal) -> None:
        best, worst, chance = sim.look(lambda: self.contest(sim, node, offer, appraisal))

        @sim.when(sim.uniform() < chance, rare=True)
        def _() -> None:
            if self.release:
                sim.when(~_has_room(sim, node))(lambda: sim.caches.unlock(node, worst))
            sim.store(node, best, evict=worst)


def _has_room(sim: DelaySimulation, node: Array) -> Array:
    return sim.caches.filled(node) < sim.caches.capacity(node)
