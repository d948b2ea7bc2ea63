"""The two ways to run networks: one compiled loop each, on every core, or all in lockstep under `vmap`."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcache.engine import random, xla
from jaxcache.engine.machine import LANES, Machine, put, take
from jaxcache.engine.runnable import Results, Runnable, signature
from jaxcache.errors import InputError
from jaxcache.host import cores

_LARGEST_POOL = 2**26


class Job(NamedTuple):
    """Some replicates of one setup."""

    setup: Runnable
    replicates: np.ndarray


class Program:
    """The compiled code for all setups of one structure, and the size of pool that they have needed."""

    def __init__(self, pool_size: int) -> None:
        self.pool_size = pool_size
        self.compiled: dict[Any, Any] = {}
        self.lock = threading.Lock()


class Executor:
    """Runs jobs. Results depend on the setup, the seed and the replicate number, and on nothing here."""

    name: str
    least_pool_size: int
    programs: dict[Any, Program]
    compilations = 0
    compile_seconds = 0.0

    def __init__(self, seed: int, devices: Sequence[Any], threads: int) -> None:
        self.key, self.devices, self.threads = random.root(seed), devices, threads

    def _program(self, setup: Runnable) -> Program:
        return self.programs.setdefault(signature(setup), Program(max(self.least_pool_size, setup.least_pool_size())))

    def run(self, jobs: Sequence[Job], thread: int = 0) -> list[Results]:
        """The results of jobs of one signature, each with a row for each replicate, computed on the calling thread."""
        program = self._program(jobs[0].setup)
        with jax.enable_x64(True), jax.default_device(self.devices[thread % len(self.devices)]):
            while True:
                pool_size = program.pool_size
                results = self._run(jobs, program, pool_size)
                if not any([np.any(result.pop("overflow", False)) for result in results]):  # noqa: C419
                    return results
                if pool_size >= _LARGEST_POOL:
                    raise jobs[0].setup.overflowed(pool_size)
                program.pool_size = max(program.pool_size, 4 * pool_size)

    def warm(self, setup: Runnable) -> None:
        """Compile for a setup ahead of its jobs, where that does not depend on how many networks they have."""

    def _compiled(self, program: Program, variant: Any, build: Callable[[], Any]) -> Any:
        with program.lock:
            if variant not in program.compiled:
                start = time.perf_counter()
                program.compiled[variant] = build()
                Executor.compilations += 1
                Executor.compile_seconds += time.perf_counter() - start
            return program.compiled[variant]

    def _run(self, jobs: Sequence[Job], program: Program, pool_size: int) -> list[Results]:
        raise NotImplementedError


def join(parts: Sequence[Results]) -> Results:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Loop(Executor):
    """One network after another, each as a single kernel, on as many threads as there are cores."""

    name, least_pool_size, programs = "loop", 2**14, {}

    def program(self, pool_size: int, call: Callable[..., Any]) -> Callable[..., Results]:
        def one(setup: Runnable, key: random.Key, replicate: Any) -> Results:
            return setup.simulate(Machine(lockstep=False), key, replicate, pool_size)

        def several(setup: Runnable, key: random.Key, replicates: Any, count: Any) -> Results:
            network = jax.jit(lambda replicate: setup.finish(call(one, setup, key, replicate)))

            def step(k: Any, results: Results) -> Results:
                return jax.tree.map(lambda rows, row: put(rows, row, k), results, network(take(replicates, k)))

            shapes = network.eval_shape(replicates[0])
            blank = jax.tree.map(lambda row: jnp.zeros((len(replicates), *row.shape), row.dtype), shapes)
            return jax.lax.fori_loop(jnp.int32(0), count, step, blank)

        return several

    def warm(self, setup: Runnable) -> None:
        program = self._program(setup)
        with jax.enable_x64(True), jax.default_device(self.devices[0]):
            self._compiled(
                program, program.pool_size, lambda: self.compile(Job(setup, np.arange(1)), program.pool_size)
            )

    def _batches(self, job: Job) -> Iterator[tuple[np.ndarray, np.int32]]:
        size = 4 if job.setup.has_large_results() else 64
        for start in range(0, len(job.replicates), size):
            batch = job.replicates[start : start + size].astype(np.int64)
            yield np.pad(batch, (0, size - len(batch))), np.int32(len(batch))

    def compile(self, job: Job, pool_size: int) -> Any:
        return xla.compile_for_cpu(
            lambda call: self.program(pool_size, call), job.setup, self.key, *next(self._batches(job))
        )

    def _run(self, jobs: Sequence[Job], program: Program, pool_size: int) -> list[Results]:
        jobs = [Job(jax.tree.map(np.asarray, job.setup), job.replicates) for job in jobs]
        compiled = self._compiled(program, pool_size, lambda: self.compile(jobs[0], pool_size))
        results = []
        for job in jobs:
            parts = []
            for batch, count in self._batches(job):
                rows = compiled(job.setup, self.key, batch, count)
                parts.append({name: np.asarray(values)[:count] for name, values in rows.items()})
            results.append(join(parts))
        return results


class Vmap(Executor):
    """All networks in lockstep, an event of each at a step, with a thread for each device."""

    name, least_pool_size, programs = "vmap", 2**10, {}

    def program(self, jobs: Sequence[Job], pool_size: int) -> tuple[Any, tuple[Any, ...]]:
        """The jitted function and its arguments. Of the setups' arrays, only those that differ are batched."""
        counts = [len(job.replicates) for job in jobs]
        step = 2 ** max(sum(counts).bit_length() - 3, 3)  # a few sizes serve every batch
        padding = (0, -sum(counts) % step)
        which = np.pad(np.repeat(np.arange(len(jobs)), counts), padding)
        replicates = np.pad(np.concatenate([job.replicates for job in jobs]).astype(np.int64), padding, mode="edge")
        columns = list(zip(*(jax.tree.leaves(job.setup) for job in jobs), strict=True))
        same = [all(leaf is first or np.array_equal(leaf, first) for leaf in rest) for first, *rest in columns]
        shared = [np.asarray(column[0]) if alike else None for column, alike in zip(columns, same, strict=True)]
        own = [None if alike else np.stack(column)[which] for column, alike in zip(columns, same, strict=True)]
        structure = jax.tree.structure(jobs[0].setup)

        def one(shared: Any, key: random.Key, own: Any, replicate: Any) -> Results:
            setup = jax.tree.unflatten(structure, [b if a is None else a for a, b in zip(shared, own, strict=True)])
            return setup.finish(setup.simulate(Machine(lockstep=True), key, replicate, pool_size))

        return jax.jit(jax.vmap(one, (None, None, 0, 0), axis_name=LANES)), (shared, self.key, own, replicates)

    def _run(self, jobs: Sequence[Job], program: Program, pool_size: int) -> list[Results]:
        function, arguments = self.program(jobs, pool_size)
        variant = pool_size, jax.tree.structure(arguments), len(arguments[-1]), jnp.zeros(()).device
        rows = jax.device_get(
            self._compiled(program, variant, lambda: function.lower(*arguments).compile())(*arguments)
        )
        ends = np.cumsum([len(job.replicates) for job in jobs])
        return [
            {name: values[end - len(job.replicates) : end] for name, values in rows.items()}
            for job, end in zip(jobs, ends, strict=True)
        ]


def choose(name: str, seed: int) -> Executor:
    """The executor of that name; for "auto", `loop` on a CPU and `vmap` on anything else."""
    if name not in ("auto", "loop", "vmap"):
        raise InputError(f"executor is {name!r}; use auto, loop or vmap")
    if name == "loop" or (name == "auto" and jax.default_backend() == "cpu"):
        return Loop(seed, jax.local_devices(backend="cpu")[:1], cores())
    devices = jax.local_devices()
    return Vmap(seed, devices, len(devices))
