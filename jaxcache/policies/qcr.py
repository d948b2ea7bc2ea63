"""Query Counting Replication (Reich and Chaintreau, "The Age of Impatience", CoNEXT 2009, section 5)."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field, NonNegativeFloat

from jaxcache.errors import InputError
from jaxcache.model.network import Network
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
        keep_served: without routing, whether a requester spends its first mandate on its own cache.
        holders_search: whether a hit in the node's own cache, too, searches for a peer's copy and leaves mandates.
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
    keep_served: bool = True
    holders_search: bool = False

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
        self.counts: Any = np.arange(1.0, max(4096, 16 * self.servers))  # a longer search counts as the last of these
        self.psi: Any = None
        if given := self.given_reaction():
            with jax.enable_x64(True):
                values = np.asarray(given(self.counts), float)
            self.psi = np.broadcast_to(values, (1, 1, len(self.counts)))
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
        return sticky_start(network, self.sticky)

    def start(self, sim: DelaySimulation) -> None:
        self.mandates = sim.table(jnp.zeros((sim.nodes, sim.items), jnp.int64))
        self.mandated = sim.sets(sim.nodes, sim.items)
        self.keeper = sim.table(jnp.full(sim.items, -1, jnp.int32))  # the node with each item's sticky copy

        @sim.repeat(sim.nodes)
        def _(node: Array) -> None:
            @sim.repeat(sim.caches.locked(node))
            def _(slot: Array) -> None:
                item = sim.caches.slots[node, slot]
                self.keeper[item] = jnp.where(sim.has(sim.caches.permanent(node), item), -1, node)

    def set_mandates(self, node: Array, item: Array, count: Array) -> None:
        self.mandates[node, item] = count
        self.mandated[node, item] = count > 0

    def on_request(self, sim: DelaySimulation, node: Array, item: Array) -> None:
        if self.holders_search:
            sim.search(node, item, condition=sim.holds[node, item])

    def react(self, sim: DelaySimulation, request: Request) -> Array:
        """The mandates that a served request leaves: `psi` of its queries, rounded at random."""
        mean = sim.take(self.psi, sim.node_class(request.node), request.item, request.queries - 1)
        return (mean + sim.uniform()).astype(jnp.int64)

    def on_served(self, sim: DelaySimulation, request: Request) -> None:
        node, item = request.node, request.item
        fresh = self.react(sim, request)
        if self.keep_served and not self.routing:
            fresh -= sim.store(node, item, condition=fresh > 0)
        self.set_mandates(node, item, self.mandates[node, item] + fresh)

    def due(self, sim: DelaySimulation, a: Array, b: Array) -> Array:
        """The set of items whose mandates a meeting acts on."""
        if self.routing:
            return self.mandated[a] | self.mandated[b]
        acting = (self.mandated[a] & sim.holds[a]) | (self.mandated[b] & sim.holds[b])
        return acting if self.rewriting else acting & (sim.holds[a] ^ sim.holds[b])

    def busy(self, sim: DelaySimulation, a: Array, b: Array) -> Array:
        if self.routing:
            return self.mandated.occupied(a) | self.mandated.occupied(b)
        return sim.any(self.due(sim, a, b))

    def after_contact(self, sim: DelaySimulation, a: Array, b: Array) -> None:
        act = self.act_together if self.routing else self.act_alone
        sim.each(sim.look(lambda: self.due(sim, a, b)))(lambda item: act(sim, a, b, item))

    def act_together(self, sim: DelaySimulation, a: Array, b: Array, item: Array) -> None:
        """With routing, the two nodes pool their mandates, spend one if they can, and share out the rest."""
        in_a, in_b = sim.holds[a, item], sim.holds[b, item]
        pooled = self.mandates[a, item] + self.mandates[b, item]
        copied = sim.store(jnp.where(in_a, b, a), item, condition=in_a != in_b)
        left = pooled - (copied | self.rewrites(in_a, in_b))
        share = self.share(a, b, item, in_a | copied, in_b | copied)
        to_a = jnp.minimum((left * share + sim.uniform()).astype(jnp.int64), left)
        self.set_mandates(a, item, to_a)
        self.set_mandates(b, item, left - to_a)

    def act_alone(self, sim: DelaySimulation, a: Array, b: Array, item: Array) -> None:
        """Without routing, only a node that holds the item spends a mandate, and the rest stay where they are."""
        in_a, in_b = sim.holds[a, item], sim.holds[b, item]
        at_a, at_b = self.mandates[a, item], self.mandates[b, item]
        lone_holder_pays = (in_a != in_b) & (jnp.where(in_a, at_a, at_b) > 0)
        copied = sim.store(jnp.where(in_a, b, a), item, condition=lone_holder_pays)
        payer = jnp.where(in_a & (at_a > 0), a, b)
        self.set_mandates(payer, item, self.mandates[payer, item] - (copied | self.rewrites(in_a, in_b)))

    def rewrites(self, in_a: Array, in_b: Array) -> Array:
        """Whether a mandate is spent on a node that holds the item already."""
        return in_a & in_b & self.rewriting

    def share(self, a: Array, b: Array, item: Array, in_a: Array, in_b: Array) -> Array:
        """The share of the mandates that goes to `a`: all for a lone holder, two thirds for a sticky one, or half."""
        keeper = self.keeper[item]
        even = jnp.where(keeper == a, 2 / 3, jnp.where(keeper == b, 1 / 3, 1 / 2))
        return jnp.where(in_a != in_b, in_a, even)

    def series(self, sim: DelaySimulation) -> dict[str, Array]:
        return {"mandates": self.mandates[...].sum(axis=0)}


def sticky_start(network: Network, sticky: bool = True) -> Start:
    """A locked copy of each item goes to the nodes in turn; then the other slots take all items in turn."""
    member = np.repeat(np.arange(network.classes), network.nodes.astype(int))
    allowed = ~network.blacklist[member]
    room = np.minimum(network.cache[member], allowed.sum(axis=1)).astype(int)
    rows = [np.flatnonzero(permanent).tolist() for permanent in network.permanent[member]]
    if sticky:
        _place_sticky(network, rows, room, allowed)
    locked = np.array([len(row) for row in rows])
    slots, items = np.full((len(rows), room.max()), -1), itertools.cycle(range(network.items))
    for node, row in enumerate(rows):
        while len(row) < room[node]:
            if (item := next(items)) not in row and allowed[node, item]:
                row.append(item)
        slots[node, : len(row)] = row
    return Start(slots, locked)


def _place_sticky(network: Network, rows: list[list[int]], room: np.ndarray, allowed: np.ndarray) -> None:
    """Add to the rows each item that is permanent nowhere, first those that the fewest classes may hold."""
    wanted = np.flatnonzero(~network.permanent.any(axis=0) & allowed[room > 0].any(axis=0))
    free, turn = room.sum() - sum(map(len, rows)), itertools.cycle(range(len(rows)))
    for item in sorted(wanted.tolist(), key=lambda item: -network.blacklist[:, item].sum()):
        fits = (n for n in itertools.islice(turn, len(rows)) if len(rows[n]) < room[n] and allowed[n, item])
        if (node := next(fits, None)) is None:
            raise InputError(
                f"{len(wanted)} sticky items do not fit in the {free} free slots that may hold them; "
                "raise network.cache, lower demand.items, or set sticky = false"
            )
        rows[node].append(item)
