"""Nodes that go off and on: the law of their periods, and the stream of their switches."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine import random, rows
from jaxcache.engine.machine import Machine, Table, take
from jaxcache.engine.random import Key
from jaxcache.engine.streams import Stream
from jaxcache.model.pytree import Pytree

_FAN = 64  # times in a row of the tree that finds the next switch


class Churn(Pytree):
    """The mean lengths of a node's periods `online` and `offline`, for each class. One with `offline` 0 never leaves.

    Periods are exponential, or with a `tail` Lomax: longer than t with the chance (1 + t / scale)^-tail. The arrays may
    have a leading axis over the points of a sweep.
    """

    static = ("loses_cache",)

    def __init__(self, online: Any, offline: Any, tail: Any = None, loses_cache: bool = False) -> None:
        self.online, self.offline, self.tail, self.loses_cache = online, offline, tail, loses_cache

    @property
    def share_online(self) -> Any:
        return self.online / (self.online + self.offline)

    @property
    def switch_rate(self) -> Any:
        return np.where(self.offline > 0, 2 / (self.online + self.offline), 0)

    def period(self, node_class: Array, on: Array, chance: Array, under_way: bool) -> Array:
        """The length of a period, from a uniform number; or what is left of one that is `under_way`."""
        mean = jnp.where(on, take(self.online, node_class), take(self.offline, node_class))
        exponential = -jnp.log1p(-chance)
        if self.tail is None:
            return mean * exponential
        tail = take(self.tail, node_class)
        return mean * (tail - 1) * jnp.expm1(exponential / (tail - 1 if under_way else tail))


class Switches(Stream):
    """The next node to go off or on. `online` says which are on. They start as they would be after a long time.

    A node's periods follow from the key, the node and their number alone. A tree of rows finds the earliest end.
    """

    def __init__(
        self, machine: Machine, churn: Churn, nodes: int, node_class: Callable[[Array], Array], key: Key
    ) -> None:
        self._machine, self._churn, self._nodes, self._node_class, self._key = machine, churn, nodes, node_class, key
        self.online = machine.table(jnp.zeros(nodes, bool))
        self._draws = machine.table(jnp.full(nodes, 2, jnp.int64))
        self._time, self._node = machine.table(jnp.inf), machine.table(jnp.int32(0))
        self._tree: list[tuple[Table, Table]] = []
        size = nodes
        while size > 1 or not self._tree:
            shape = -(-size // _FAN), min(size, _FAN)
            self._tree.append((machine.table(jnp.full(shape, jnp.inf)), machine.table(jnp.zeros(shape, jnp.int32))))
            size = shape[0]
        machine.repeat(nodes)(self._begin)

    def _chance(self, node: Array, draw: Any) -> Array:
        return random.uniform(random.word(self._key, draw * self._nodes + node))

    def _begin(self, node: Array) -> None:
        node_class = self._node_class(node)
        self.online[node] = on = self._chance(node, 0) < take(self._churn.share_online, node_class)
        left = self._churn.period(node_class, on, self._chance(node, 1), under_way=True)
        self._schedule(node, jnp.where(take(self._churn.offline, node_class) > 0, left, jnp.inf))

    def _schedule(self, node: Array, time: Array) -> None:
        """Set a node's next switch, and carry the earliest of each row up the tree."""
        place = node
        for times, nodes in self._tree:
            row, column = place // _FAN, place % _FAN
            times[row, column], nodes[row, column] = time, node
            column, time = self._earliest(times, row)
            node, place = nodes[row, column], row
        self._time[...], self._node[...] = time, node

    def _earliest(self, times: Table, row: Array) -> tuple[Array, Array]:
        return self._machine.look(lambda: rows.least(times[row]))

    @property
    def time(self) -> Array:
        return self._time[...]

    @property
    def fields(self) -> list[Array]:
        return [self._node[...]]

    def advance(self) -> None:
        node = self._node[...]
        on, draw = ~self.online[node], self._draws[node]
        self.online[node], self._draws[node] = on, draw + 1
        length = self._churn.period(self._node_class(node), on, self._chance(node, draw), under_way=False)
        self._schedule(node, self.time + length)
