"""What the benchmarks share. Each module here has a `run(quick)` that yields rows for `scripts/benchmark`."""

import time
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    """One figure beside its baseline from the same run."""

    case: str
    measured: float
    baseline: float | None
    unit: str
    note: str = ""


def fastest(work: Callable[[], object], repeats: int = 3) -> float:
    """The least wall time of `work` in seconds: other programs can only add to it."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
