"""What a study hands to an executor, and what every running simulation offers its protocol."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine import bits, random
from jaxcache.engine.machine import Machine, Table, take
from jaxcache.engine.random import Key
from jaxcache.engine.streams import open_stream
from jaxcache.model.pytree import Pytree
from jaxcache.simulation.policy import Packed, Policy
from jaxcache.simulation.sources import Source

Results = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Timeline:
    """When requests count, and what is recorded at `times` even steps up to the horizon."""

    horizon: float
    warmup: float = 0.0
    record: tuple[str, ...] = ()
    times: int = 100

    @property
    def recorded_at(self) -> np.ndarray:
        return np.linspace(0, self.horizon, self.times + 1)[1:] if self.record else np.empty(0)


class Setup(Pytree):
    """All that one policy at one point of a sweep needs, but for random numbers. Equal setups give equal results."""

    static: ClassVar[tuple[str, ...]] = ("nodes", "items", "record")

    def __init__(self, policy: Policy, nodes: np.ndarray, items: int, timeline: Timeline) -> None:
        self.policy = Packed(policy)
        self.nodes, self.items, self.record = int(nodes.sum()), items, timeline.record
        self.node_class = np.repeat(np.arange(len(nodes), dtype=np.int32), nodes.astype(int) if len(nodes) > 1 else 1)
        self.horizon, self.warmup = float(timeline.horizon), float(timeline.warmup)
        self.sources: dict[int, Source] = {}

    def _place_marks(self, *groups: np.ndarray) -> list[np.ndarray]:
        """Merge the times at which the event loop pauses, and return where each group's own fall among them."""
        times = np.concatenate(groups)
        order = np.argsort(times, kind="stable")
        self.marks = times[order]
        return np.split(np.argsort(order).astype(np.int32), np.cumsum([len(group) for group in groups])[:-1])

    def events(self) -> float:
        """About how many events one network takes."""
        return sum(source.expected(float(self.horizon)) for source in self.sources.values())

    def simulate(self, machine: Machine, key: Key, replicate: Array, room: int) -> Results:
        """Trace one network, with `room` for that many waiting requests."""
        raise NotImplementedError

    def finish(self, raw: Results) -> Results:
        """The named results, from those of `simulate`. Unlike that, this may use any operation."""
        raise NotImplementedError


class Simulation:
    """One network while it runs, as its protocol sees it."""

    def __init__(self, setup: Setup, machine: Machine, key: Key, replicate: Array) -> None:
        self.nodes, self.items = setup.nodes, setup.items
        self.table, self.when, self.loop, self.repeat = machine.table, machine.when, machine.loop, machine.repeat
        self.look = machine.look
        self.now: Array = jnp.zeros(())
        self._machine, self._node_class, self._record = machine, setup.node_class, setup.record
        self._policy = setup.policy.unpack()
        self._key, self._drawn = random.stream(key, replicate, random.PROTOCOL), machine.table(jnp.int64(0))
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

    def _observe(self) -> dict[str, Array]:
        """The values to record now."""
        return {name: value for name, value in self._policy.series(self).items() if name in self._record}

    def _open_series(self, times: int) -> None:
        self._series = {
            name: self.table(jnp.zeros((times, *value.shape), value.dtype)) for name, value in self._observe().items()
        }

    def _write_series(self, mark: Array, recorded: Any) -> None:
        """Record the series if this mark is among the `recorded` ones."""
        if not self._series:
            return

        @self.when(jnp.any(recorded == mark))
        def _() -> None:
            for name, value in self.look(self._observe).items():
                self._series[name][jnp.sum(recorded < mark)] = value
