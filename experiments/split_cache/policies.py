"""Figure 7: Split Cache against LRU, LFU and random eviction, and the copies that each keeps."""

from claims import Claim, at_least, at_most, largest, least, summary, table

import jaxcache as jc

from ._policies import CLASSIC, POLICIES, REBATES, lead, split_is_best

KEYS = {"policies": POLICIES, "record": ["copies"], "record_times": 2, "sweep": {"pricing.rebate": REBATES}}


def run(lab):
    results = lab.run("split-cache-policies", "split-cache", KEYS)
    with lab.figure("split-cache-policies", 1, 3) as axes:
        jc.plot(results, ax=axes[0])
        jc.plot(results, kind="allocation", select={"policy": "split", "item": range(60)}, y="rebate", ax=axes[1])
        jc.plot(results, kind="allocation", select={"policy": CLASSIC, "item": range(60), "rebate": 0.5}, ax=axes[2])

    cost, copies = results["cost"], results["copies"].sel(policy="split").isel(time=-1)
    yield split_is_best(results)
    yield Claim(
        "LRU, LFU and random lie between the splits 0 and 1",
        "their cost less that of the dearer of the two, where this is largest",
        largest(summary(cost.sel(policy=CLASSIC) - cost.sel(policy=["exclusive", "duplicated"]).max("policy"))),
        at_most(0),
        ".4f",
    )
    yield Claim(
        "At a small rebate, random eviction beats LRU and LFU",
        "its cost less the lesser of theirs, at rebate 0.1",
        largest(lead(results, "random", ["lru", "lfu"]).sel(rebate=0.1)),
        at_most(0),
        ".4f",
    )
    yield Claim(
        "Split Cache keeps an item on every node, on one, or on none",
        "share of the stored items that are on one node or on all, where it is least",
        least(summary(copies.isin([1, 40]).sum("item") / (copies > 0).sum("item"))),
        at_least(0.95),
    )
    yield table("Cost:", jc.summarize(results), "rebate", "policy", ".4f")
