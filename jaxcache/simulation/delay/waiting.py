"""Requests that wait: a linked list for each node and item, in one pool of fixed size."""

import jax.numpy as jnp
from jax import Array

from jaxcache.engine import bits
from jaxcache.engine.machine import Machine


class Waiting:
    """Entry 0 of the pool stands for "none". When the pool is `full` the executor reruns with a larger one."""

    def __init__(self, machine: Machine, nodes: int, items: int, pool_size: int) -> None:
        self.wants = bits.Sets.empty(machine, nodes, items)
        self._newest = machine.table(jnp.zeros((nodes, items), jnp.int32))
        self._next = machine.table(jnp.arange(1, pool_size + 1, dtype=jnp.int32) % pool_size)
        self._time, self._queries = machine.table(jnp.zeros(pool_size)), machine.table(jnp.zeros(pool_size, jnp.int64))
        self._free = machine.table(jnp.int32(1))
        self.full = machine.table(False)

    def add(self, node: Array, item: Array, time: Array, queries: Array, really: Array) -> None:
        """Add a request if `really`. Writing to a free entry anyway costs less than a branch."""
        entry, newest = self._free[...], self._newest[node, item]
        following = self._next[entry]
        self._free[...] = jnp.where(really, following, entry)
        self.full[...] = self._free[...] == 0
        self._next[entry] = jnp.where(really, newest, following)
        self._newest[node, item] = jnp.where(really, entry, newest)
        self._time[entry], self._queries[entry] = time, queries
        self.wants[node, item] = really | (newest != 0)

    def pop(self, node: Array, item: Array) -> tuple[Array, Array, Array]:
        """Remove the node's newest request for an item. Returns its `time` and `queries`, and whether any is left."""
        entry = self._newest[node, item]
        older = self._next[entry]
        self._newest[node, item], self.wants[node, item] = older, older != 0
        self._next[entry], self._free[...] = self._free[...], entry
        return self._time[entry], self._queries[entry], older != 0
