"""Large sweeps into a store: their memory, and the time that they spend outside simulation and compilation."""

import tempfile
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import studies
from common import Row, in_new_process, peak_megabytes

import jaxcache as jc
from jaxcache.engine import executors


def noting(method: Any, spans: list[tuple[float, float]]) -> Any:
    def timed(*arguments: object) -> object:
        start = time.time()
        result = method(*arguments)
        spans.append((start, time.time()))
        return result

    return timed


def measure(scenario: studies.Scenario) -> tuple[float, float, float]:
    """The seconds of a first run, those outside simulation and compilation, and peak megabytes.

    While nothing compiles, a second counts as outside by the share of the threads that are not simulating.
    """
    simulating, compiling, run = [], [], jc.run
    executors.Executor.run = noting(executors.Executor.run, simulating)
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: compiling.append((start, end)) if "/compile/" in event else None
    )
    with tempfile.TemporaryDirectory() as folder:
        start = time.time()
        run(scenario, f"{folder}/out.zarr")
        end = time.time()
    moments = np.arange(start, end, 0.001)

    def under_way(spans: list[tuple[float, float]]) -> np.ndarray:
        starts, ends = np.sort(spans, axis=0).T
        return np.searchsorted(starts, moments) - np.searchsorted(ends, moments)

    idle = 1 - under_way(simulating) / executors.choose("auto", 0).threads
    return end - start, (end - start) * np.mean(idle * (under_way(compiling) == 0)), peak_megabytes()


def run(quick: bool) -> Iterator[Row]:
    scale = 100 if quick else 1
    short = studies.impatience(horizon=500) | {"sweep": {"utility.tau": {"from": 1, "to": 100, "steps": 100 // scale}}}
    tenth, _, _ = in_new_process(measure, short | {"replicates": 100})
    seconds, outside, memory = in_new_process(measure, short | {"replicates": 1000})
    cells = f"{100_000 // scale:,} networks of horizon 500"
    yield Row(f"{cells}: time outside simulation", outside, seconds, "s", "the baseline is the whole run")
    yield Row(f"{cells}: time", seconds, tenth, "s", "the baseline is a tenth of the cells")
    yield Row(f"{cells}: memory", memory, None, "MB")
    seconds, _, memory = in_new_process(
        measure, studies.impatience(horizon=10000 // scale) | {"replicates": 10000 // scale}
    )
    yield Row(
        f"{10000 // scale:,} networks of horizon {10000 // scale:,}: memory", memory, None, "MB", f"{seconds:.0f} s"
    )
