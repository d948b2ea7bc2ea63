"""Query Counting Replication (Reich and Chaintreau, "The Age of Impatience", CoNEXT 2009, section 5)."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, NonNegativeFloat

from jaxcache.engine import bits
from jaxcache.engine.machine import take
from jaxcache.errors import InputError
from jaxcache.model.network import Network, node_classes
from jaxcache.model.precision import double
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.simulation.delay.interface import DelaySimulation, Request
from jaxcache.theory.reaction import reaction

_DEFAULT_GAIN = 0.25
_MOST_MANDATES = 1e11  # for one request; more than a network has contacts to spend them in, and safe to sum in int64


@dataclasses.dataclass
class QCR(DelayPolicy):
    """A request served after `y` queries leaves `psi(y)` mandates, each an order to make one more copy of its item.

    Args:
        gain: the peak of `psi` over `y = 1..servers`. By default 0.25 for a derived `psi`; any other stays as given.
        reaction: `psi`. "dedicated" and "p2p" derive it from the utility; "path" is `y` and "constant" is 1. Or a
            function of an array of counts, or the values for `y = 1, 2, ...`, the last holding from there on.
        routing: whether mandates move to the nodes that can act on them.
        rewriting: whether a meeting of two holders spends a mandate too.
        sticky: whether one copy of each item is never overwritten.
    """

    gain: NonNegativeFloat | None = None
    reaction: (
        Literal["dedicated", "p2p", "path", "constant"]
        | Annotated[list[NonNegativeFloat], Field(min_length=1)]
        | Callable[[Any], Any]
    ) = "dedicated"
    routing: bool = True
    rewriting: bool = False
    sticky: bool = True

    records: ClassVar = {"mandates": ("item",)}

    def given_reaction(self) -> Callable[[Any], Any] | None:
        """`psi` as a function of the counts, unless it is derived from the utility."""
        given = self.reaction
        if isinstance(given, str):
            return {"path": lambda y: 1.0 * y, "constant": lambda y: 1.0 + 0 * y}.get(given)
        if callable(given):
            return given
        return lambda y: jnp.interp(y, jnp.arange(1.0, len(given) + 1), jnp.asarray(given))

    def peak(self) -> float | None:
        """The gain in force, or None to take `psi` as it is."""
        return _DEFAULT_GAIN if self.gain is None and self.given_reaction() is None else self.gain

    def prepare(self, network: Network) -> Self:
        self.servers = int(network.nodes[network.cache > 0].sum())
        self.gain = self.peak()
        self.counts: Any = np.arange(
            1.0, max(4096, 16 * self.servers)
        )  # a longer search counts as the longest of these
        self.psi: Any = None
        if given := self.given_reaction():
            self.psi = np.broadcast_to(np.asarray(double(given)(self.counts), float), (1, 1, len(self.counts)))
            if not np.all(self.psi >= 0):
                raise InputError("reaction must give 0 or more mandates for every count from 1 on")
            self.reaction = "dedicated"
        return self

    def prepare_traced(self, network: Network) -> Self:
        psi = reaction(network, self.counts, form=str(self.reaction)) if self.psi is None else self.psi
        if self.gain is not None:
            peak = jnp.where(self.counts <= self.servers, psi, 0).max()
            psi = psi * self.gain / jnp.where(peak > 0, peak, jnp.inf)
        self.psi = jnp.minimum(psi, _MOST_MANDATES)
        self.gain, self.counts, self.reaction = None, None, "dedicated"  # spent: they must not set programs apart
        return self

    def initial(self, network: Network) -> Start:
        """Sticky items go round the nodes in turn; then the other slots take all items in turn."""
        member = node_classes(network.nodes)
        allowed = ~network.blacklist
        room = np.minimum(network.cache, allowed.sum(axis=1)).astype(int)[member]
        rows = [np.flatnonzero(network.permanent[k]).tolist() for k in member]
        wanted = np.flatnonzero(~network.permanent.any(axis=0) & allowed[network.cache > 0].any(axis=0) & self.sticky)
        turn = itertools.cycle(range(len(rows)))
        for item in sorted(wanted.tolist(), key=lambda item: allowed[:, item].sum()):
            fits = (n for n in itertools.islice(turn, len(rows)) if len(rows[n]) < room[n] and allowed[member[n], item])
            if (node := next(fits, None)) is None:
                raise InputError(
                    f"{len(wanted)} sticky items do not fit in the {room.sum() - network.permanent[member].sum()} free "
                    "slots that may hold them; raise network.cache, lower demand.items, or set sticky = false"
                )
            rows[node].append(item)
        locked = np.array([len(row) for row in rows])
        slots, items = np.full((len(rows), room.max()), -1), itertools.cycle(range(network.items))
        for node, row in enumerate(rows):
            while len(row) < room[node]:
                if (item := next(items)) not in row and allowed[member[node], item]:
                    row.append(item)
            slots[node, : len(row)] = row
        return Start(slots, locked)

    def start(self, sim: DelaySimulation) -> None:
        self.mandates = sim.table(jnp.zeros((sim.nodes, sim.items), jnp.int64))
        self.mandated = sim.sets(sim.nodes, sim.items)
        self.keeper = sim.table(jnp.full(sim.items, -1, jnp.int32))  # the node with each item's sticky copy

        @sim.repeat(sim.nodes)
        def _(node: Array) -> None:
            @sim.repeat(sim.caches.locked(node))
            def _(slot: Array) -> None:
                item = sim.caches.slots[node, slot]
                self.keeper[item] = jnp.where(take(sim.network.permanent, sim.node_class(node), item), -1, node)

    def _set(self, node: Array, item: Array, count: Array) -> None:
        self.mandates[node, item] = count
        self.mandated[node, item] = count > 0

    def on_served(self, sim: DelaySimulation, request: Request) -> None:
        node, item = request.node, request.item
        fresh = (take(self.psi, sim.node_class(node), item, request.queries - 1) + sim.uniform()).astype(jnp.int64)
        if not self.routing:
            stored = (fresh > 0) & sim.caches.accepts(node, item)
            sim.when(stored)(lambda: sim.caches.store(node, item))
            fresh -= stored
        self._set(node, item, self.mandates[node, item] + fresh)

    def _due(self, sim: DelaySimulation, a: Array, b: Array) -> Array:
        """The items whose mandates a meeting acts on."""
        if self.routing:
            return self.mandated[a] | self.mandated[b]
        acting = (self.mandated[a] & sim.holds[a]) | (self.mandated[b] & sim.holds[b])
        return acting if self.rewriting else acting & (sim.holds[a] ^ sim.holds[b])

    def busy(self, sim: DelaySimulation, a: Array, b: Array) -> Array:
        return (
            self.mandated.occupied(a) | self.mandated.occupied(b)
            if self.routing
            else bits.occupied(self._due(sim, a, b))
        )

    def after_contact(self, sim: DelaySimulation, a: Array, b: Array) -> None:
        @sim.each(sim.look(lambda: self._due(sim, a, b)))
        def _(item: Array) -> None:
            in_a, in_b, at_a, at_b = (
                sim.holds[a, item],
                sim.holds[b, item],
                self.mandates[a, item],
                self.mandates[b, item],
            )
            acts = in_a != in_b if self.routing else (in_a != in_b) & (jnp.where(in_a, at_a, at_b) > 0)
            lacking = jnp.where(in_a, b, a)
            copied = acts & sim.caches.accepts(lacking, item)
            sim.when(copied)(lambda: sim.caches.store(lacking, item))
            spent = copied | (in_a & in_b & self.rewriting)
            if not self.routing:
                payer = jnp.where(in_a & (at_a > 0), a, b)
                self._set(payer, item, self.mandates[payer, item] - spent)
                return
            left, keeper = at_a + at_b - spent, self.keeper[item]
            share = jnp.where(keeper == a, 2 / 3, jnp.where(keeper == b, 1 / 3, 1 / 2))
            share = jnp.where(acts & ~copied, in_a, share)
            to_a = jnp.minimum((left * share + sim.uniform()).astype(jnp.int64), left)
            self._set(a, item, to_a)
            self._set(b, item, left - to_a)

    def series(self, sim: DelaySimulation) -> dict[str, Array]:
        return {"mandates": self.mandates[...].sum(axis=0)}
