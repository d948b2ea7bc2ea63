"""Figure 9: partitions that change with the contacts of a conference."""

import numpy as np
import pandas as pd
from claims import Claim, at_most, largest, least, summary, table
from scipy.sparse import coo_array, csgraph

import jaxcache as jc

from ._policies import POLICIES, REBATES, lead, split_is_best

LINK = 240  # the paper's trace has a step of four minutes; a single sighting would otherwise link nobody
STRICT = {f"policies.{name}.partition_tag": "strict" for name in ("split", "exclusive", "duplicated")}
SHARES = [0, 0.1, 0.2, 0.4, 0.6, 0.8, 1]
READINGS = {"strict": {"kind": "split", "partition_tag": "strict"}, "default": {"kind": "split"}}
QUICK = {"stand_in": {"kind": "split", "duplicate_share": 0, "partition_tag": "strict"}}


def _partition_size(links, nodes, time):
    """The size of a node's partition, averaged over the nodes."""
    up = links[(links["start"] <= time) & (time < links["end"])]
    _, part = csgraph.connected_components(coo_array((np.ones(len(up)), (up["i"], up["j"])), (nodes, nodes)), False)
    return np.bincount(part)[part].mean()


def _by_share(lab, keys):
    """The cost of each split, in both readings of section 8.5."""
    points = [{f"policies.{name}.duplicate_share": share for name in READINGS} for share in SHARES]
    keys = keys | {"policies": READINGS, "sweep": {"points": points, "pricing.rebate": [0.5, 0.7]}}
    results = lab.run("split-cache-conference-shares", "split-cache", keys, QUICK).reset_coords(drop=True)
    return results.rename(point="duplicate_share").assign_coords(duplicate_share=SHARES)


def run(lab):
    trace = jc.read_contacts(lab.trace("infocom"))
    end = np.maximum(trace.end, trace.start + LINK)
    links = pd.DataFrame({"i": trace.first, "j": trace.second, "start": trace.start, "end": end})
    keys = {
        "replicates": 4,
        "horizon": trace.duration,
        "warmup": trace.duration / 2,
        "network": {"trace": links, "cache": 50},
        "demand.rate": 0.02,
    }
    readings = _by_share(lab, keys)
    splits = readings.sel(policy=["strict"])
    keys |= {"policies": POLICIES, **STRICT, "sweep": {"pricing.rebate": REBATES}}
    results = lab.run("split-cache-conference", "split-cache", keys, QUICK)
    with lab.figure("split-cache-conference", 1, 3) as axes:
        times = np.linspace(0, trace.duration, 200)
        axes[0].plot(times / 3600, [_partition_size(links, trace.nodes, time) for time in times])
        axes[0].set(xlabel="hours", ylabel="mean size of a node's partition")
        for ax, drawn in zip(axes[1:], (splits, results), strict=True):
            jc.plot(drawn.drop_vars("optimal_cost"), ax=ax)  # that optimum is for one steady partition

    for rebate in splits["rebate"].values:
        cost = splits["cost"].sel(rebate=rebate)
        ends, inside = cost.sel(duplicate_share=[0, 1]).min("duplicate_share"), cost.drop_sel(duplicate_share=[0, 1])
        yield Claim(
            f"At rebate {rebate} the best split still lies between 0 and 1",
            "cost at the best split tried inside, less that at the better end",
            least(summary(inside - ends)),
            at_most(0),
            ".4f",
        )
    yield split_is_best(results)
    yield Claim(
        "A split of 0 now beats LRU and random at every rebate",
        "its cost less theirs, where this is largest",
        largest(lead(results, "exclusive", ["lru", "random"])),
        at_most(0),
        ".4f",
    )
    by_reading = jc.summarize(readings).sel(rebate=0.5)
    yield table("Cost at rebate 0.5, in both readings:", by_reading, "duplicate_share", "policy", ".4f")
    yield table("Cost:", jc.summarize(results), "rebate", "policy", ".4f")
