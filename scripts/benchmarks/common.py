"""What the benchmarks share. Each module here has a `run(quick)` that yields rows for `scripts/benchmark`."""

import importlib
import multiprocessing
import platform
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple


class Row(NamedTuple):
    """One figure beside its baseline from the same run."""

    case: str
    measured: float
    baseline: float | None
    unit: str
    note: str = ""


def middle(work: Callable[[], object], repeats: int = 3) -> float:
    """The median wall time of `work` in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def middle_row(rows: Iterable[Row]) -> Row:
    """Of several runs of one case, that with the median ratio to its baseline."""
    ordered = sorted(rows, key=lambda row: row.measured / (row.baseline or 1))
    return ordered[len(ordered) // 2]


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    """The result of a call that starts with nothing compiled and has its own peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, `ru_maxrss` starts from the parent's peak
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def rows_of(section: str, quick: bool) -> list[Row]:
    return list(importlib.import_module(section).run(quick))


def hardware() -> str:
    import jax

    from jaxcache.host import cores

    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{cores()} cores of {names[0] if names else platform.processor()}, device {jax.devices()[0].device_kind}"
