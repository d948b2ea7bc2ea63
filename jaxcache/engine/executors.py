"""The two ways to run networks: one compiled loop each, on every core, or all in lockstep under `vmap`."""

import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcache.engine import random, xla
from jaxcache.engine.batch import Batch, capacity_for, in_turn
from jaxcache.engine.code import program_key, tracing
from jaxcache.engine.lockstep import Lockstep
from jaxcache.engine.machine import LANES, Machine, take
from jaxcache.engine.runnable import Results, Runnable, trace_once
from jaxcache.errors import InputError
from jaxcache.host import cores

_LARGEST_POOL = 2**26
_POOL_ENTRY_BYTES = 20
_HOST_BYTES = 2**30


class Job(NamedTuple):
    """Networks to run: for each, its row of `setups` and its replicate. Those of one setup come together."""

    setups: Batch[Any]
    rows: np.ndarray
    replicates: np.ndarray

    def part(self, networks: slice) -> "Job":
        return Job(self.setups, self.rows[networks], self.replicates[networks])


class Program:
    """The compiled code for all setups that compute alike, and the size of pool that they have needed."""

    def __init__(self, pool_size: int) -> None:
        self.pool_size = pool_size
        self.compiled: dict[Any, Any] = {}
        self.lock = threading.Lock()


class Executor:
    """Runs jobs. Results depend on the setup, the seed and the replicate number, and on nothing here."""

    name: str
    least_pool_size: int
    programs: dict[Hashable, Program]
    compilations = 0
    compile_seconds = 0.0

    def __init__(self, seed: int, devices: Sequence[Any], threads: int) -> None:
        self.key, self.devices, self.threads = random.root(seed), devices, threads

    def program_of(self, setup: Runnable) -> Program:
        fresh = Program(max(self.least_pool_size, setup.least_pool_size()))
        return self.programs.setdefault(program_key(trace_once, setup), fresh)

    def run(self, job: Job, thread: int = 0) -> Results:
        """The results, with a row for each network, computed on the calling thread."""
        program = self.program_of(job.setups.first)
        with jax.enable_x64(True), jax.default_device(self.devices[thread % len(self.devices)]):
            while True:
                pool_size = program.pool_size
                results = self._run(job, program, pool_size)
                if not np.any(results.pop("overflow", False)):
                    return results
                if pool_size >= _LARGEST_POOL:
                    raise job.setups.first.overflowed(pool_size)
                program.pool_size = max(program.pool_size, 4 * pool_size)

    def networks_at_once(self, network_bytes: int, pool_size: int = 0) -> int:
        """How many networks of that size one thread runs at the same time."""
        return 1

    def _compiled(self, program: Program, variant: Any, job: Job, build: Callable[[], Any]) -> Any:
        with program.lock:
            if variant not in program.compiled:
                start = time.perf_counter()
                with tracing(job.setups.first):
                    program.compiled[variant] = build()
                Executor.compilations += 1
                Executor.compile_seconds += time.perf_counter() - start
            return program.compiled[variant]

    def _run(self, job: Job, program: Program, pool_size: int) -> Results:
        raise NotImplementedError


def join(parts: Sequence[Results]) -> Results:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Loop(Executor):
    """One network after another, each as a single kernel, on as many threads as there are cores."""

    name, least_pool_size, programs = "loop", 2**14, {}

    def program(self, structure: Any, pool_size: int, call: Callable[..., Any]) -> Callable[..., Results]:
        """A function of the stacked leaves of some setups, and of each network's row among them and its replicate."""

        def setup_at(leaves: list[Any], row: Any) -> Runnable:
            return structure.unflatten(take(leaf, row) for leaf in leaves)

        def one(leaves: list[Any], row: Any, key: random.Key, replicate: Any) -> Results:
            return setup_at(leaves, row).simulate(Machine(lockstep=False), key, replicate, pool_size)

        def several(leaves: list[Any], key: random.Key, rows: Any, replicates: Any, count: Any) -> Results:
            def network(place: Any) -> Results:
                row = take(rows, place)
                return setup_at(leaves, row).finish(call(one, leaves, row, key, take(replicates, place)))

            return in_turn(network, count, len(replicates))

        return several

    def _calls(self, job: Job) -> Iterator[tuple[Any, ...]]:
        """The arguments of each call of the compiled program."""
        size = 4 if job.setups.first.has_large_results() else 64
        capacity = min(capacity_for(job.setups.first), size)
        stacked, held, start = job.setups.padded(capacity), None, 0
        while start < len(job.rows):
            setups, rows = np.unique(job.rows[start : start + size], return_inverse=True)
            setups, count = setups[:capacity], int(np.count_nonzero(rows < capacity))
            if held is None or not np.array_equal(setups, held):
                held, leaves = setups, stacked(setups)
            padding = (0, size - count)
            replicates = job.replicates[start : start + count].astype(np.int64)
            yield leaves, self.key, np.pad(rows[:count], padding), np.pad(replicates, padding), np.int32(count)
            start += count

    def _run(self, job: Job, program: Program, pool_size: int) -> Results:
        def build() -> Any:
            structure, arguments = job.setups.structure, next(self._calls(job))
            return xla.compile_for_cpu(lambda call: self.program(structure, pool_size, call), *arguments)

        compiled, parts = self._compiled(program, pool_size, job, build), []
        for arguments in self._calls(job):
            parts.append({name: np.asarray(rows)[: arguments[-1]] for name, rows in compiled(*arguments).items()})
        return join(parts)


class Vmap(Executor):
    """All networks in lockstep, an event of each at a step, with a thread for each device."""

    name, least_pool_size, programs = "vmap", 2**10, {}

    def networks_at_once(self, network_bytes: int, pool_size: int = 0) -> int:
        """As many as the device can hold with their pools, and with room to spare for the compiler's buffers."""
        memory = (self.devices[0].memory_stats() or {}).get("bytes_limit", _HOST_BYTES)
        pool_bytes = _POOL_ENTRY_BYTES * max(pool_size, self.least_pool_size)
        return max(int(memory / 3 / (network_bytes + pool_bytes)), 1)

    def program(self, job: Job, pool_size: int) -> tuple[Any, tuple[Any, ...]]:
        """The jitted function and its arguments. Of the setups' arrays, only those that differ are batched."""
        count, setups = len(job.rows), job.setups
        step = 2 ** max(count.bit_length() - 3, 3)  # a few sizes serve every batch
        rows, replicates = (np.pad(numbers, (0, -count % step), mode="edge") for numbers in (job.rows, job.replicates))
        own = {place: column[rows] for place, column in setups.columns.items()}
        shared = {place: np.asarray(leaf) for place, leaf in enumerate(setups.leaves) if place not in own}

        def one(shared: dict[int, Any], key: random.Key, own: dict[int, Any], replicate: Any) -> Results:
            setup = setups.structure.unflatten(leaf for _, leaf in sorted((shared | own).items()))
            return setup.finish(setup.simulate(Lockstep(), key, replicate, pool_size))

        function = jax.jit(jax.vmap(one, (None, None, 0, 0), axis_name=LANES))
        return function, (shared, self.key, own, replicates.astype(np.int64))

    def _run_at_once(self, job: Job, program: Program, pool_size: int) -> Results:
        function, arguments = self.program(job, pool_size)
        variant = pool_size, jax.tree.structure(arguments), len(arguments[-1]), jnp.zeros(()).device
        compiled = self._compiled(program, variant, job, lambda: function.lower(*arguments).compile())
        return {name: rows[: len(job.rows)] for name, rows in jax.device_get(compiled(*arguments)).items()}

    def _run(self, job: Job, program: Program, pool_size: int) -> Results:
        own_bytes = sum(column[0].nbytes for column in job.setups.columns.values())
        most = self.networks_at_once(job.setups.first.state_bytes() + own_bytes, pool_size)
        parts = (job.part(slice(start, start + most)) for start in range(0, len(job.rows), most))
        return join([self._run_at_once(part, program, pool_size) for part in parts])


def check_name(name: str) -> None:
    if name not in ("auto", "loop", "vmap"):
        raise InputError(f"executor is {name!r}; use auto, loop or vmap")


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def choose(name: str, seed: int) -> Executor:
    """The executor of that name; for "auto", `loop` on a CPU and `vmap` on anything else."""
    check_name(name)
    if name == "loop" or (name == "auto" and not has_accelerator()):
        return Loop(seed, jax.local_devices(backend="cpu")[:1], cores())
    devices = jax.local_devices()
    return Vmap(seed, devices, len(devices))
