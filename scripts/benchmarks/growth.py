"""How the time for an event, and memory, grow with each size alone. The baseline is the smaller case."""

import functools
from collections.abc import Iterator

import studies
from common import Row, in_new_process, middle, peak_megabytes

import jaxcache as jc


def measure(scenario: studies.Scenario, events: float) -> tuple[float, float]:
    """Nanoseconds for an event and peak megabytes, over about that many events. Time to prepare is left out."""
    each = jc.estimate(scenario | {"replicates": 1}).events
    few = 2
    many = few + scenario.get("replicates", 2 * max(int(events / each / 2), 1))
    jc.run(scenario | {"replicates": few})
    fixed, whole = (middle(functools.partial(jc.run, scenario | {"replicates": count})) for count in (few, many))
    return 1e9 * (whole - fixed) / (each * (many - few)), peak_megabytes()


def run(quick: bool) -> Iterator[Row]:
    horizon, events = (20, 1e5) if quick else (2000, 5e7)
    qcr = functools.partial(studies.impatience, "qcr", horizon)
    psephos = functools.partial(studies.communities, horizon)
    cases = {
        "QCR, 50 to 500 nodes": (qcr(), qcr(nodes=500)),
        "QCR, 50 to 500 items (10 slots)": (qcr(nodes=100, cache=10), qcr(nodes=100, cache=10, items=500)),
        "QCR, 10 times the horizon": (qcr(), studies.impatience("qcr", 10 * horizon)),
        "QCR, 10 times the replicates": (qcr() | {"replicates": horizon // 5}, qcr() | {"replicates": 2 * horizon}),
        "QCR, 10 times the trace": (studies.replay(horizon), studies.replay(10 * horizon)),
        "PSEPHOS, 50 to 500 nodes": (psephos(0.5), psephos(5)),
        "PSEPHOS, 50 to 500 items": (psephos(items=50), psephos(items=500)),
        "PSEPHOS, 100 to 10,000 nodes": (psephos(), psephos(100)),
    }
    for name, kind in (("Split Cache", "split"), ("LRU", "lru")):
        cost = functools.partial(studies.partition, kind, 5 * horizon)
        cases[f"{name}, 50 to 500 nodes"] = cost(nodes=50), cost(nodes=500)
        cases[f"{name}, 5,000 to 100,000 items"] = cost(), cost(items=100_000)
    for name, pair in list(cases.items())[: 1 if quick else None]:
        (small, small_memory), (large, large_memory) = (in_new_process(measure, scenario, events) for scenario in pair)
        yield Row(name, large, small, "ns/event", f"peak memory {small_memory:.0f} to {large_memory:.0f} MB")
