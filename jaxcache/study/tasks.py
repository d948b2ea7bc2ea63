"""Cutting a sweep into tasks, each the only writer of its chunks of the store, and doing one."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcache.engine import executors
from jaxcache.engine.executors import Job
from jaxcache.engine.runnable import Results, signature
from jaxcache.results.layout import Layout
from jaxcache.results.store import Store
from jaxcache.simulation.cost.setup import priced
from jaxcache.simulation.setup import Setup
from jaxcache.study.plan import Plan

_CHUNK_EVENTS = 1e8  # about a second's work on a core, against some ten milliseconds to write it
_LEAST_EVENTS = 2e6
_CHUNK_BYTES = 2**26
_MOST_LANES = 2**15
_HOST_BYTES = 2**30

Region = tuple[slice, ...]
Writes = list[tuple[Region, dict[str, np.ndarray]]]


class Chunk(NamedTuple):
    """The missing cells of a chunk, with the setup and the rebate of each of its points."""

    region: Region
    which: np.ndarray
    rebates: np.ndarray


class Task(NamedTuple):
    """Some replicates of some setups, and all the chunks that consist of them."""

    setups: dict[int, tuple[int, Setup]]
    replicates: np.ndarray
    chunks: list[Chunk]
    shapes: dict[str, tuple[int, ...]]
    """Of each variable's value in one cell."""
    network_bytes: int

    @property
    def cells(self) -> int:
        return sum(chunk.which.size for chunk in self.chunks) * len(self.replicates)


def lanes(executor: executors.Executor, network_bytes: int) -> int:
    """How many networks a device can hold at once, with room to spare for the compiler's buffers."""
    memory = (executor.devices[0].memory_stats() or {}).get("bytes_limit", _HOST_BYTES)
    return int(np.clip(memory / 3 / network_bytes, 1, _MOST_LANES))


def chunk_shape(
    plan: Plan, layout: Layout, executor: executors.Executor, workers: int, cells: int | None
) -> dict[str, int]:
    """Replicates fill a chunk first, then the last swept dimensions. A chunk has one policy."""
    replicates = layout.sizes["replicate"]
    if cells is None:
        share = len(plan.setups) * replicates / (workers * executor.threads)
        if executor.name == "vmap":
            cells = min(lanes(executor, plan.network_bytes), math.ceil(share))
        else:
            events = max(plan.mean_events(), 1)
            cells = int(np.clip(share / 8, _LEAST_EVENTS / events, _CHUNK_EVENTS / events))
        cell_bytes = layout.bytes() / plan.which.size / replicates
        cells = int(np.clip(cells, 1, max(1, min(_MOST_LANES, _CHUNK_BYTES / cell_bytes))))
    shape, left = {"policy": 1}, max(cells // replicates, 1)
    for dimension in reversed(layout.swept):
        shape[dimension] = min(left, layout.sizes[dimension])
        left //= shape[dimension]
    points = math.prod(shape.values())
    return shape | {"replicate": max(cells // points, 1)}


def _spans(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def missing_tasks(plan: Plan, layout: Layout, done: np.ndarray, replicates: int) -> list[Task]:
    """What is left of the first `replicates`. Chunks of the same setups are one task, which simulates them once."""
    grid = done.shape[:-2]
    which, rebates = plan.which.reshape(done.shape[:-1]), plan.rebates.reshape(*grid, 1)
    cell = len(grid) + 2
    shapes = {name: layout.shape(name)[cell:] for name in layout.variables if name not in layout.values}
    shapes = {name: shape for name, shape in shapes.items() if "replicate" in layout.variables[name].dimensions}
    del shapes["done"]
    blocks = [_spans(layout.sizes[dimension], layout.chunks[dimension]) for dimension in (*layout.swept, "policy")]
    groups: dict[tuple[int, int, tuple[int, ...]], list[Chunk]] = defaultdict(list)
    for span, block in itertools.product(_spans(replicates, layout.chunks["replicate"]), itertools.product(*blocks)):
        unfinished = np.flatnonzero(~done[(*block, span)].reshape(-1, span.stop - span.start).all(axis=0))
        if len(unfinished):
            start = span.start + int(unfinished[0])
            chunk = Chunk((*block, slice(start, span.stop)), which[block], rebates[block[:-1]])
            groups[start, span.stop, tuple(np.unique(chunk.which).tolist())].append(chunk)
    tasks = [
        Task({k: plan.setups[k] for k in numbers}, np.arange(start, stop), chunks, shapes, plan.network_bytes)
        for (start, stop, numbers), chunks in groups.items()
    ]
    # One task of each compiled program goes first, so that the threads compile side by side.
    programs = [signature(next(iter(task.setups.values()))[1]) for task in tasks[:256]]
    leaders = {programs.index(program) for program in programs}
    return [tasks[k] for k in sorted(range(len(tasks)), key=lambda k: k not in leaders)]


def _batches(numbers: list[int], replicates: np.ndarray, most: int) -> Iterator[tuple[list[int], np.ndarray]]:
    for span in _spans(len(replicates), most):
        for some in _spans(len(numbers), max(most // (span.stop - span.start), 1)):
            yield numbers[some], replicates[span]


def _own_bytes(setups: list[Setup]) -> int:
    """The size of the arrays in which setups differ: in lockstep, each network has a copy of those."""
    columns = zip(*map(jax.tree.leaves, setups), strict=True)
    return sum(column[0].nbytes for column in columns if any(leaf is not column[0] for leaf in column))


def _simulate(task: Task, executor_name: str, thread: int) -> dict[int, Results]:
    groups: dict[Any, list[int]] = defaultdict(list)
    for number, (seed, setup) in task.setups.items():
        groups[seed, signature(setup)].append(number)
    parts: dict[int, list[Results]] = defaultdict(list)
    for (seed, _), numbers in groups.items():
        executor = executors.choose(executor_name, seed)
        most = (
            lanes(executor, task.network_bytes + _own_bytes([task.setups[k][1] for k in numbers]))
            if executor.name == "vmap"
            else _MOST_LANES
        )
        for some, replicates in _batches(numbers, task.replicates, most):
            results = executor.run([Job(task.setups[number][1], replicates) for number in some], thread)
            for number, result in zip(some, results, strict=True):
                parts[number].append(result)
    return {number: executors.join(results) for number, results in parts.items()}


def perform(task: Task, executor_name: str, store: Store | None, thread: int = 0) -> Writes:
    """Simulate a task and write its chunks. Without a store, return what is to be written."""
    results, writes = _simulate(task, executor_name, thread), []
    for chunk in task.chunks:
        values = {
            name: np.full((*chunk.which.shape, len(task.replicates), *shape), np.nan)
            for name, shape in task.shapes.items()
        }
        for point in np.ndindex(chunk.which.shape):
            for name, rows in priced(results[chunk.which.item(point)], chunk.rebates.item(point)).items():
                values[name][(*point, *map(slice, rows.shape))] = rows
        if store is None:
            writes.append((chunk.region, values))
        else:
            store.write(chunk.region, values)
    return writes
