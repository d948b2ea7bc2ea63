"""The best placement on a trace with its bound: time, compilation included, and peak memory."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from common import Row, in_new_process, peak_megabytes

from jaxcache.model.demand import zipf
from jaxcache.model.utility import Exponential, Power, Step, Table
from jaxcache.theory.trace.api import trace_optimum
from jaxcache.traces.contact_trace import ContactTrace
from jaxcache.traces.contacts import read_contacts

TRACES = Path(__file__).resolve().parents[3] / "shared" / "traces"
SECONDS, MEGABYTES = 10, 2000  # the targets, which stand as baselines
UTILITIES = {
    "step": (Step(21600), {}),
    "exponential": (Exponential(1 / 3600), {}),
    "power": (Power(0), {"infrastructure_rate": 1e-5}),
    "table": (Table([0, 600, 7200], [1, 0.8, 0]), {}),
}


def made_up(nodes: int, meetings: int) -> ContactTrace:
    """Four days on which the nodes meet by day only, mostly those with nearby numbers."""
    generator = np.random.default_rng(0)
    start = 86400 * generator.integers(4, size=meetings) + generator.integers(43200, size=meetings)
    first = generator.integers(nodes, size=meetings)
    second = (first + np.minimum(generator.geometric(0.15, meetings), nodes - 1)) % nodes
    return read_contacts(pd.DataFrame({"i": first, "j": second, "start": start, "end": start}))


def solve(file: str | None, nodes: int, meetings: int, items: int, kind: str) -> tuple[float, float, str]:
    """Seconds, peak megabytes and a note, on the real trace if it is there and on a made-up one of its size if not."""
    real = file is not None and (TRACES / file).exists()
    contacts = read_contacts(TRACES / file, top=nodes) if real else made_up(nodes, meetings)
    utility, more = UTILITIES[kind]
    span = {"warmup": contacts.duration / 4, "until": contacts.duration * 15 / 16}
    start = time.perf_counter()
    found = trace_optimum(contacts, cache=5, demand=zipf(items), utility=utility, **span, **more)
    seconds, gap = time.perf_counter() - start, (found.bound - found.welfare) / abs(found.welfare)
    note = f"{file if real else 'made up'}: welfare {found.welfare:.4g}, bound {gap:.1%} above"
    return seconds, peak_megabytes(), note + (f", sampled with error {found.error:.1g}" if found.error else "")


def run(quick: bool) -> Iterator[Row]:
    timed = [("hospital.dat.gz", 50, 12_000, 50, kind) for kind in UTILITIES] + [(None, 50, 100_000, 50, "step")]
    large = [
        ("hospital.dat.gz", 75, 14_000, 500, "exponential"),
        ("out.sociopatterns-infectious", 410, 10_000, 50, "table"),
    ]
    if quick:
        timed, large = [(None, 10, 300, 10, "step")], []
    for case in timed + large:
        runs = sorted(in_new_process(solve, *case) for _ in range(3 if case in timed and not quick else 1))
        seconds, peak, note = runs[len(runs) // 2]
        _, nodes, meetings, items, kind = case
        name = f"{nodes} nodes, about {meetings:,} meetings, {items} items, {kind}"
        if case in timed:
            yield Row(name, seconds, SECONDS, "s", f"{peak:.0f} MB; {note}")
        else:
            yield Row(name, peak, MEGABYTES, "MB", f"{seconds:.1f} s; {note}")
