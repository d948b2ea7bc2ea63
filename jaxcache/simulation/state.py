"""What every running simulation offers its protocol."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcache.engine import bits, random
from jaxcache.engine.machine import Machine, Table, take
from jaxcache.engine.random import Key
from jaxcache.engine.rows import Choice, choose, choose_roughly
from jaxcache.engine.streams import open_stream
from jaxcache.errors import InputError
from jaxcache.simulation.mistakes import guard
from jaxcache.simulation.policy import is_built_in
from jaxcache.simulation.setup import Setup
from jaxcache.simulation.sources import PROTOCOL


def _choose(members: Array, scores: Array, sign: int, rough: bool) -> Choice:
    members, scores = jnp.asarray(members), jnp.asarray(scores)
    if rough or not jnp.issubdtype(scores.dtype, jnp.floating):
        scores = scores.astype(float)
    packed = members.dtype == bits.U64
    fitting = (-(-scores.size // 64) if packed else scores.size,)
    if scores.ndim != 1 or members.shape != fitting or not (packed or members.dtype == bool):
        raise InputError(
            "best and worst take a set, or a row of booleans, and then a row with a score for each possible member; "
            f"they got {members.dtype}{list(members.shape)} and {scores.dtype}{list(scores.shape)}"
        )
    among = bits.unpack(members, len(scores)) if packed else members
    return (choose_roughly if rough else choose)(scores, among, sign)


class Simulation:
    """One network while it runs, as its protocol sees it."""

    def __init__(self, setup: Setup, machine: Machine, key: Key, replicate: Array) -> None:
        self.nodes, self.items = setup.nodes, setup.items
        self.table, self.when, self.loop, self.repeat = machine.table, machine.when, machine.loop, machine.repeat
        self.look = machine.look
        self.now: Array = jnp.zeros(())
        self._machine, self._node_class, self._record = machine, setup.node_class, setup.record
        self._policy = setup.policy.unpack()
        if not is_built_in(type(self._policy)):
            guard(self._policy, machine)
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

    def as_booleans(self, members: Array, size: int | None = None) -> Array:
        """A set as a row with a boolean for each item, or for each number below `size`."""
        return bits.unpack(members, size or self.items)

    def as_set(self, booleans: Array) -> Array:
        """The set of the places at which a row of booleans is true."""
        return bits.pack(jnp.asarray(booleans, bool))

    def has(self, members: Array, member: Any) -> Array:
        """Whether a number is in a set."""
        return bits.contains(members, member)

    def any(self, members: Array) -> Array:
        """Whether a set has any member."""
        return bits.occupied(members)

    def count(self, members: Array) -> Array:
        return bits.count(members)

    def first(self, members: Array) -> Array:
        """The smallest member of a set that is not empty."""
        return bits.first(members)

    def best(self, members: Array, scores: Array, rough: bool = False) -> Choice:
        """The member with the largest of a row of scores; of several, the smallest member.

        `members` is a set, or a row of booleans. `rough` saves a pass over the row. It needs finite float64 scores of
        0 or more, and may take any of those that agree in all but as many bits as the row's last index has.
        """
        return _choose(members, scores, -1, rough)

    def worst(self, members: Array, scores: Array, rough: bool = False) -> Choice:
        """Like `best`, the member with the least score."""
        return _choose(members, scores, 1, rough)

    def take(self, array: Any, *index: Any) -> Array:
        """`array[index]` for an array that is no table, in fewer steps. An axis of length 1 serves any index."""
        return take(array, *index)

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
