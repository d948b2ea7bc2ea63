"""A machine for networks in lockstep, in which no network waits for another's inner loop.

An inner loop under `vmap` turns until the slowest of thousands of networks is done. Within `steps`, it instead gets one
turn in each step. A network that needs more is *suspended* there, and takes the step up again at that loop. The whole
step is still computed for it, but its writes before that point are masked, and its reads give what they gave before.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcache.engine.machine import Body, Machine, Table


@dataclasses.dataclass
class _Step:
    """A step while it is being traced."""

    suspended_at: Table
    """The number of the inner loop at which a network is suspended, from 1; or 0."""
    here: Array
    """Whether a network has got to this point of the step, and not been suspended before it."""
    kept: list[Table] | None
    """Tables that carry a value over to the next step, in the order of their use. None while they are being counted."""
    forms: list[jax.ShapeDtypeStruct] = dataclasses.field(default_factory=list)
    needed: int = 0
    """How many of `forms` come before the last inner loop. No later value outlives its step."""
    loops: int = 0
    depth: int = 0
    """Above 0 within code that cannot be suspended."""


class Lockstep(Machine):
    def __init__(self) -> None:
        super().__init__(lockstep=True)
        self._step: _Step | None = None
        self._masks: tuple[Any, Any, Any] = None, None, None
        self._additions: list[tuple[Table, tuple[Any, ...], Array]] | None = None

    def steps(self, condition: Callable[[], Any], body: Body) -> None:
        """`loop(condition)(body)`, with the inner loops of `body` spread over further steps."""
        suspended_at = self.table(jnp.int32(0))
        kept = [self.table(jnp.zeros(form.shape, form.dtype)) for form in self._forms_to_keep(suspended_at, body)]
        self.loop(lambda: condition() | (suspended_at[...] != 0))(lambda: self._one_step(suspended_at, kept, body))
        for table in (suspended_at, *kept):
            self.discard(table)

    def _one_step(self, suspended_at: Table, kept: list[Table] | None, body: Body) -> _Step:
        self._step = step = _Step(suspended_at, self._values[suspended_at] == 0, kept)
        body()
        self._step = None
        return step

    def _forms_to_keep(self, suspended_at: Table, body: Body) -> list[jax.ShapeDtypeStruct]:
        """Found by tracing a step for nothing else."""
        before, traced = (dict(self._values), dict(self._reads)), []
        jax.eval_shape(lambda: traced.append(self._one_step(suspended_at, None, body)))
        self._values, self._reads = before
        return traced[0].forms[: traced[0].needed]

    @contextlib.contextmanager
    def at_once(self) -> Iterator[None]:
        """Code that is never suspended, and whose values are used up within it."""
        step = self._step
        if step is not None:
            step.depth += 1
        try:
            yield
        finally:
            if step is not None:
                step.depth -= 1

    def _keeper(self, value: Array) -> Table | None:
        """The table that carries this value over to the next step, if it needs one."""
        step = self._step
        if step is None or step.depth:
            return None
        step.forms.append(jax.ShapeDtypeStruct(value.shape, value.dtype))
        if step.kept is None:
            return super().table(jnp.zeros_like(value))
        return step.kept[len(step.forms) - 1] if len(step.forms) <= len(step.kept) else None

    def _as_first_read(self, value: Any) -> Any:
        keeper = self._keeper(value) if isinstance(value, jax.Array) else None
        if keeper is None or self._step is None:
            return value
        self._values[keeper] = jnp.where(self._step.here, value, self._values[keeper])
        return self._values[keeper]

    @contextlib.contextmanager
    def _only_here(self) -> Iterator[None]:
        """Mask out the networks that are not at this point of the step."""
        outer = self._mask
        if self._step is not None:
            here = self._step.here
            if self._masks[0] is not outer or self._masks[1] is not here:
                self._masks = outer, here, here if outer is None else outer & here
            self._mask = self._masks[2]
        yield
        self._mask = outer

    def table(self, initial: Any) -> Table:
        keeper = self._keeper(jnp.asarray(initial))
        if keeper is None:
            return super().table(initial)
        keeper[...] = initial
        return keeper

    def discard(self, table: Table) -> None:
        if self._step is None or table not in (self._step.kept or ()):
            super().discard(table)

    def read(self, table: Table, index: tuple[Any, ...]) -> Array:
        return self._as_first_read(super().read(table, index))

    def look(self, function: Callable[[], Any]) -> Any:
        with self.at_once():
            values = function()
        return jax.tree.map(self._as_first_read, values)

    def write(self, table: Table, index: tuple[Any, ...], value: Array) -> None:
        assert self._additions is None, "code that stands in for many events at once may only add to tables"
        with self._only_here():
            super().write(table, index, value)

    def update(self, table: Table, index: tuple[Any, ...], change: Callable[[Array], Array]) -> None:
        if self._additions is not None:
            amount = change(jnp.zeros(table.shape[len(index) :], table.dtype)).astype(table.dtype)
            self._additions.append((table, index, amount if self._mask is None else amount * self._mask))
            return
        with self.at_once():
            super().update(table, index, change)

    def _anywhere(self, condition: Any) -> Array:
        with self._only_here():
            return super()._anywhere(condition)

    def _while(self, condition: Callable[[], Any], body: Body) -> None:
        def afresh(function: Callable[[], Any]) -> Callable[[], Any]:
            def traced() -> Any:
                self._masks = None, None, None  # a value of one trace must not reach another
                return function()

            return traced

        with self.at_once():
            super()._while(afresh(condition), afresh(body))
        self._masks = None, None, None

    def _branch(self, condition: Any, body: Body) -> None:
        with self.at_once():
            super()._branch(condition, body)

    def repeat(self, count: Any) -> Callable[[Callable[[Array], None]], None]:
        """All networks mostly have the same count, so this stays a loop of its own."""
        plain = super().repeat(count)

        def run(body: Callable[[Array], None]) -> None:
            with self.at_once():
                plain(body)

        return run

    def loop(self, condition: Callable[[], Any]) -> Callable[[Body], None]:
        step = self._step
        if step is None or step.depth:
            return super().loop(condition)

        def holds() -> Array:
            with self.peeking():
                return condition() if self._mask is None else condition() & self._mask

        def one_turn(body: Body) -> None:
            step.loops, step.needed = step.loops + 1, len(step.forms)
            before = self._values[step.suspended_at]
            arrived = step.here | (before == step.loops)
            with self.at_once():
                step.here = turning = arrived & holds()
                body()
                again = turning & holds()
            self._values[step.suspended_at] = jnp.where(arrived, jnp.where(again, step.loops, 0), before)
            step.here = arrived & ~again

        return one_turn

    def add_for_many(self, function: Callable[..., None], rows: Sequence[Array], wanted: Array) -> None:
        """Call a function, which may only add to tables, with each entry of `rows` that is `wanted`."""
        tables: list[Table] = []

        def additions(*entry: Array) -> list[tuple[tuple[Any, ...], Array]]:
            found: list[tuple[Table, tuple[Any, ...], Array]] = []
            self._additions = found
            with self.peeking():
                function(*entry)
            self._additions = None
            tables.extend(table for table, _, _ in found)
            return [(index, amount) for _, index, amount in found]

        outer, self._mask = self._mask, None
        with self.at_once():
            collected = jax.vmap(additions)(*rows)
        self._mask = outer
        with self._only_here():
            wanted = wanted if self._mask is None else wanted & self._mask
        for table, (index, amounts) in zip(tables, collected, strict=True):
            amounts = jnp.where(wanted, amounts.T, 0).T
            array = self._values[table]
            self._values[table] = (
                array.at[index].add(amounts, mode="clip", wrap_negative_indices=False)
                if index
                else array + amounts.sum(0)
            )
