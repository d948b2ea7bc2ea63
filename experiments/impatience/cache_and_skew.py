"""Figures 7 and 8: other cache sizes and other skews of demand, at equal rates and on each trace that is given."""

import sys

import xarray as xr
from claims import Claim, at_least, at_most, furthest, largest, least, summary, table

from . import _traces

TRACES = ("infocom", "cabspotting")
DEADLINES = [1, 3, 10, 32]


def _losses(lab, name, key, values, traces):
    """The loss in each setting, averaged over the deadlines."""
    keys = {"replicates": 8, "sweep": {"utility.tau": DEADLINES, key: values}}
    settings = {"equal rates": lab.run(f"impatience-{name}", "impatience", keys)}
    lab.plot(f"impatience-{name}", settings["equal rates"], loss=True, x="tau")
    for trace in traces:
        keys = {
            "replicates": 8,
            "sweep": {"utility.tau": [60, 600, 6000], "network.memoryless": [False, True], key: values},
        }
        keys |= _traces.keys(lab, trace)
        results = _traces.paired(lab.run(f"impatience-{name}-{trace}", "trace", keys, _traces.ONE_DEADLINE))
        lab.plot(f"impatience-{name}-{trace}", results, loss=True, x="tau")
        settings |= {
            trace: results.sel(memoryless=False, drop=True),
            f"{trace}, twin": results.sel(memoryless=True, drop=True),
        }
    lost = [(1 - results["welfare"] / results["optimal_welfare"]).mean("tau") for results in settings.values()]
    return xr.concat(lost, "setting").assign_coords(setting=list(settings))


def run(lab):
    for trace in TRACES:
        if not lab.has(trace):
            print(f"The panels on a trace are skipped: give --{trace} PATH.", file=sys.stderr)
    traces = TRACES[:1] if lab.quick else list(filter(lab.has, TRACES))
    lost = _losses(lab, "cache", "network.cache", [5] if lab.quick else [2, 5, 10], traces)  # each size compiles anew
    yield Claim(
        "At any cache size, QCR beats the uniform placement",
        "its lead, where that is least",
        least(summary(lost.sel(policy="uniform") - lost.sel(policy="qcr"))),
        at_least(0),
    )
    yield Claim(
        "The cache size makes only small differences",
        "largest change in QCR's loss from that with 5 slots",
        furthest(summary((lost - lost.sel(cache=5)).sel(policy="qcr"))),
        at_most(0.05),
    )
    yield table(
        "QCR's loss by cache size, averaged over the deadlines:", summary(lost.sel(policy="qcr")), "setting", "cache"
    )

    lost = _losses(lab, "skew", "demand.zipf", [0.5, 1, 2], [] if lab.quick else traces)
    change = summary(lost.sel(zipf=0.5) - lost.sel(zipf=1))
    quantity = "change in its loss from `zipf` 1 to 0.5, in the least favourable setting"
    yield Claim("Less skew helps the uniform placement", quantity, largest(change.sel(policy="uniform")), at_most(0))
    yield Claim("Less skew hurts the dominant placement", quantity, least(change.sel(policy="dominant")), at_least(0))
    others = lost.drop_sel(policy="uniform")
    spread = others.max("policy") - others.min("policy")
    yield Claim(
        "More skew evens out all but the uniform placement",
        "change in the spread of their losses from `zipf` 1 to 2, in the least favourable setting",
        largest(summary(spread.sel(zipf=2) - spread.sel(zipf=1))),
        at_most(0),
    )
    yield table("QCR's loss by skew, averaged over the deadlines:", summary(lost.sel(policy="qcr")), "setting", "zipf")
