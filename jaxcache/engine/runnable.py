"""What an executor runs."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcache.engine.machine import Machine
from jaxcache.engine.random import Key
from jaxcache.model.pytree import Pytree

Results = dict[str, Any]


class Runnable(Pytree):
    """All that one network needs, but for random numbers. Equal ones give equal results."""

    def simulate(self, machine: Machine, key: Key, replicate: Array, pool_size: int) -> Results:
        """Trace one network. If its result `overflow` is true, it is run again with a larger `pool_size`."""
        raise NotImplementedError

    def finish(self, raw: Results) -> Results:
        """The named results, from those of `simulate`. Unlike that, this may use any operation."""
        raise NotImplementedError

    def least_pool_size(self) -> int:
        raise NotImplementedError

    def has_large_results(self) -> bool:
        raise NotImplementedError

    def state_bytes(self) -> int:
        """Roughly the memory of one running network."""
        raise NotImplementedError

    def overflowed(self, pool_size: int) -> Exception:
        """The error for a network that overflows the largest pool."""
        raise NotImplementedError


def trace_once(runnable: Runnable) -> Results:
    """One network, from numbers that stand for any. It serves to tell programs apart, and is never run."""
    word = jax.lax.full((), 0, np.uint64)
    return runnable.finish(
        runnable.simulate(Machine(lockstep=False), Key(word, word), jax.lax.full((), 0, np.int64), 2)
    )
