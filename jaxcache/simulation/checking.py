"""What the checking mode needs in both kinds of study: a log of events, and a way to report a fault as it happens."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine import blame
from jaxcache.engine.blame import Line
from jaxcache.engine.machine import Machine

COLUMNS = ("time", "event", "node", "peer", "item", "source", "delay")
CAUSES = ("request", "contact", "parting", "visit", "change", "switch")
EVENTS = (*CAUSES, "served", "found", "store", "evict", "drop", "lock", "unlock")
SOURCES = ("local", "remote", "infrastructure", "server")
_BUFFER = 4096  # rows that are handed to Python at once


class Fault(NamedTuple):
    rows: int
    """How many rows the log had by then."""
    place: int
    """The number of its check, in the order of the code."""
    message: str
    line: Line | None


def _moment(fault: Fault) -> tuple[int, int]:
    return fault.rows, fault.place


class Findings:
    """What has left the compiled program so far."""

    def __init__(self) -> None:
        self._faults: dict[tuple[str, Line | None], Fault] = {}
        self._parts: dict[int, np.ndarray] = {}

    def add_rows(self, buffer: Any, count: Any) -> None:
        """Keep the buffer, which comes as pairs of half words, as it is after `count` rows in all."""
        start = max(int(count) - 1, 0) // _BUFFER * _BUFFER
        self._parts[start] = np.array(buffer).view(float)[: int(count) - start, :, 0]

    def add_fault(self, rule: str, fault: Fault) -> None:
        earlier = self._faults.get((rule, fault.line), fault)
        self._faults[rule, fault.line] = min(earlier, fault, key=_moment)

    def faults(self) -> list[Fault]:
        """The first time that each line broke each rule, in order of time."""
        return sorted(self._faults.values(), key=_moment)

    def rows(self) -> np.ndarray:
        return np.concatenate([part for _, part in sorted(self._parts.items())])


class CheckingMachine(Machine):
    """Logs events, and checks the indices that a user's code gives to tables. It is off the fast path."""

    def __init__(self, findings: Findings) -> None:
        super().__init__(lockstep=False)
        self._findings, self._checks = findings, 0
        self._buffer, self.rows = self.table(jnp.zeros((_BUFFER, len(COLUMNS)))), self.table(jnp.int64(0))

    def log(self, time: Array, event: str, node: Any, **fields: Any) -> None:
        """Add a row. `source` is a place in `SOURCES`."""
        row = {"time": time, "event": EVENTS.index(event), "node": node} | fields
        place = self.rows[...] % _BUFFER
        self._buffer[place] = jnp.stack([jnp.asarray(row.get(name, jnp.nan), float) for name in COLUMNS])
        self.rows.add(..., 1)
        self.when(place == _BUFFER - 1)(self.flush)

    def flush(self) -> None:
        # A callback may run on a thread of its own, where JAX would round float64 to float32.
        halves = jax.lax.bitcast_convert_type(self._buffer[...], jnp.uint32)
        jax.debug.callback(self._findings.add_rows, halves, self.rows[...])

    def require(self, holds: Any, message: str, *values: Any, line: Line | None = None) -> None:
        """Report a fault unless the condition holds. The `values` fill the message's braces."""
        place = self._checks = self._checks + 1

        def report(holds: Any, rows: Any, *values: Any) -> None:
            if not holds:  # under a user's `vmap` both branches run
                self._findings.add_fault(message, Fault(int(rows), place, message.format(*values), line))

        tell = functools.partial(jax.debug.callback, report)
        jax.lax.cond(holds, lambda *given: None, tell, holds, self.rows[...], *values)

    def require_below(self, what: str, value: Any, size: int, line: Line | None, condition: Any = True) -> None:
        message = f"{what} is {{}}, which is not from 0 to {size - 1}; keep it in range, or test it under sim.when"
        self.require(~jnp.asarray(condition) | ((value >= 0) & (value < size)), message, value, line=line)

    def note_users_index(self, index: tuple[Any, ...], shape: tuple[int, ...], line: Line) -> None:
        for value, size in zip(index, shape, strict=False):
            self.require_below("an index", jnp.asarray(value).astype(int), size, line)


def protocol_line() -> Line | None:
    """The line of the user's protocol that is being traced; None within a built-in one."""
    lines = list(blame.stack())
    entry = max(place for place, line in enumerate(lines) if line.file == __file__)  # that of `run_checked`
    return blame.first_of_user(lines[:entry])


def run_checked(simulation: Callable[..., Any], setup: Any, key: Any, replicate: int) -> Findings:
    """Run one network, as a `simulation` that takes a `CheckingMachine`."""

    def attempt(pool_size: int) -> tuple[Findings, bool]:
        findings = Findings()

        def network(setup: Any, key: Any, replicate: Array) -> Any:
            machine = CheckingMachine(findings)
            results = simulation(setup, machine, key, replicate, pool_size).run()
            machine.flush()
            return results.get("overflow", False)

        overflow = bool(jax.jit(network)(setup, key, np.int64(replicate)))
        jax.effects_barrier()
        return findings, overflow

    pool_size = max(2**14, setup.least_pool_size())
    while True:
        findings, overflow = attempt(pool_size)
        if findings.faults() or not overflow:
            return findings
        pool_size *= 16
