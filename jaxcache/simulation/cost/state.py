"""One partition of a study of cost while it runs: its links, searches and counts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcache.engine import bits
from jaxcache.engine.events import Handler, run_until
from jaxcache.engine.machine import Machine, take
from jaxcache.engine.random import Key
from jaxcache.engine.runnable import Results
from jaxcache.simulation.cost.caches import SizedCaches
from jaxcache.simulation.cost.setup import CostSetup
from jaxcache.simulation.sources import CONTACTS, REQUESTS
from jaxcache.simulation.state import Simulation


class Search(NamedTuple):
    """A request, and where it found its item."""

    node: Array
    item: Array
    local: Array
    """Whether in the node's own cache."""
    remote: Array
    """Whether, failing that, in its partition. If neither, it came from the server."""
    holders: Array
    """The set of nodes that the search reached and that hold the item."""
    partition_size: Array


class CostSimulation(Simulation):
    """A running study of cost. `epoch` counts the changes of popularity so far."""

    def __init__(self, setup: CostSetup, machine: Machine, key: Key, replicate: Array, pool_size: int) -> None:
        super().__init__(setup, machine, key, replicate)
        self._setup = setup
        self.caches = SizedCaches(self, setup.cache, setup.sizes, setup.width)
        self.epoch: Any = 0
        self._links = self.sets(self.nodes, self.nodes) if CONTACTS in self._streams else None
        self._contacts, self._local, self._remote = (self.table(jnp.int64(0)) for _ in range(3))
        self._of_selfish = self.table(jnp.zeros(4))
        self._policy.start(self)
        self._open_series(len(setup.pauses.of["series"]))

    @property
    def requests(self) -> Array:
        """How many requests came before the present one."""
        return self._streams[REQUESTS].passed

    def _link(self, time: Array, a: Array, b: Array, up: Array) -> None:
        assert self._links is not None
        self._links[a, b] = self._links[b, a] = up > 0
        self._contacts.add(..., up)

    def _partition(self, node: Array, links: bits.Sets) -> Array:
        """The set of nodes within the hop limit, by a search in breadth."""
        alone = bits.only(node, links.table.shape[1])
        reached, front, hops = self.table(alone), self.table(alone), self.table(jnp.int32(0))

        @self.loop(lambda: bits.occupied(front[...]) & (hops[...] < self._setup.hops))
        def _() -> None:
            before = reached[...]
            self.each(front[...])(lambda other: reached.update(..., lambda so_far: so_far | links[other]))
            front[...] = reached[...] & ~before
            hops.add(..., 1)

        return reached[...]

    def _ask(self, time: Array, node: Array, item: Array, lost: Array) -> None:
        self.now = time
        holders, size = self.caches.holders[item], jnp.int32(self.nodes)
        local = bits.contains(holders, node)
        if self._links is not None:
            reached = self._partition(node, self._links)
            holders, size = holders & reached, bits.count(reached)
        holders = jnp.where(local | (lost == 0), holders, 0)
        remote = ~local & bits.occupied(holders)
        self._local.add(..., local)
        self._remote.add(..., remote)
        search = Search(node, item, local, remote, holders, size)
        if self._policy.selfish is not None:
            holders = self._policy.answering_holders(self, search)
            # Any holder is as likely to answer as another, so the rebate is shared out instead of drawn.
            share = bits.count(holders & self._selfish).astype(float) / jnp.maximum(bits.count(holders), 1)
            own = node < self._policy.selfish
            self._of_selfish.add(..., jnp.stack([own, own & local, own & remote, remote * share]))
        self._policy.on_request(self, search)

    def _observe(self) -> dict[str, Array]:
        values = super()._observe()
        if "copies" in self._record:
            values["copies"] = (
                lax.population_count(self.caches.holders.table[...][:-1]).astype(jnp.int32).sum(1, jnp.int32)
            )
        return values

    def run(self) -> Results:
        setup, changes = self._setup, self._setup.pauses.of["changes"]
        if self._policy.selfish is not None:
            self._selfish = bits.pack(jnp.arange(self.nodes) < self._policy.selfish)
        handlers = [
            Handler(stream, self._link if kind == CONTACTS else self._ask) for kind, stream in self._streams.items()
        ]
        counts = self.table(jnp.zeros((len(setup.pauses.times), 2, 4)))

        @self.repeat(len(setup.pauses.times))
        def _(pause: Array) -> None:
            stop = take(setup.pauses.times, pause)
            if len(changes):
                self.epoch = jnp.sum(changes < pause, dtype=jnp.int32)
                self.now = take(setup.pauses.times, jnp.maximum(pause - 1, 0))
                self.when(jnp.any(changes == pause - 1), rare=True)(lambda: self._policy.on_change(self))
            run_until(self._machine, handlers, stop, lambda: True)
            self.now = stop
            everyone = jnp.stack([self.requests, self._local[...], self._remote[...], self._remote[...]])
            counts[pause] = jnp.stack([everyone, self._of_selfish[...]])
            self._write_series(pause, setup.pauses.of["series"])

        tables = {"counts": counts, "contacts": self._contacts, **self._series}
        return {name: table[...] for name, table in tables.items()}
