"""Figure 8: cost and hit rates from empty caches on, and through two changes of popularity."""

from claims import Claim, at_least, at_most, furthest, least, summary

import jaxcache as jc

SERIES = {"record": ["cost"], "record_times": 500}


def run(lab):
    changes = [
        {"time": 30000 * lab.shrink, "swap": [[0, 999, 10]]},
        {"time": 40000 * lab.shrink, "swap": [[10, 1999, 40]]},
    ]
    keys = {"horizon": 50000, "replicates": 32, "demand.changes": changes} | SERIES
    results = lab.run("split-cache-changes", "split-cache", keys, quick=SERIES | {"demand.items": 2100})
    with lab.figure("split-cache-changes", 1, 3) as axes:
        for ax, measure in zip(axes, ("cost", "local_hit_rate", "remote_hit_rate"), strict=True):
            jc.plot(results, kind="series", measure=measure, ax=ax)

    cost = results["cost_series"]  # the changes come after 300 and 400 of its steps
    rise = cost - cost[..., 250:300].mean("time")
    yield Claim(
        "Cost jumps when popularity changes",
        "its rise over the next 100 time units, the lesser of the two changes",
        least(summary(rise[..., [300, 400]])),
        at_least(0),
        ".4f",
    )
    yield Claim(
        "Cost then recovers",
        "its distance from the earlier level, 5,000 to 10,000 time units on, the larger of the two",
        furthest(summary(rise.coarsen(time=50).mean()[..., [7, 9]])),
        at_most(0.005),
        ".4f",
    )
