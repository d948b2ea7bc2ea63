"""PSEPHOS (Ioannidis, Massoulié and Chaintreau, "Distributed Caching over Heterogeneous Mobile Networks", 3.3)."""

import dataclasses
from typing import Annotated, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, PositiveFloat

from jaxcache.engine import bits
from jaxcache.engine.machine import lookup, take
from jaxcache.engine.rows import largest, least
from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.model.precision import double
from jaxcache.model.utility import Custom, Utility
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
        # Votes are stored times exp(vote_gain (now - origin)), so that their decay costs nothing.
        self.votes = sim.table(jnp.zeros((sim.nodes, sim.items)))
        self.luck = sim.table(
            sim.uniform(sim.nodes * sim.items).reshape(sim.nodes, sim.items).astype(jnp.float32)
        )  # breaks ties
        self.origin = sim.table(0.0)
        self.reports = sim.table(jnp.zeros((sim.nodes, sim.items)))
        self.held = sim.table(jax.vmap(lambda row: bits.unpack(row, sim.items))(sim.holds.table[...]))
        # The last two times that a node met a holder of each item. The next column takes the writes for empty slots,
        # and the last one is for the infrastructure.
        self.chances = sim.table(jnp.tile(jnp.array([0.0, -1.0]), (sim.nodes, sim.items + 2, 1)))

    def _weight(self, sim: DelaySimulation) -> Array:
        """What a report of 1 adds to a stored vote now."""

        @sim.when(self.vote_gain * (sim.now - self.origin[...]) > _MOST_GROWTH, rare=True)
        def _() -> None:
            decay = self._decay(sim)
            sim.repeat(sim.nodes)(lambda node: self.votes.update(node, lambda votes: votes * decay))
            self.origin[...] = sim.now

        return self.vote_gain * jnp.exp(self.vote_gain * (sim.now - self.origin[...]))

    def _decay(self, sim: DelaySimulation) -> Array:
        return jnp.exp(self.vote_gain * (self.origin[...] - sim.now))

    def _chance(self, sim: DelaySimulation, node: Array, column: Any) -> None:
        self.chances.update((node, column), lambda two: jnp.where(two[0] < sim.now, jnp.stack([sim.now, two[0]]), two))

    def _interval(self, sim: DelaySimulation, node: Array, chances: Array) -> Array:
        """`T`, from the last two meetings with holders and the last two visits."""
        (last, earlier), (visit, earlier_visit) = chances.T, self.chances[node, sim.items + 1]
        latest = jnp.maximum(last, visit)
        second = jnp.maximum(jnp.where(last < latest, last, earlier), jnp.where(visit < latest, visit, earlier_visit))
        return jnp.where(second < 0, sim.now, latest - second)

    def on_request(self, sim: DelaySimulation, node: Array, item: Array) -> None:
        utility, slot = sim.utility(node, item), sim.slot
        interval = sim.look(lambda: self._interval(sim, node, self.chances[node, item]))
        interval = jnp.maximum(interval, 1e-12) if slot is None else jnp.maximum(jnp.round(interval / slot), 1) * slot
        worth, slope = jax.jvp(utility, (interval,), (jnp.ones(()),))
        if slot is not None:
            slope = (utility(interval + slot) - worth) / slot
        gain = sim.at_once(utility) - worth
        weight = self._weight(sim)
        self.votes.add((node, item), weight * jnp.where(jnp.isfinite(gain), gain, 0))
        waiting = sim.wants[node, item]
        self.reports.update((node, item), lambda report: jnp.where(waiting, report, 0) - interval * slope)

    def _report_jumps(self, sim: DelaySimulation, node: Array, other: Array, weight: Array) -> None:
        def reports() -> Array:
            interval = self._interval(sim, node, self.chances[node][: sim.items])
            utility = jax.vmap(lambda item: sim.utility(node, item))(jnp.arange(sim.items, dtype=jnp.int32))
            jumps = jax.vmap(lambda one, time: one.jumps(time))(utility, interval)
            demand = take(sim.network.demand, sim.node_class(node))
            return jnp.where(self.held[node], 0, weight * demand * jumps)

        self.votes.add(other, sim.look(reports))

    def before_contact(self, sim: DelaySimulation, a: Array, b: Array) -> None:
        weight = self._weight(sim)
        utility = sim.utility(a, jnp.int32(0))
        jumps = sim.slot is None and utility.jumps(0.0) is not None

        def report(node: Array, other: Array) -> None:
            sim.each(sim.wants[node])(lambda item: self.votes.add((other, item), weight * self.reports[node, item]))
            if jumps:
                self._report_jumps(sim, node, other, weight)

        def note_chances(node: Array, other: Array) -> None:
            if sim.caches.slots.shape[1] > _UNROLLED_SLOTS:
                sim.repeat(sim.caches.capacity(other))(
                    lambda slot: self._chance(sim, node, sim.caches.slots[other, slot])
                )
            else:
                for item in sim.caches.slots[other]:
                    self._chance(sim, node, item)

        for step in (report, note_chances):
            step(a, b)
            step(b, a)

    def on_visit(self, sim: DelaySimulation, node: Array) -> None:
        self._chance(sim, node, sim.items + 1)
        caches = sim.caches
        going = sim.table(sim.uniform() < self.reshuffle)

        def contest() -> tuple[Array, Array, Array]:
            def standing(votes: Array, luck: Array) -> Array:
                return votes + luck * (_JITTER * votes + _LEAST_JITTER)

            rows, slots = (self.votes[node], self.luck[node]), caches.slots[node]
            barred = self.held[node] | take(sim.network.blacklist, sim.node_class(node))
            item, best = largest(standing(*rows), among=~barred)
            inside = [lookup(row, jnp.minimum(slots, sim.items - 1)) for row in rows]
            free = (jnp.arange(len(slots)) >= caches.locked(node)) & (slots < sim.items)
            slot, worst = least(standing(*inside), among=free)
            return item, slot, best > worst

        # Swapping the best outsider for the worst insider, for as long as it wins, leaves the top votes in the cache.
        @sim.loop(lambda: going[...])
        def _() -> None:
            item, slot, wins = sim.look(contest)

            @sim.when(wins)
            def _() -> None:
                self.held[node, caches.slots[node, slot]], self.held[node, item] = False, True
                caches.store(node, item, slot)

            going[...] = wins

    def series(self, sim: DelaySimulation) -> dict[str, Array]:
        return {"votes": self.votes[...] * self._decay(sim)}


def _is_continuous(utility: Utility) -> bool:
    """Whether the slope of a user's function accounts for its fall between neighbouring points of its quadrature."""
    times = np.unique(utility.times[utility.weights > 0])  # type: ignore[attr-defined]
    times = times[times > 1e-9]
    values, slopes = double(lambda: jax.jvp(utility, (jnp.asarray(times),), (jnp.ones(len(times)),)))()
    falls, steepest = -np.diff(values), np.maximum(-slopes[:-1], -slopes[1:])
    return not np.any((falls > 100 * steepest * np.diff(times)) & (falls > 1e-6 * np.abs(values[:-1]) + 1e-9))
