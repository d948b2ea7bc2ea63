"""Simulating a scenario."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxcache.engine import executors
from jaxcache.results.store import Location
from jaxcache.scenario.scenario import Scenario, Source
from jaxcache.study.conduct import Options, conduct
from jaxcache.study.simulating import RunPlan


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
    options = Options(workers, scheduler, client, chunk_size, progress).checked()
    executors.check_name(executor)
    return conduct(RunPlan(Scenario(scenario, overrides, progress), executor, progress), output, options)
