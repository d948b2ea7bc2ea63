"""What every running simulation offers its protocol."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcache.engine import bits, random
from jaxcache.engine.machine import Machine, Table, take
from jaxcache.engine.random import Key
from jaxcache.engine.streams import open_stream
from jaxcache.simulation.setup import Setup
from jaxcache.simulation.sources import PROTOCOL


class Simulation:
    """One network while it runs, as its protocol sees it."""

    def __init__(self, setup: Setup, machine: Machine, key: Key, replicate: Array) -> None:
        self.nodes, self.items = setup.nodes, setup.items
        self.table, self.when, self.loop, self.repeat = machine.table, machine.when, machine.loop, machine.repeat
        self.look = machine.look
        self.now: Array = jnp.zeros(())
        self._machine, self._node_class, self._record = machine, setup.node_class, setup.record
        self._policy = setup.policy.unpack()
        self._key, self._drawn = random.stream(key, replicate, PROTOCOL), machine.table(jnp.int64(0))
        self._streams = {
            kind: open_stream(machine, source, random.stream(key, replicate, kind))
            for kind, source in setup.sources.items()
        }
        self._series: dict[str, Table] = {}

    def node_class(self, node: Array) -> Array:
        return take(self._node_class, node)

    def sets(self, rows: int, size: int) -> bits.CountedSets:
        """A new table of empty sets, each of the numbers below `size`."""
        return bits.CountedSets.empty(self._machine, rows, size)

    def each(self, members: Array) -> Callable[[Callable[[Array], None]], None]:
        """Decorator: call the function with each member of a set, smallest first."""
        return bits.each(self._machine, members)

    def uniform(self, size: int | None = None) -> Array:
        """A random number in [0, 1), or a row of them."""
        position = self._drawn[...] + (0 if size is None else jnp.arange(size))
        self._drawn.add(..., size or 1)
        return random.uniform(random.word(self._key, position))

    def below(self, count: Any) -> Array:
        """A random integer in [0, count)."""
        return (self.uniform() * count).astype(jnp.int32)

    def _note_copy(self, node: Array, item: Array) -> None:
        """The caches call this whenever a node stores an item."""

    def _observe(self) -> dict[str, Array]:
        """The values to record now."""
        return {name: value for name, value in self._policy.series(self).items() if name in self._record}

    def _open_series(self, times: int) -> None:
        self._series = {
            name: self.table(jnp.zeros((times, *value.shape), value.dtype)) for name, value in self._observe().items()
        }

    def _write_series(self, pause: Array, recorded: Any) -> None:
        """Record the series if this pause is among the `recorded` ones."""
        if not self._series:
            return

        @self.when(jnp.any(recorded == pause))
        def _() -> None:
            for name, value in self.look(self._observe).items():
                self._series[name][jnp.sum(recorded < pause)] = value
