"""Carrying out a plan: on which workers, into which store, and until when."""

import contextlib
from typing import Any, NamedTuple

import xarray as xr
from tqdm import tqdm

from jaxcache.errors import InputError
from jaxcache.results.store import Location, Store
from jaxcache.study import workers
from jaxcache.study.plan import Plan


class Options(NamedTuple):
    """The arguments of that name of `run`, `solve` and `fluid`."""

    workers: int | None
    scheduler: str | None
    client: Any
    chunk_size: int | None
    progress: bool

    def checked(self) -> "Options":
        if sum(way is not None for way in (self.workers, self.scheduler, self.client)) > 1:
            raise InputError("give only one of workers, scheduler and client")
        if any(count is not None and count < 1 for count in (self.workers, self.chunk_size)):
            raise InputError("workers and chunk_size must be at least 1")
        return self


def conduct(plan: Plan, output: Location | None, options: Options) -> xr.Dataset:
    """Do what the store lacks of a plan, and return all its results."""
    store, layout, client = Store(output), plan.layout, options.client
    plan.check_size(in_memory=output is None)
    store.check(layout)
    with contextlib.ExitStack() as stack:
        if options.workers is not None or options.scheduler is not None:
            client = stack.enter_context(workers.cluster(options.workers, options.scheduler))
        stack.enter_context(store.claimed(layout))
        machines = 1 if client is None else max(len(client.nthreads()), 1)
        layout.chunks = plan.chunk_shape(machines * plan.threads(), options.chunk_size)
        flag, unit = plan.counted
        while True:
            store.lay_out(layout)
            tasks = plan.tasks(store)
            missing = sum(task.size for task in tasks if task.flag == flag)
            finished = (
                workers.on_threads(plan, tasks, store)
                if client is None
                else workers.on_dask(plan, tasks, store, client)
            )
            bar = tqdm(total=plan.total(), initial=plan.total() - missing, unit=unit, disable=not options.progress)
            with bar, contextlib.closing(finished):
                for task in finished:
                    bar.update(task.size if task.flag == flag else 0)
            if not plan.goes_on(store):
                return store.dataset()
