"""Simulating a scenario."""

import contextlib
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from tqdm import tqdm

from jaxcache.engine import executors
from jaxcache.engine.runnable import signature
from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.host import cores
from jaxcache.results import variables
from jaxcache.results.layout import Layout
from jaxcache.results.statistics import half_width
from jaxcache.results.store import Location, Store
from jaxcache.results.variables import RESERVED
from jaxcache.scenario import limits
from jaxcache.scenario.scenario import Scenario, Source
from jaxcache.study import tasks
from jaxcache.study import workers as crews
from jaxcache.study.plan import Plan

_EVENT_SECONDS, _COMPILE_SECONDS = 3e-8, 3.0  # typical of one core of a recent CPU


class Estimate(NamedTuple):
    """What a run would take. Memory is that of the simulation itself; time is rough, and for this machine's cores."""

    cells: int
    networks: int
    """Fewer than the cells where a swept key does not affect a policy."""
    events: float
    memory_bytes: int
    store_bytes: int
    seconds: float


def _laid_out(plan: Plan, in_memory: bool) -> tuple[Layout, int]:
    """The layout, and its bytes at the most replicates."""
    layout = plan.layout()
    size = layout.bytes() * plan.most_replicates // layout.sizes["replicate"]
    with plan.scenario.blamed():
        limits.check("bytes of results in memory" if in_memory else "bytes in the store", size)
    return layout, size


def estimate(
    scenario: Source = None, *, overrides: Mapping[str, Any] | None = None, executor: str = "auto", workers: int = 1
) -> Estimate:
    """Check a scenario and size it up, without simulating. With a precision, the figures are for `max_replicates`."""
    plan, chosen = Plan(Scenario(scenario, overrides, RESERVED)), executors.choose(executor, 0)
    networks = len(plan.setups) * plan.most_replicates
    at_once = chosen.threads * (tasks.lanes(chosen, plan.network_bytes) if chosen.name == "vmap" else 1)
    programs = len({signature(setup) for _, setup in plan.setups})
    events = networks * plan.mean_events()
    seconds = events * _EVENT_SECONDS / min(max(cores(), workers), networks) + programs * _COMPILE_SECONDS
    memory = min(at_once, networks) * plan.network_bytes
    return Estimate(
        plan.which.size * plan.most_replicates, networks, events, memory, _laid_out(plan, False)[1], seconds
    )


def _precise_enough(plan: Plan, store: Store, replicates: int) -> bool:
    if plan.first.precision is None:
        return True
    values = store.read(plan.measure)[..., :replicates]
    usable = values[np.isfinite(values).all(axis=-1)]  # an infinite mean gets no more precise
    reached = half_width(usable.std(axis=-1, ddof=1).max(initial=0), replicates) if replicates > 1 else np.inf
    if reached > plan.first.precision and replicates == plan.most_replicates:
        warnings.warn(
            f"after {replicates} replicates the widest interval is ±{reached:.3g}, short of the precision of "
            f"{plan.first.precision:g}; raise max_replicates and run again",
            JaxcacheWarning,
            stacklevel=3,
        )
    return bool(reached <= plan.first.precision) or replicates == plan.most_replicates


def run(
    scenario: Source = None,
    output: Location | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    executor: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Simulate every policy at every point of a scenario's sweep.

    Args:
        scenario: the path of a TOML file, or the same tables as a dictionary; None for the built-in one.
        output: a folder or fsspec URL for the Zarr store. If it holds part of this study, only the rest is done.
        overrides: values by dotted key, like `{"utility.tau": 3}`.
        executor: "loop" for CPUs, "vmap" for accelerators, or "auto".
        workers: run on a new local Dask cluster of this many processes.
        scheduler: run on the Dask cluster at this address.
        client: run on this Dask client.
        chunk_size: cells to a chunk of a new store; by default, about a second's work, or what fills a GPU.
        progress: show a bar on standard error.
    """
    if sum(way is not None for way in (workers, scheduler, client)) > 1:
        raise InputError("give only one of workers, scheduler and client")
    if (workers is not None and workers < 1) or (chunk_size is not None and chunk_size < 1):
        raise InputError("workers and chunk_size must be at least 1")
    chosen, plan, store = executors.choose(executor, 0), Plan(Scenario(scenario, overrides, RESERVED)), Store(output)
    layout, _ = _laid_out(plan, in_memory=output is None)
    store.check(layout)
    with contextlib.ExitStack() as stack:
        if workers is not None or scheduler is not None:
            client = stack.enter_context(crews.cluster(workers, scheduler))
        crew = crews.threads(executor, chosen.threads) if client is None else crews.dask(executor, client)
        stack.enter_context(store.claimed(layout))
        optimum = f"optimal_{plan.measure}"
        if store.laid_out():
            layout.add(optimum, variables.OTHERS[optimum])
        else:
            if client is None:  # the first program compiles while the optima are found; its task meets any error again
                stack.enter_context(ThreadPoolExecutor(1)).submit(chosen.warm, plan.setups[0][1])
            layout.fill(optimum, plan.optima())
        machines = 1 if client is None else max(len(client.nthreads()), 1)
        layout.chunks = tasks.chunk_shape(plan, layout, chosen, machines, chunk_size)
        replicates = layout.sizes["replicate"]
        while True:
            store.lay_out(layout)
            left = tasks.missing_tasks(plan, layout, store.read("done"), replicates)
            total, missing = plan.which.size * replicates, sum(task.cells for task in left)
            with tqdm(total=total, initial=total - missing, unit=" cells", disable=not progress) as bar:
                for task in stack.enter_context(contextlib.closing(crew(left, store))):  # type: ignore[type-var]
                    bar.update(task.cells)
            if _precise_enough(plan, store, replicates):
                return store.dataset()
            replicates = min(2 * replicates, plan.most_replicates)
            layout.label("replicate", np.arange(replicates))
