"""Tables that can be assigned to, and branches and loops over them, traced into one pure JAX function.

A protocol is written once against a `Machine`. For one network on a CPU, a branch is a real branch. For many networks
in lockstep under `vmap`, it is a mask on the writes, and a loop runs until the last network is done.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from jaxcache.engine import blame, xla
from jaxcache.errors import InputError, JaxcacheWarning

Body = Callable[[], object]
LANES = "networks"


def _start(array: Any, index: tuple[Any, ...]) -> list[Array]:
    """Unsigned, so that clamping an index takes one comparison."""
    return [jnp.asarray(at).astype(jnp.uint32) for at in index] + [jnp.uint32(0)] * (array.ndim - len(index))


def take(array: Any, *index: Any) -> Array:
    """`array[index]` for traced, non-negative indices of its leading axes. An axis of length 1 is shared by all."""
    start = _start(array, index)
    rest = array.shape[len(index) :]
    return lax.dynamic_slice(array, start, (1,) * len(index) + rest, allow_negative_indices=False).reshape(rest)


_take = jax.jit(take)


def lookup(array: Any, index: Array) -> Array:
    """`array[index]` for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.jit
def put(array: Array, value: Array, *index: Any) -> Array:
    """A copy of `array` with `value` at `index`."""
    start = _start(array, index)
    block = value.reshape((1,) * (array.ndim - value.ndim) + value.shape)
    return lax.dynamic_update_slice(array, block, start, allow_negative_indices=False)


class Table:
    """An array that changes in place: `table[node, item]`, a row `table[node]`, or all of it, `table[...]`."""

    def __init__(self, machine: "Machine", initial: Array) -> None:
        self._machine = machine
        self.shape, self.dtype = initial.shape, initial.dtype

    def _index(self, index: Any) -> tuple[Any, ...]:
        parts = () if index is ... else index if isinstance(index, tuple) else (index,)
        if len(parts) > len(self.shape) or any(isinstance(part, slice) or jnp.ndim(part) for part in parts):
            raise IndexError(f"index a table of shape {self.shape} with single integers, or with ... for all of it")
        self._machine.check_index(parts, self.shape)
        return parts

    def _warn_of_fraction(self, value: Any, line: blame.Line | None) -> None:
        whole = isinstance(value, float) and value.is_integer()
        if line and not whole and jnp.result_type(value).kind == "f" and self.dtype.kind in "iu":
            message = "this table holds whole numbers, so a fraction is cut off; make it of floats, or use .astype(int)"
            warnings.warn(line.says(message), JaxcacheWarning, stacklevel=3)

    def _fitted(self, value: Any, shape: tuple[int, ...]) -> Array:
        array = jnp.asarray(value)
        if array.ndim > len(shape) or any(
            own not in (1, size) for own, size in zip(array.shape[::-1], shape[::-1], strict=False)
        ):
            raise InputError(
                f"a value of shape {array.shape} does not fit this part of the table, of shape {shape}; "
                "give one of that shape, or a single number"
            )
        self._warn_of_fraction(value if isinstance(value, float) else array, blame.direct_caller())
        return jnp.broadcast_to(array.astype(self.dtype), shape)

    def __getitem__(self, index: Any) -> Array:
        return self._machine.read(self, self._index(index))

    def __setitem__(self, index: Any, value: Any) -> None:
        parts = self._index(index)
        self._machine.write(self, parts, self._fitted(value, self.shape[len(parts) :]))

    def update(self, index: Any, change: Callable[[Array], Array]) -> None:
        """`table[index] = change(table[index])`, in fewer steps. `change` must write to no table."""
        line = blame.direct_caller()

        def changed(old: Array) -> Array:
            new = jnp.asarray(change(old))
            self._warn_of_fraction(new, line)
            return new.astype(self.dtype)

        self._machine.update(self, self._index(index), changed)

    def add(self, index: Any, amount: Any) -> None:
        """`table[index] += amount`."""
        self.update(index, lambda old: old + amount)


class ReadOnly:
    """A table, or a table of sets, for those who may only read it. `refusal` tells them what to do instead."""

    def __init__(self, table: Any, refusal: str) -> None:
        self._table, self._refusal = table, refusal

    def __getitem__(self, index: Any) -> Array:
        return self._table[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        raise InputError(self._refusal)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._table.shape

    @property
    def table(self) -> "ReadOnly":
        """The words of a table of sets."""
        return ReadOnly(self._table.table, self._refusal)


class Machine:
    """The tables of one network while its simulation is being traced."""

    def __init__(self, lockstep: bool) -> None:
        self.lockstep = lockstep
        self._values: dict[Table, Array] = {}
        self._reads: dict[Table, list[Array]] = {}  # those that the table's next write must wait for
        self._touched: dict[Table, None] = {}
        self._peeking = False
        self._mask: Array | None = None

    def table(self, initial: Any) -> Table:
        """A new table. One made within a branch or loop lasts to the end of it."""
        value = jnp.asarray(initial)
        table = Table(self, value)
        self._values[table] = lax.convert_element_type(value, value.dtype)
        return table

    def check_index(self, index: tuple[Any, ...], shape: tuple[int, ...]) -> None:
        if line := blame.direct_caller():
            self.note_users_index(index, shape, line)

    def note_users_index(self, index: tuple[Any, ...], shape: tuple[int, ...], line: blame.Line) -> None:
        """An index out of range is clamped, unless a subclass minds."""

    def rehearse(self, body: Callable[[], Any]) -> Jaxpr:
        """The operations of a function, which is traced apart and leaves all tables as they were."""
        values, reads = dict(self._values), {table: list(row) for table, row in self._reads.items()}

        def without_result() -> None:
            body()

        program = jax.make_jaxpr(without_result)()
        self._values, self._reads = values, reads
        return program.jaxpr

    def read(self, table: Table, index: tuple[Any, ...]) -> Array:
        array = self._values[table]
        if not table.shape:
            return array
        self._touched[table] = None
        if self._peeking:
            return _take(array, *index)
        if self.lockstep:
            value, self._values[table] = xla.read_first(_take(array, *index), array)
            return value
        value = xla.sealed(_take, array, *index)
        self._reads.setdefault(table, []).append(value)
        return value

    def write(self, table: Table, index: tuple[Any, ...], value: Array) -> None:
        array = self._values[table]
        if not self.lockstep:
            reads = self._reads.pop(table, [])
            if index and reads:
                index = (index[0] + xla.zero_after(reads), *index[1:])
            elif table.shape and not index:  # made from the old array, the new one takes its place without a copy
                value = jnp.where(xla.zero_after(reads or [value]), array, value)
        if not index:
            self._values[table] = value if self._mask is None else jnp.where(self._mask, value, array)
        elif self._mask is None:
            self._values[table] = put(array, value, *index)
        else:
            where = (jnp.where(self._mask, index[0], len(array)), *index[1:])
            self._values[table] = array.at[where].set(value, mode="drop", wrap_negative_indices=False)

    def update(self, table: Table, index: tuple[Any, ...], change: Callable[[Array], Array]) -> None:
        if self.lockstep or not index:
            table[index] = change(table[index])
            return

        def changed(array: Array, *index: Any) -> Array:
            return put(array, change(_take(array, *index)), *index)

        first = index[0] + xla.zero_after(self._reads.pop(table, []))
        self._values[table] = xla.sealed(jax.jit(changed), self._values[table], first, *index[1:])

    @contextmanager
    def peeking(self) -> Iterator[None]:
        """Read without sealing. Only for values that are used up before their table is next written."""
        before, self._peeking = self._peeking, True
        try:
            yield
        finally:
            self._peeking = before

    def look(self, function: Callable[[], Any]) -> Any:
        """The result of a function that only reads, as one sealed read: its rows are then never copied out."""
        if self._peeking or self.lockstep:
            return function()
        self._touched = {}
        with self.peeking():
            result = xla.sealed(jax.jit(lambda: function()))
        for table in self._touched:
            self._reads.setdefault(table, []).extend(jax.tree.leaves(result))
        return result

    def when(self, condition: Any, rare: bool = False) -> Callable[[Body], None]:
        """Decorator: run the function now if `condition` holds. `rare` spares it in lockstep when no network does."""

        def run(body: Body) -> None:
            if not self.lockstep:
                self._branch(condition, body)
            elif rare:
                self._branch(self._anywhere(condition), functools.partial(self._masked, condition, body))
            else:
                self._masked(condition, body)

        return run

    def loop(self, condition: Callable[[], Any]) -> Callable[[Body], None]:
        """Decorator: run the function for as long as `condition()` holds."""

        def holds() -> Any:
            with self.peeking():
                return condition()

        def run(body: Body) -> None:
            if self.lockstep:
                self._while(lambda: self._anywhere(holds()), lambda: self._masked(self.look(condition), body))
            else:
                self._while(holds, body)

        return run

    def repeat(self, count: Any) -> Callable[[Callable[[Array], None]], None]:
        """Decorator: call the function with 0, 1, ... up to `count`."""

        def run(body: Callable[[Array], None]) -> None:
            step = self.table(jnp.int32(0))

            @self.loop(lambda: step[...] < count)
            def _() -> None:
                body(step[...])
                step.add(..., 1)

            self.discard(step)

        return run

    def discard(self, table: Table) -> None:
        del self._values[table]

    def _anywhere(self, condition: Any) -> Array:
        mine = condition if self._mask is None else condition & self._mask
        return lax.pmax(jnp.asarray(mine, jnp.int32), LANES) > 0

    def _masked(self, condition: Any, body: Body) -> None:
        outer = self._mask
        self._mask = jnp.asarray(condition) if outer is None else outer & condition
        body()
        self._mask = outer

    def _settle(self, *also: Array) -> Array:
        """A zero that waits for every read so far."""
        reads, self._reads = self._reads, {}
        return xla.zero_after([*also, *{id(value): value for row in reads.values() for value in row}.values()])

    def _branch(self, condition: Any, body: Body) -> None:
        # A loop of at most one turn: XLA copies arrays in and out of a `cond` that reads what it has written.
        due = self.table(condition)

        def once() -> None:
            body()
            self._values[due] = jnp.asarray(False)

        self._while(lambda: due[...], once)
        self.discard(due)

    def _while(self, condition: Callable[[], Any], body: Body) -> None:
        """Trace a loop over all tables. It waits for the reads so far, and later writes wait for it."""
        tables = list(self._values)

        def holds(state: Any) -> Array:
            self._values = dict(zip(tables, state[1], strict=True))
            return condition() & (xla.zero_after([state[0]]) == 0)

        def step(state: Any) -> Any:
            self._values = dict(zip(tables, state[1], strict=True))
            body()
            return self._settle(state[0]), [self._values[table] for table in tables]

        done, values = lax.while_loop(holds, step, (self._settle(), list(self._values.values())))
        self._values = dict(zip(tables, values, strict=True))
        self._reads = {table: [done] for table in tables if table.shape}
