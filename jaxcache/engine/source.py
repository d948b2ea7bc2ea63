"""Sources of events.

A source is a pure function from the positions of events in their stream to their times and what they concern, so an
executor may ask for them one by one or in blocks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine import random
from jaxcache.engine.machine import lookup
from jaxcache.engine.random import Key
from jaxcache.errors import InputError
from jaxcache.model.pytree import Pytree

_WORDS = 4  # random words for each event


class Draw(NamedTuple):
    """Some events to be drawn from a stream."""

    key: Key
    positions: Array
    accumulate: Callable[[Array], Array]
    """Turns gaps into the running total of all gaps since the stream began."""
    keep: Callable[[Array], Array] = lambda values: values
    """Has values computed once, and not again wherever they are used."""

    def word(self, number: int) -> Array:
        return self.keep(random.word(self.key, _WORDS * self.positions + number))


class Source(Pytree):
    def events(self, draw: Draw) -> tuple[Array, tuple[Array, ...]]:
        """The times of the events, infinite past the last, and their int32 fields."""
        raise NotImplementedError

    def expected(self, horizon: float) -> float:
        """About how many events come before `horizon`."""
        raise NotImplementedError


class Replay(Source):
    """Recorded events, in order of time. With a `period`, the record starts again after each."""

    def __init__(self, time: np.ndarray, *fields: np.ndarray, period: float | None = None) -> None:
        if not (np.all(np.isfinite(time)) and np.all(np.diff(time, prepend=0) >= 0)):
            raise InputError("replayed events need finite times from 0 on, in rising order")
        if period is not None and len(time) and not (period > 0 and period >= time[-1] - time[0]):
            raise InputError(f"the period is {period:g}; it must be positive, and no shorter than the replayed events")
        self.period = float(period) if period is not None and len(time) else None
        # Without a period, an event at infinity ends the record.
        self.time = np.append(time, [np.inf] * (self.period is None)).astype(np.float64)
        self.fields = tuple(np.append(field, [0] * (self.period is None)).astype(np.int32) for field in fields)

    def recorded(self) -> list[np.ndarray]:
        """The times and the fields of the recorded events."""
        count = len(self.time) - (self.period is None)
        return [self.time[:count], *(field[:count] for field in self.fields)]

    def columns(self, *limits: int) -> list[np.ndarray]:
        """The fields of the recorded events, each checked to be from 0 to below its limit."""
        columns = self.recorded()[1:]
        for column, limit in zip(columns, limits, strict=True):
            for value in column[(column < 0) | (column >= limit)]:
                raise InputError(f"a replayed event names node or item {value}; the study has 0 to {limit - 1}")
        return columns

    def expected(self, horizon: float) -> float:
        if self.period is None:
            return float(np.searchsorted(self.time, horizon))
        return len(self.time) * horizon / self.period

    def events(self, draw: Draw) -> tuple[Array, tuple[Array, ...]]:
        size, index = len(self.time), draw.positions
        at = (jnp.minimum(index, size - 1) if self.period is None else index % size).astype(jnp.int32)
        time = lookup(self.time, at) + (0 if self.period is None else index // size * self.period)
        return time, tuple(lookup(field, at) for field in self.fields)
