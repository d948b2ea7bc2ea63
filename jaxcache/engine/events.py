"""Streams of events, and the loop that hands them to their handlers in order of time."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.engine import xla
from jaxcache.engine.machine import Machine
from jaxcache.engine.random import Key
from jaxcache.engine.sources import BLOCK, Source


def _running_totals(gaps: Array) -> Array:
    """`cumsum` of a block, as a few vector passes that each sum four shifted copies. The sums of gaps are exact."""
    window = xla.sealed(jax.jit(jnp.pad, static_argnums=1), gaps, (BLOCK - 1, 0))
    for step in (64, 16, 4, 1):
        window = xla.sealed(_four_shifts, window, step)
    return window


@functools.partial(jax.jit, static_argnums=1)
def _four_shifts(row: Array, step: int) -> Array:
    return functools.reduce(operator.add, (row[k * step : len(row) - (3 - k) * step] for k in range(4)))


class Stream:
    """The next event of a source. In lockstep it is drawn when needed; a single network draws a block at a time."""

    def __init__(self, machine: Machine, source: Source, key: Key) -> None:
        self._machine, self._source, self._key = machine, source, key
        self._size = 1 if machine.lockstep else BLOCK
        self._drawn, self._clock = machine.table(jnp.int64(0)), machine.table(0.0)
        self._at = machine.table(jnp.int32(0 if machine.lockstep else BLOCK))
        if machine.lockstep:
            time, fields = self._draw()
        else:  # as if a block had just run out, so that the code that draws one is compiled once
            shapes = jax.eval_shape(lambda: source.events(key, jnp.arange(BLOCK), lambda gaps: gaps))
            time, fields = jax.tree.map(jnp.zeros_like, shapes)
        self._time, self._fields = machine.table(time), [machine.table(field) for field in fields]

    def _accumulate(self, gaps: Array) -> Array:
        start = self._clock[...]
        totals = start + (gaps if self._machine.lockstep else _running_totals(gaps))
        self._clock[...] = totals.ravel()[-1]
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

    @property
    def ready(self) -> Any:
        """Whether the next event has been drawn."""
        return True if self._machine.lockstep else self._at[...] < BLOCK

    def top_up(self) -> None:
        self._machine.when(~self.ready)(self._refill)

    def advance(self) -> None:
        if self._machine.lockstep:
            self._refill()
        else:
            self._at.add(..., 1)

    def skip(self, condition: Callable[..., Array], note: Callable[..., None]) -> None:
        """Pass events in a tight loop while `condition(time, *fields)` holds, but never the last of a block."""

        @self._machine.loop(lambda: (self._at[...] < BLOCK - 1) & condition(self.time, *self.fields))
        def _() -> None:
            with self._machine.peeking():
                fields = self.fields
            note(*fields)
            self.advance()


class Handler(NamedTuple):
    """What to do with a stream's events. Where `idle(*fields)` holds, `note(*fields)` must stand in for `handle`."""

    stream: Stream
    handle: Callable[..., None]
    idle: Callable[..., Array] | None = None
    note: Callable[..., None] = lambda *fields: None


def run_until(machine: Machine, handlers: Sequence[Handler], stop: Array, going: Callable[[], Any]) -> None:
    """Handle every event before `stop`, while `going()` holds. At equal times, the earlier handler is first."""
    lead, *rest = handlers

    def earliest(some: Sequence[Handler]) -> Array:
        return functools.reduce(_least, (handler.stream.time for handler in some))

    def fire(handler: Handler, time: Array) -> None:
        handler.handle(time, *handler.stream.fields)
        handler.stream.advance()

    def pending() -> Array:
        return (earliest(handlers) < stop) & going()

    def fire_earliest(some: Sequence[Handler], due: Any = True) -> None:
        times = [handler.stream.time for handler in some]
        now = functools.reduce(_least, times)
        due &= now < stop
        for handler, time in zip(some, times, strict=True):
            machine.when(due & (time == now))(functools.partial(fire, handler, now))
            due &= time != now

    def lead_up_to(bound: Array) -> None:
        """Handle the first stream's events, the most frequent ones, in loops of their own."""
        stream, idle = lead.stream, lead.idle

        def skip() -> None:
            if idle is not None:
                stream.skip(lambda time, *fields: (time < bound) & idle(*fields), lead.note)

        skip()

        @machine.loop(lambda: stream.ready & (stream.time <= bound) & (stream.time < stop))
        def _() -> None:
            fire(lead, stream.time)
            skip()

    def step() -> None:
        if not rest:
            fire(lead, lead.stream.time)
        elif machine.lockstep:
            fire_earliest(handlers)
        else:
            lead_up_to(machine.look(lambda: _least(earliest(rest), stop)))
            fire_earliest(rest, lead.stream.ready)

    def block() -> None:
        # Drawing stays out of the inner loop, which pays at each turn for every array that it mentions.
        machine.loop(lambda: functools.reduce(operator.and_, (h.stream.ready for h in handlers), pending()))(step)
        for handler in handlers:
            handler.stream.top_up()

    machine.loop(pending)(step if machine.lockstep else block)


def _least(one: Array, other: Array) -> Array:
    return jnp.where(one < other, one, other)  # `minimum` would also test for NaN
