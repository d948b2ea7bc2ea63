"""The contacts, visits and requests of a network, as sources of events. Nothing in them depends on the policy.

Rates may come with a leading axis over the points of a sweep, which the arrays of the source then have too.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine import random
from jaxcache.engine.machine import lookup
from jaxcache.engine.random import U64
from jaxcache.engine.source import Draw, Source
from jaxcache.model.pytree import Pytree

CONTACTS, REQUESTS, VISITS, PROTOCOL, CHANGES, SWITCHES = range(6)  # the streams of a replicate's random numbers


@functools.lru_cache(maxsize=4)  # the policies and points of a sweep mostly share their weights
def _alias_table(packed: bytes) -> np.ndarray:
    """Walker's alias method: column `k` gives `k` with the chance in its upper half, or else its lower half."""
    weights = np.frombuffer(packed)
    chance = (weights * (len(weights) / weights.sum()) if weights.any() else np.ones(len(weights))).tolist()
    other = list(range(len(weights)))
    short, tall = [k for k, c in enumerate(chance) if c < 1], [k for k, c in enumerate(chance) if c >= 1]
    while short and tall:
        small, large = short.pop(), tall[-1]
        other[small] = large
        chance[large] -= 1 - chance[small]
        if chance[large] < 1:
            short.append(tall.pop())
    # Both halves of a column share a word, so that a draw touches memory once.
    return np.clip(np.array(chance) * 2.0**32, 0, 2**32 - 1).astype(U64) << U64(32) | np.array(other, U64)


class Choice(Pytree):
    """Draws an index in proportion to its weight, in constant time. Each row of `weights` is an epoch."""

    static = ("size",)

    def __init__(self, weights: np.ndarray) -> None:
        self.size = weights.shape[-1]
        rows = [row.tobytes() for row in weights.astype(float).reshape(-1, self.size)]
        tables = {row: _alias_table(row) for row in set(rows)}
        self.columns = np.array([tables[row] for row in rows]).reshape(*weights.shape[:-2], -1)

    def __call__(self, draw: Draw, epoch: Any = 0) -> Array:
        if self.size == 1:
            return jnp.zeros(draw.positions.shape, jnp.int32)
        scaled = random.uniform(draw.word(1)) * self.size
        index = scaled.astype(jnp.int32)
        column = lookup(self.columns, epoch * self.size + index)
        kept = (scaled - index) * 2.0**32 < (column >> U64(32)).astype(jnp.int64)
        return draw.keep(jnp.where(kept, index, column.astype(jnp.int32)))


class Poisson(Source):
    """Events of kinds that each have a rate in each epoch, on nodes drawn evenly from their classes."""

    def __init__(self, nodes: np.ndarray, rates: np.ndarray) -> None:
        self.sizes = nodes.astype(np.int32)
        self.offsets = (np.cumsum(nodes) - nodes).astype(np.int32)
        self.rate = np.ascontiguousarray(rates[..., 0, :]).sum(axis=-1)
        self.choice = Choice(rates)

    def expected(self, horizon: float) -> float:
        return float(self.rate * horizon)

    def _clock(self, draw: Draw) -> Array:
        """The times of a process of rate 1."""
        return draw.accumulate(random.exponential(draw.word(0)))

    def _times(self, draw: Draw) -> Array:
        return jnp.where(self.rate > 0, self._clock(draw) * (1 / self.rate), jnp.inf)

    def _node(self, node_class: Array, bits: Array, taken: Any = False) -> Array:
        """A node of the class, but never its last where one of the class is `taken` already."""
        if len(self.sizes) == 1:
            return random.below(bits, self.sizes[0] - taken)
        return lookup(self.offsets, node_class) + random.below(bits, lookup(self.sizes, node_class) - taken)


class PoissonContacts(Poisson):
    """Pairs of nodes. Only pairs of classes are tabulated."""

    def __init__(self, nodes: np.ndarray, contact_rate: np.ndarray) -> None:
        first, second = np.triu_indices(len(nodes))
        pairs = np.where(first == second, nodes[first] * (nodes[first] - 1) / 2, nodes[first] * nodes[second])
        super().__init__(nodes, (pairs * contact_rate[..., first, second])[..., None, :])
        self.first, self.second = first.astype(np.int32), second.astype(np.int32)

    def events(self, draw: Draw) -> tuple[Array, tuple[Array, ...]]:
        pair, bits = self.choice(draw), draw.word(2)
        one, other = (pair, pair) if len(self.sizes) == 1 else (lookup(self.first, pair), lookup(self.second, pair))
        alike = True if len(self.sizes) == 1 else one == other
        a, b = self._node(one, bits), self._node(other, bits << U64(32), taken=alike)
        return self._times(draw), (a, b + (alike & (b >= a)))


class PoissonVisits(Poisson):
    """Nodes that reach the infrastructure."""

    def __init__(self, nodes: np.ndarray, infrastructure_rate: np.ndarray) -> None:
        super().__init__(nodes, (nodes * infrastructure_rate)[..., None, :])

    def events(self, draw: Draw) -> tuple[Array, tuple[Array, ...]]:
        node = self._node(self.choice(draw), draw.word(2))
        return self._times(draw), (node,)


class PoissonRequests(Poisson):
    """Nodes and items. `demand` has a matrix for each epoch; `changes` ends all epochs but the last."""

    def __init__(self, nodes: np.ndarray, demand: np.ndarray, changes: np.ndarray) -> None:
        rates = (nodes[:, None] * demand).reshape(*demand.shape[:-2], -1)
        super().__init__(nodes, rates)
        self.starts, self.rates = np.append(0.0, changes), rates.sum(axis=-1)
        self.before = np.zeros(self.rates.shape)  # the requests due by the start of each epoch
        self.before[..., 1:] = np.cumsum(np.diff(self.starts) * self.rates[..., :-1], axis=-1)

    def expected(self, horizon: float) -> float:
        return float(np.diff(np.minimum(self.starts, horizon), append=horizon) @ self.rates)

    def _times_and_epochs(self, draw: Draw) -> tuple[Array, Any]:
        if len(self.starts) == 1:
            return self._times(draw), 0
        clock = self._clock(draw)
        epoch: Any = sum((clock >= due).astype(jnp.int32) for due in self.before[1:])
        start, before, rate = (lookup(row, epoch) for row in (self.starts, self.before, self.rates))
        return jnp.where(rate > 0, start + (clock - before) / rate, jnp.inf), epoch

    def events(self, draw: Draw) -> tuple[Array, tuple[Array, ...]]:
        time, epoch = self._times_and_epochs(draw)
        pair = self.choice(draw, epoch)
        items = self.choice.size // len(self.sizes)
        node_class = (pair.astype(jnp.uint32) // items).astype(jnp.int32) if len(self.sizes) > 1 else 0 * pair
        return time, (self._node(node_class, draw.word(2)), pair - node_class * items)


class Slotted(Source):
    """Another source's events, moved to the start (`shift` 0) or the end (`shift` 1) of their time slot."""

    def __init__(self, source: Source, slot: Any, shift: float) -> None:
        self.source, self.slot, self.shift = source, slot, shift

    def expected(self, horizon: float) -> float:
        return self.source.expected(horizon)

    def events(self, draw: Draw) -> tuple[Array, tuple[Array, ...]]:
        time, fields = self.source.events(draw)
        return (jnp.floor(time / self.slot) + self.shift) * self.slot, fields


class Ticks(Source):
    """An event after each time `every`."""

    def __init__(self, every: Any) -> None:
        self.every = every

    def expected(self, horizon: float) -> float:
        return float(horizon / self.every)

    def events(self, draw: Draw) -> tuple[Array, tuple[Array, ...]]:
        return (draw.positions + 1) * self.every, ()


class Aging(Source):
    """Requests for the item of some age, where after each time `every` the oldest item's number goes to a new one."""

    static = ("items",)

    def __init__(self, source: Source, every: Any, items: int) -> None:
        self.source, self.every, self.items = source, every, items

    def expected(self, horizon: float) -> float:
        return self.source.expected(horizon)

    def events(self, draw: Draw) -> tuple[Array, tuple[Array, ...]]:
        time, (node, age) = self.source.events(draw)
        nearest = jnp.round(time / self.every)
        ticks = (nearest - (nearest * self.every > time)).astype(jnp.int64)  # to the bit, the `Ticks` up to then
        return time, (node, ((age - ticks) % self.items).astype(jnp.int32))


class Lossy(Source):
    """Requests with one more field: whether their search of the partition gets lost."""

    def __init__(self, source: Source, chance: Any) -> None:
        self.source, self.chance = source, chance

    def expected(self, horizon: float) -> float:
        return self.source.expected(horizon)

    def events(self, draw: Draw) -> tuple[Array, tuple[Array, ...]]:
        time, fields = self.source.events(draw)
        return time, (*fields, (random.uniform(draw.word(3)) < self.chance).astype(jnp.int32))
