"""Large sweeps into a store: their memory, and the time that they spend outside simulation and compilation."""

import tempfile
import time
from collections.abc import Iterator

import studies
from common import Row, in_new_process, peak_megabytes

import jaxcache as jc
from jaxcache.engine import executors


def measure(scenario: studies.Scenario) -> tuple[float, float, float]:
    """The seconds of a first run, those of them in which an average thread was outside the executor, and megabytes."""
    inside, simulate, run = [], executors.Executor.run, jc.run

    def timed(*arguments: object) -> object:
        start = time.perf_counter()
        results = simulate(*arguments)  # type: ignore[arg-type]
        inside.append(time.perf_counter() - start)
        return results

    executors.Executor.run = timed  # type: ignore[assignment, method-assign]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        run(scenario, f"{folder}/out.zarr")
        seconds = time.perf_counter() - start
    return seconds, seconds - sum(inside) / executors.choose("auto", 0).threads, peak_megabytes()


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
