"""The loop that hands the events of several streams to their handlers, in order of time."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.engine.lockstep import Lockstep
from jaxcache.engine.machine import Machine
from jaxcache.engine.streams import Stream

_WINDOW = 32  # events that a step in lockstep tests at once


class Handler(NamedTuple):
    """What to do with a stream's events. Where `idle(*fields)` holds, `note(*fields)` must stand in for `handle`.

    `note` may only add to tables that `idle` does not read.
    """

    stream: Stream
    handle: Callable[..., None]
    idle: Callable[..., Array] | None = None
    note: Callable[..., None] = lambda *fields: None


def run_until(machine: Machine, handlers: Sequence[Handler], stop: Array, going: Callable[[], Any]) -> None:
    """Handle every event before `stop`, while `going()` holds. At equal times, the earlier handler is first."""
    lead, *rest = handlers
    skipping = isinstance(machine, Lockstep) and lead.idle is not None

    def earliest(some: Sequence[Handler]) -> Array:
        return functools.reduce(_least, (handler.stream.time for handler in some))

    def fire(handler: Handler, time: Array) -> None:
        handler.handle(time, *handler.stream.fields)
        handler.stream.leave() if skipping and handler is lead else handler.stream.advance()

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

        def pass_one() -> None:
            with machine.peeking():
                fields = stream.fields
            lead.note(*fields)
            stream.advance()

        def skip() -> None:
            if idle is not None:
                machine.loop(lambda: stream.ready(2) & (stream.time < bound) & idle(*stream.fields))(pass_one)

        skip()

        @machine.loop(lambda: stream.ready() & (stream.time <= bound) & (stream.time < stop))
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
            fire_earliest(rest, lead.stream.ready())

    def block() -> None:
        # Drawing stays out of the inner loop, which pays at each turn for every array that it mentions.
        machine.loop(lambda: functools.reduce(operator.and_, (h.stream.ready() for h in handlers), pending()))(step)
        for handler in handlers:
            handler.stream.top_up()

    def leap() -> None:
        """Go straight to the first event that matters, and handle it."""
        assert isinstance(machine, Lockstep)
        with machine.at_once():
            bound = _least(earliest(rest), stop) if rest else stop
            lead.stream.skip(_WINDOW, functools.partial(_note_idle, machine, lead, bound))
        fire_earliest(handlers)

    if isinstance(machine, Lockstep) and skipping:
        machine.steps(pending, leap)
    else:
        machine.loop(pending)(step if machine.lockstep else block)


def _note_idle(machine: Lockstep, handler: Handler, bound: Array, times: Array, fields: list[Array]) -> Array:
    """Note the events up to the first that matters, or the last of them, and say how many those are."""
    assert handler.idle is not None
    with machine.peeking():
        idle = jax.vmap(handler.idle)(*fields) & (times < bound)
    places = jnp.arange(len(times), dtype=jnp.int32)
    count = jnp.where(idle, len(times) - 1, places).min()
    machine.add_for_many(handler.note, fields, places < count)
    return count


def _least(one: Array, other: Array) -> Array:
    return jnp.where(one < other, one, other)  # `minimum` would also test for NaN
