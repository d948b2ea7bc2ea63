"""Sums over requests by class, node, item or step of time, their ratios, and a protocol's own totals."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcache.engine.machine import Machine, take
from jaxcache.engine.runnable import Results
from jaxcache.errors import InputError
from jaxcache.simulation.policy import Policy
from jaxcache.simulation.setup import Setup


class Entry(NamedTuple):
    """A request or a new copy, as the measures see it."""

    time: Array
    node: Array
    item: Array
    counted: Array
    """Whether it belongs to the counted time."""
    in_series: Any = False
    """Whether it belongs to a step of a series, which also covers the warm-up."""


def _place(setup: Setup, suffix: str, entry: Entry) -> tuple[Array, Array]:
    """An entry's group in the breakdown that `suffix` names, and whether it counts there."""
    if suffix == "_series":
        steps = dict(setup.groups)[suffix]
        return jnp.minimum(entry.time / setup.horizon * steps, steps - 1).astype(jnp.int32), entry.in_series
    if suffix == "_by_class":
        return take(setup.member, take(setup.node_class, entry.node)), entry.counted
    return {"": jnp.int32(0), "_by_node": entry.node, "_by_item": entry.item}[suffix], entry.counted


def _rows(setup: Setup) -> dict[str, slice]:
    ends = itertools.accumulate(size for _, size in setup.groups)
    return {suffix: slice(end - size, end) for (suffix, size), end in zip(setup.groups, ends, strict=True)}


class Breakdowns:
    """A row of the sums `names` for each group of each breakdown of the setup. A last row takes what does not count.

    They share one table and a loop, so that the code for a row is compiled once.
    """

    def __init__(self, machine: Machine, setup: Setup, names: Sequence[str]) -> None:
        self._machine, self._setup, self._names = machine, setup, names
        self.rows = 1 + sum(size for _, size in setup.groups)
        self._table = machine.table(jnp.zeros((self.rows, len(names)))) if setup.groups else None

    def add(self, entry: Entry, amounts: dict[str, Any], also: Callable[[Array], None] | None = None) -> None:
        """Add to each row that the entry belongs to, and call `also` with the row."""
        if (table := self._table) is None:
            return
        rows = []
        for suffix, own in _rows(self._setup).items():
            group, counts = _place(self._setup, suffix, entry)
            rows.append(jnp.where(counts, own.start + group, self.rows - 1))

        def add_to(row: Array) -> None:
            table.add(row, jnp.stack([jnp.asarray(amounts.get(name, 0), float) for name in self._names]))
            if also is not None:
                also(row)

        if len(rows) == 1:
            add_to(rows[0])
        else:
            self._machine.repeat(len(rows))(lambda turn: add_to(lax.select_n(turn, *rows)))

    def read(self) -> Array | None:
        return None if self._table is None else self._table[...]


def named(table: Array, names: Sequence[str]) -> dict[str, Array]:
    """The columns of a table of sums."""
    return dict(zip(names, table.T, strict=True))


def by_group(setup: Setup, measures: Results) -> Results:
    """The results of each breakdown, from measures that have the rows of `Breakdowns`."""
    rows = {suffix: own if suffix else own.start for suffix, own in _rows(setup).items()}
    return {name + suffix: values[own] for suffix, own in rows.items() for name, values in measures.items()}


def ratio(amount: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, amount / whole, jnp.nan)


def common_measures(sums: dict[str, Array]) -> Results:
    """The measures that both kinds of study have."""
    requests = sums["requests"]
    measures = {
        "requests": requests.astype(jnp.int64),
        "local_hit_rate": ratio(sums["local"], requests),
        "remote_hit_rate": ratio(sums["remote"], requests),
        "copies_made": ratio(sums["copies"], requests),
    }
    if "bytes" in sums:
        measures["byte_hit_rate"] = ratio(sums["bytes_hit"], sums["bytes"])
    return measures


def total_name(policy: Policy, name: str) -> str:
    """The variable for one of `records_totals`. If it is a series too, that has the plain name."""
    return f"{name}_total" if name in policy.records else name


class OwnTotals:
    """How much the values in a policy's `records_totals` grow between the two pauses "counted"."""

    def __init__(self, machine: Machine, setup: Setup, policy: Policy, sim: Any) -> None:
        self._machine, self._setup, self._policy, self._sim = machine, setup, policy, sim
        values = self._values() if policy.records_totals else {}
        self._growth = {name: machine.table(jnp.zeros_like(value)) for name, value in values.items()}

    def _values(self) -> dict[str, Array]:
        series, values = self._policy.series(self._sim), {}
        sizes = {"node": self._setup.nodes, "item": self._setup.items}
        for name, dimensions in self._policy.records_totals.items():
            shape = tuple(sizes[dimension] for dimension in dimensions)
            if name not in series or jnp.shape(series[name]) != shape:
                raise InputError(
                    f"{type(self._policy).__name__}.records_totals has {name!r} with the dimensions {dimensions}; "
                    f"let `series` return it, with the shape {shape}"
                )
            values[name] = jnp.asarray(series[name], float)
        return values

    def note(self, pause: Array) -> None:
        if not self._growth:
            return
        start, end = self._setup.pauses.of["counted"]

        @self._machine.when((pause == start) | (pause == end))
        def _() -> None:
            for name, value in self._machine.look(self._values).items():
                self._growth[name].add(..., jnp.where(pause == start, -value, value))

    def read(self) -> Results:
        return {total_name(self._policy, name): table[...] for name, table in self._growth.items()}
