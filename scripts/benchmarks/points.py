"""What a further point of a sweep costs: in `run` beside a further replicate, and in `solve` beside bare JAX."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import studies
from common import Row, in_new_process, peak_megabytes

import jaxcache as jc

RANGES = {"utility.tau": (1, 30), "demand.zipf": (0.5, 1.5), "network.contact_rate": (0.025, 0.075)}
BASE = studies.impatience(horizon=500) | {"policies": {"qcr": {}, "optimal": {}}, "replicates": 1}


def grid(*steps: int) -> studies.Scenario:
    """The mean contact rate, and so the mean number of events, is that of `BASE`."""
    spans = zip(RANGES.items(), steps, strict=True)
    return BASE | {"sweep": {key: {"from": low, "to": high, "steps": count} for (key, (low, high)), count in spans}}


def medians(*works: Callable[[], object]) -> list[float]:
    """The middle of three wall times for each, taken in turns."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(3):
        for work, own in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in times]


def bare_optima(count: int) -> Callable[[], object]:
    """The optimum and its gradient in the three keys, in the size of batch that suits them best."""

    def best(numbers: jax.Array) -> jax.Array:
        demand, utility = 0.1 * jc.zipf(50, numbers[1]), jc.Step(numbers[0])
        return jc.optimum(
            jc.Network(nodes=50, cache=5, contact_rate=numbers[2], demand=demand, utility=utility)
        ).welfare

    batches = np.random.default_rng(0).uniform(*np.transpose(list(RANGES.values())), (max(count // 100, 1), 100, 3))
    function = jax.jit(jax.vmap(jax.value_and_grad(best)))

    def work() -> None:
        with jax.enable_x64(True):
            jax.block_until_ready([function(batch) for batch in batches])

    return work


def solve_into_store(steps: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        results = jc.solve(grid(steps, steps, steps), f"{folder}/out.zarr")
        seconds = time.perf_counter() - start
        if not results["converged"].all():
            raise RuntimeError("a solve did not converge")
    return seconds, peak_megabytes()


def seconds_to_progress(verb: str, steps: tuple[int, ...]) -> float:
    """From the command until its bar shows work done, with no compiled code on disk."""
    settings = {"horizon": 500, "warmup": 250, "replicates": 1, "policies": "{qcr = {}, optimal = {}}", "sweep": "{}"}
    for key, span in grid(*steps)["sweep"].items():
        settings[f'sweep."{key}"'] = "{{from = {from}, to = {to}, steps = {steps}}}".format(**span)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxcache", verb, "-o", str(Path(folder, "out.zarr"))]
        command += [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
        start, shown = time.perf_counter(), ""
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "compiled"))}
        with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
            while not re.search(r"\| [1-9]\d*/\d+ \[[^\]]* (cells|points)", shown):
                if not (more := os.read(process.stderr.fileno(), 4096)):
                    raise RuntimeError(f"the command showed no progress: {shown}")
                shown += more.decode(errors="replace")
            seconds = time.perf_counter() - start
            process.kill()
    return seconds


def run(quick: bool) -> Iterator[Row]:
    steps = (5, 4, 5) if quick else (25, 20, 20)
    count = int(np.prod(steps))
    bare = bare_optima(count)
    jc.run(grid(5, 4, 5)), jc.solve(grid(5, 4, 5)), bare()
    points, replicates = medians(lambda: jc.run(grid(*steps)), lambda: jc.run(BASE | {"replicates": count}))
    yield Row(f"run: {count:,} points", points, replicates, "s", f"the baseline is {count:,} replicates of one point")
    solved, alone = medians(lambda: jc.solve(grid(*steps)), bare)
    note = "the baseline is jit(vmap(value_and_grad(optimum)))"
    yield Row("solve: a point", 1e6 * solved / count, 1e6 * alone / count, "us", note)
    side = 10 if quick else 100
    seconds, memory = in_new_process(solve_into_store, side)
    yield Row(f"solve: {side**3:,} points into a store", memory, None, "MB", f"{seconds:.0f} s")
    for verb in ("run", "solve"):
        many = steps if quick else (50, 40, 50)
        yield Row(
            f"{verb}: until the bar moves, of {np.prod(many):,} points", seconds_to_progress(verb, many), None, "s"
        )
