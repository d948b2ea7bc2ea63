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
from jaxcache.simulation.tally import Breakdowns, Entry, OwnTotals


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

    _started = False  # what a protocol stores in `start` is no copy

    def __init__(self, setup: CostSetup, machine: Machine, key: Key, replicate: Array, pool_size: int) -> None:
        super().__init__(setup, machine, key, replicate)
        self._setup = setup
        self.caches = SizedCaches(self, setup.cache, setup.sizes, setup.width, self._note_copy)
        self.epoch: Any = 0
        self._links = self.sets(self.nodes, self.nodes) if CONTACTS in self._streams else None
        self._contacts = self.table(jnp.int64(0))
        self._sums = {name: self.table(0.0 if "bytes" in name else jnp.int64(0)) for name in setup.sums[1:]}
        self._breakdowns = Breakdowns(machine, setup, setup.sums)
        self._of_selfish = self.table(jnp.zeros(4))
        self._policy.start(self)
        self._started = True
        self._open_series(len(setup.pauses.of["series"]))
        self._own_totals = OwnTotals(machine, setup, self._policy, self)

    @property
    def requests(self) -> Array:
        """How many requests came before the present one."""
        return self._streams[REQUESTS].passed

    def _add(self, node: Array, item: Array, **amounts: Any) -> None:
        """Add to the sums. The stream of requests keeps their total."""
        for name, amount in amounts.items():
            if name != "requests":
                self._sums[name].add(..., amount)
        self._breakdowns.add(Entry(self.now, node, item, self.now >= self._setup.warmup), amounts)

    def _note_copy(self, node: Array, item: Array, new: Any = True) -> None:
        if self._started:
            self._add(node, item, copies=new)

    def _note_request(self, search: Search) -> None:
        amounts = {"requests": 1, "local": search.local, "remote": search.remote}
        if self._setup.sizes is not None:
            size = take(self._setup.sizes, search.item)
            amounts |= {"bytes": size, "bytes_hit": size * (search.local | search.remote)}
        self._add(search.node, search.item, **amounts)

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
        search = Search(node, item, local, remote, holders, size)
        self._note_request(search)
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
        sums = self.table(jnp.zeros((len(setup.pauses.times), len(setup.sums))))
        of_selfish = self.table(jnp.zeros((len(setup.pauses.times), *self._of_selfish.shape)))

        @self.repeat(len(setup.pauses.times))
        def _(pause: Array) -> None:
            stop = take(setup.pauses.times, pause)
            if len(changes):
                self.epoch = jnp.sum(changes < pause, dtype=jnp.int32)
                self.now = take(setup.pauses.times, jnp.maximum(pause - 1, 0))
                self.when(jnp.any(changes == pause - 1), rare=True)(lambda: self._policy.on_change(self))
            run_until(self._machine, handlers, stop, lambda: True)
            self.now = stop
            sums[pause] = jnp.stack([self.requests, *(table[...] for table in self._sums.values())])
            of_selfish[pause] = self._of_selfish[...]
            self._write_series(pause, setup.pauses.of["series"])
            self._own_totals.note(pause)

        return {
            "sums": sums[...],
            "of_selfish": of_selfish[...],
            "breakdowns": self._breakdowns.read(),
            "own": {name: table[...] for name, table in self._series.items()} | self._own_totals.read(),
            "contacts": self._contacts[...],
        }
