"""A source's events as a running network takes them: one at a time, from a block drawn ahead, or from the record."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.engine import xla
from jaxcache.engine.machine import Machine, lookup, take
from jaxcache.engine.random import Key
from jaxcache.engine.source import Draw, Replay, Source

_BLOCK = 256


class Stream:
    """The next event of a source."""

    @property
    def time(self) -> Array:
        raise NotImplementedError

    @property
    def fields(self) -> list[Array]:
        raise NotImplementedError

    @property
    def passed(self) -> Array:
        """How many events are behind."""
        raise NotImplementedError

    def advance(self) -> None:
        raise NotImplementedError

    def skip(self, window: int, count: Callable[[Array, list[Array]], Array]) -> None:
        """In lockstep: pass as many events as `count` says from the times and fields of the next `window`."""
        raise NotImplementedError

    def leave(self) -> None:
        """`advance`, where a `skip` comes before the next event is used. Until then, `time` may be too early."""
        self.advance()

    def ready(self, events: int = 1) -> Any:
        """Whether that many events can be taken before `top_up`."""
        return True

    def top_up(self) -> None:
        pass


def open_stream(machine: Machine, source: Source, key: Key) -> Stream:
    if isinstance(source, Replay) and source.period is None:
        return _Recorded(machine, source)
    return (_Single if machine.lockstep else _Blocks)(machine, source, key)


class _Recorded(Stream):
    def __init__(self, machine: Machine, source: Replay) -> None:
        self._source, self._at = source, machine.table(jnp.int32(0))

    @property
    def time(self) -> Array:
        return take(self._source.time, self._at[...])

    @property
    def fields(self) -> list[Array]:
        return [take(field, self._at[...]) for field in self._source.fields]

    @property
    def passed(self) -> Array:
        return self._at[...].astype(jnp.int64)

    def advance(self) -> None:
        self._at.add(..., 1)

    def skip(self, window: int, count: Callable[[Array, list[Array]], Array]) -> None:
        places = jnp.minimum(self._at[...] + jnp.arange(window, dtype=jnp.int32), len(self._source.time) - 1)
        time, *fields = (lookup(column, places) for column in (self._source.time, *self._source.fields))
        self._at.add(..., count(time, fields))


class _Single(Stream):
    def __init__(self, machine: Machine, source: Source, key: Key) -> None:
        self._source, self._key = source, key
        self._at = machine.table(jnp.int64(0))
        # The sums of the gaps, without and with the event's own.
        self._before, self._clock = machine.table(0.0), machine.table(0.0)
        self._event = [machine.table(part) for part in self._draw()]

    def _draw(self) -> list[Array]:
        def accumulate(gap: Array) -> Array:
            self._clock[...] = clock = self._before[...] + gap
            return clock

        return jax.tree.leaves(self._source.events(Draw(self._key, self._at[...], accumulate)))

    @property
    def time(self) -> Array:
        return self._event[0][...]

    @property
    def fields(self) -> list[Array]:
        return [field[...] for field in self._event[1:]]

    @property
    def passed(self) -> Array:
        return self._at[...]

    def leave(self) -> None:
        self._at.add(..., 1)
        self._before[...] = self._clock[...]

    def advance(self) -> None:
        self.leave()
        for table, part in zip(self._event, self._draw(), strict=True):
            table[...] = part

    def skip(self, window: int, count: Callable[[Array, list[Array]], Array]) -> None:
        clocks: list[Array] = []

        def accumulate(gaps: Array) -> Array:
            totals = self._before[...] + jnp.cumsum(gaps)
            clocks.extend([totals - gaps, totals])  # these sums are exact
            return totals

        time, fields = self._source.events(Draw(self._key, self._at[...] + jnp.arange(window), accumulate))
        passed = count(time, list(fields))
        self._at.add(..., passed)
        for table, column in zip((*self._event, self._before, self._clock), (time, *fields, *clocks), strict=False):
            table[...] = take(column, passed)


class _Blocks(Stream):
    """It starts as if a block had just run out, so that the code that draws one is compiled once."""

    def __init__(self, machine: Machine, source: Source, key: Key) -> None:
        self._machine, self._source, self._key = machine, source, key
        self._drawn, self._at, self._clock = map(machine.table, (jnp.int64(0), jnp.int32(_BLOCK), 0.0))
        shapes = jax.eval_shape(lambda: source.events(Draw(key, jnp.arange(_BLOCK), lambda gaps: gaps)))
        self._events = [machine.table(jnp.zeros_like(part)) for part in jax.tree.leaves(shapes)]

    @property
    def time(self) -> Array:
        return self._events[0][self._at[...]]

    @property
    def fields(self) -> list[Array]:
        return [field[self._at[...]] for field in self._events[1:]]

    @property
    def passed(self) -> Array:
        return self._drawn[...] - _BLOCK + self._at[...]

    def advance(self) -> None:
        self._at.add(..., 1)

    def ready(self, events: int = 1) -> Array:
        return self._at[...] <= _BLOCK - events

    def top_up(self) -> None:
        def tick(clock: Array, gap: Array) -> tuple[Array, Array]:
            return clock + gap, clock + gap

        def accumulate(gaps: Array) -> Array:
            self._clock[...], totals = jax.lax.scan(tick, self._clock[...], gaps, unroll=4)  # JAX 0.10 pays by the turn
            return totals

        @self._machine.when(~self.ready())
        def _() -> None:
            events = self._source.events(Draw(self._key, self._drawn[...] + jnp.arange(_BLOCK), accumulate, xla.kept))
            for table, part in zip(self._events, jax.tree.leaves(events), strict=True):
                table[...] = part
            self._drawn.add(..., _BLOCK)
            self._at[...] = 0
