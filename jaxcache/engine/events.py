"""Streams of events, and the loop that hands them to their handlers in order of time."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcache.engine.machine import Machine, put, take
from jaxcache.engine.random import Key
from jaxcache.engine.sources import Source

BLOCK = 256


class Stream:
    """The next event of a source. In lockstep it is drawn when needed; a single network draws a block at a time."""

    def __init__(self, machine: Machine, source: Source, key: Key) -> None:
        self._machine, self._source, self._key = machine, source, key
        self._size = 1 if machine.lockstep else BLOCK
        self._drawn, self._clock = machine.table(jnp.int64(0)), machine.table(0.0)
        self._at = machine.table(jnp.int32(0))
        time, fields = self._draw()
        self._time, self._fields = machine.table(time), [machine.table(field) for field in fields]

    def _accumulate(self, gaps: Array) -> Array:
        def step(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            clock = state[0] + take(gaps, k)
            return clock, put(state[1], clock, k)

        if self._machine.lockstep:
            last = totals = self._clock[...] + gaps
        else:
            last, totals = lax.fori_loop(jnp.int32(0), jnp.int32(BLOCK), step, (self._clock[...], jnp.zeros(BLOCK)))
        self._clock[...] = last
        return totals

    def _draw(self) -> tuple[Array, tuple[Array, ...]]:
        index = self._drawn[...] + (0 if self._machine.lockstep else jnp.arange(BLOCK))
        self._drawn.add(..., self._size)
        return self._source.events(self._key, index, self._accumulate)

    def _index(self) -> Any:
        return ... if self._machine.lockstep else self._at[...]

    @property
    def time(self) -> Array:
        return self._time[self._index()]

    @property
    def fields(self) -> list[Array]:
        return [field[self._index()] for field in self._fields]

    @property
    def passed(self) -> Array:
        """How many events are behind."""
        return self._drawn[...] - self._size + self._at[...]

    def _refill(self) -> None:
        self._time[...], fields = self._draw()
        for table, field in zip(self._fields, fields, strict=True):
            table[...] = field
        self._at[...] = 0

    def advance(self) -> None:
        if self._machine.lockstep:
            self._refill()
            return
        self._at.add(..., 1)
        self._machine.when(self._at[...] == BLOCK)(self._refill)

    def skip(self, condition: Callable[..., Array], note: Callable[..., None]) -> None:
        """Pass events in a tight loop while `condition(time, *fields)` holds, but never the last of a block."""

        @self._machine.loop(lambda: (self._at[...] < BLOCK - 1) & condition(self.time, *self.fields))
        def _() -> None:
            with self._machine.peeking():
                fields = self.fields
            note(*fields)
            self._at.add(..., 1)


class Handler(NamedTuple):
    """What to do with a stream's events. Where `idle(*fields)` holds, `note(*fields)` must stand in for `handle`."""

    stream: Stream
    handle: Callable[..., None]
    idle: Callable[..., Array] | None = None
    note: Callable[..., None] = lambda *fields: None


def run_until(machine: Machine, handlers: Sequence[Handler], stop: Array, going: Callable[[], Any]) -> None:
    """Handle every event before `stop`, while `going()` holds. At equal times, the earlier handler is first."""

    def earliest(some: Sequence[Handler]) -> Array:
        return functools.reduce(_least, (handler.stream.time for handler in some))

    def fire(handler: Handler, time: Array) -> None:
        handler.handle(time, *handler.stream.fields)
        handler.stream.advance()

    @machine.loop(lambda: (earliest(handlers) < stop) & going())
    def _() -> None:
        lead, *rest = handlers
        if not rest:
            fire(lead, lead.stream.time)
            return
        idle = lead.idle
        if idle is not None and not machine.lockstep:
            bound = machine.look(lambda: _least(earliest(rest), stop))
            lead.stream.skip(lambda time, *fields: (time < bound) & idle(*fields), lead.note)
        times = [handler.stream.time for handler in handlers]
        now = functools.reduce(_least, times)
        due = now < stop
        for handler, time in zip(handlers, times, strict=True):
            machine.when(due & (time == now))(functools.partial(fire, handler, now))
            due &= time != now


def _least(one: Array, other: Array) -> Array:
    return jnp.where(one < other, one, other)  # `minimum` would also test for NaN
