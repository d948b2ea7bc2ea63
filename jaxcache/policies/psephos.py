"""PSEPHOS (Ioannidis, Massoulié and Chaintreau, "Distributed Caching over Heterogeneous Mobile Networks", 3.3)."""

import dataclasses
from typing import Annotated, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, PositiveFloat

from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.model.utility import Custom
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.simulation.delay.interface import DelaySimulation

_JITTER, _LEAST_JITTER = 1e-9, 1e-100  # votes tie if they are this close, for their size or outright
_MOST_GROWTH = 200.0
_UNROLLED_SLOTS = 8


@dataclasses.dataclass
class Psephos(DelayPolicy):
    """Each node keeps a decaying vote for each item, and at the infrastructure caches those with the most.

    A vote adds up the node's own gain from the item, `h(0) - h(T)` at each request, and the reports of the nodes it
    meets: `-T h'(T)` for each of their waiting requests, and `d G(T)` for the jumps of `h` (section 7.2). `T` is the
    time between a node's last two chances to get the item. Time 0 counts as one, and until the next `T` is the time
    so far.

    Args:
        reshuffle: the paper's alpha, the chance that a visit to the infrastructure renews the cache.
        vote_gain: the paper's beta, the rate at which votes decay.
    """

    reshuffle: Annotated[float, Field(ge=0, le=1)] = 1.0
    vote_gain: PositiveFloat = 0.001

    counts_queries: ClassVar = False
    records: ClassVar = {"votes": ("node", "item")}

    def prepare(self, network: Network) -> Self:
        if self.reshuffle > 0 and not network.infrastructure_rate.any():
            raise InputError(
                "PSEPHOS renews caches only at the infrastructure; make network.infrastructure_rate positive"
            )
        if network.slot is None:
            for part in jax.tree.leaves(network.utility, is_leaf=lambda part: isinstance(part, Custom)):
                if isinstance(part, Custom) and not _is_continuous(part):
                    raise InputError("PSEPHOS cannot see the jumps of a function; give this utility as a table")
        self.reshuffle, self.vote_gain = float(self.reshuffle), float(self.vote_gain)
        return self

    def start(self, sim: DelaySimulation) -> None:
        shape = sim.nodes, sim.items
        # Votes are stored times exp(vote_gain (now - origin)), so that their decay costs nothing.
        self.votes, self.origin = sim.table(jnp.zeros(shape)), sim.table(0.0)
        self.luck = sim.table(sim.uniform(sim.nodes * sim.items).reshape(shape).astype(jnp.float32))  # breaks ties
        self.reports = sim.table(jnp.zeros(shape))  # what a node tells others of its waiting requests
        # The last two times that a node met a holder of each item. The next column takes the writes for empty slots,
        # and the last one is for the infrastructure.
        self.chances = sim.table(jnp.tile(jnp.array([0.0, -1.0]), (sim.nodes, sim.items + 2, 1)))

    def weight(self, sim: DelaySimulation) -> Array:
        """What a report of 1 adds to a stored vote now."""

        @sim.when(self.vote_gain * (sim.now - self.origin[...]) > _MOST_GROWTH, rare=True)
        def _() -> None:
            decay = self.decay(sim)
            sim.repeat(sim.nodes)(lambda node: self.votes.update(node, lambda votes: votes * decay))
            self.origin[...] = sim.now

        return self.vote_gain * jnp.exp(self.vote_gain * (sim.now - self.origin[...]))

    def decay(self, sim: DelaySimulation) -> Array:
        """What a stored vote of 1 is worth now."""
        return jnp.exp(self.vote_gain * (self.origin[...] - sim.now))

    def note_chance(self, sim: DelaySimulation, node: Array, column: Any) -> None:
        self.chances.update((node, column), lambda two: jnp.where(two[0] < sim.now, jnp.stack([sim.now, two[0]]), two))

    def interval(self, sim: DelaySimulation, node: Array, chances: Array) -> Array:
        """`T`, from the last two meetings with holders and the last two visits."""
        (last, earlier), (visit, earlier_visit) = chances.T, self.chances[node, sim.items + 1]
        latest = jnp.maximum(last, visit)
        second = jnp.maximum(jnp.where(last < latest, last, earlier), jnp.where(visit < latest, visit, earlier_visit))
        return jnp.where(second < 0, sim.now, latest - second)

    def appraise(self, sim: DelaySimulation, node: Array, item: Array) -> tuple[Array, Array]:
        """For one request, the node's own gain from holding the item, `h(0) - h(T)`, and its report, `-T h'(T)`."""
        utility, slot = sim.utility(node, item), sim.slot
        interval = sim.look(lambda: self.interval(sim, node, self.chances[node, item]))
        interval = jnp.maximum(interval, 1e-12) if slot is None else jnp.maximum(jnp.round(interval / slot), 1) * slot
        worth, slope = jax.jvp(utility, (interval,), (jnp.ones(()),))
        if slot is not None:
            slope = (utility(interval + slot) - worth) / slot
        gain = sim.at_once(utility) - worth
        return jnp.where(jnp.isfinite(gain), gain, 0), -(interval * slope)

    def on_request(self, sim: DelaySimulation, node: Array, item: Array) -> None:
        gain, report = self.appraise(sim, node, item)
        self.votes.add((node, item), self.weight(sim) * gain)
        waiting = sim.wants[node, item]
        self.reports.update((node, item), lambda earlier: jnp.where(waiting, earlier, 0) + report)

    def report_requests(self, sim: DelaySimulation, node: Array, other: Array, weight: Array) -> None:
        """The other adds to its votes the node's report on each request that waits."""
        sim.each(sim.wants[node])(lambda item: self.votes.add((other, item), weight * self.reports[node, item]))

    def report_jumps(self, sim: DelaySimulation, node: Array, other: Array, weight: Array) -> None:
        """The other adds to its votes `d G(T)` for each item that the node lacks."""

        def reports() -> Array:
            jumps: Any = sim.utilities(node).jumps(self.interval(sim, node, self.chances[node][: sim.items]))
            return jnp.where(sim.as_booleans(sim.holds[node]), 0, weight * sim.demand(node) * jumps)

        self.votes.add(other, sim.look(reports))

    def note_chances(self, sim: DelaySimulation, node: Array, other: Array) -> None:
        """The node has a chance to get each item that the other holds."""
        caches = sim.caches
        if caches.width > _UNROLLED_SLOTS:
            sim.repeat(caches.capacity(other))(lambda slot: self.note_chance(sim, node, caches.slots[other, slot]))
        else:
            for item in caches.slots[other]:
                self.note_chance(sim, node, item)

    def before_contact(self, sim: DelaySimulation, a: Array, b: Array) -> None:
        weight = self.weight(sim)
        has_jumps = sim.slot is None and sim.utility(a, jnp.int32(0)).jumps(0.0) is not None
        for node, other in (a, b), (b, a):
            self.report_requests(sim, node, other, weight)
            if has_jumps:
                self.report_jumps(sim, node, other, weight)
        self.note_chances(sim, a, b)
        self.note_chances(sim, b, a)

    def contest(self, sim: DelaySimulation, node: Array) -> tuple[Array, Array, Array]:
        """The item with most votes outside the cache, the slot with fewest, and whether the item gets in."""

        def standing(votes: Array, luck: Array) -> Array:
            return votes + luck * (_JITTER * votes + _LEAST_JITTER)

        caches, votes, luck = sim.caches, self.votes[node], self.luck[node]
        outsider = sim.best(~(sim.holds[node] | caches.blacklist(node)), standing(votes, luck), rough=True)
        inside = standing(caches.by_slot(node, votes), caches.by_slot(node, luck))
        insider = sim.worst(caches.unlocked_slots(node), inside, rough=True)
        has_room = caches.filled(node) < caches.capacity(node)
        return outsider.member, insider.member, outsider.found & (has_room | (outsider.score > insider.score))

    def on_visit(self, sim: DelaySimulation, node: Array) -> None:
        self.note_chance(sim, node, sim.items + 1)
        going = sim.table(sim.uniform() < self.reshuffle)

        # Swapping the best outsider for the worst insider, for as long as it wins, leaves the top votes in the cache.
        @sim.loop(lambda: going[...])
        def _() -> None:
            item, slot, wins = sim.look(lambda: self.contest(sim, node))
            sim.when(wins)(lambda: sim.caches.store(node, item, slot))
            going[...] = wins

    def series(self, sim: DelaySimulation) -> dict[str, Array]:
        return {"votes": self.votes[...] * self.decay(sim)}


def _is_continuous(utility: Custom) -> bool:
    """Whether the slope of a user's function accounts for its fall between neighbouring points of its quadrature."""
    times = np.unique(utility.times)
    times = times[times > 1e-9]
    with jax.enable_x64(True):
        values, slopes = map(np.asarray, jax.jvp(utility, (jnp.asarray(times),), (jnp.ones(len(times)),)))
    falls, steepest = -np.diff(values), np.maximum(-slopes[:-1], -slopes[1:])
    return not np.any((falls > 100 * steepest * np.diff(times)) & (falls > 1e-6 * np.abs(values[:-1]) + 1e-9))
