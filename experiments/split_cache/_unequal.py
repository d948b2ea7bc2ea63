"""Figure 12 for any demand: Distributed Benefit against the best split, LRU and the linear program's bound."""

from claims import Claim, at_least, at_most, furthest, largest, least, summary, table

import jaxcache as jc

from ._policies import lead

NODES, CACHE = 28, 25
POLICIES = {"benefit": {}, "split": {}, "lru": {}, "lfu": {}, "estimated": {"kind": "benefit", "rates": "estimated"}}


def compare(lab, name, keys):
    shares = {"from": 0, "to": 1, "steps": 3 if lab.quick else CACHE + 1}
    sweep = {"pricing.rebate": [0.2, 0.4, 0.6, 0.8, 1], "policies.split.duplicate_share": shares}
    keys = keys | {"replicates": 8, "policies": POLICIES, "sweep": sweep}
    results = lab.run(name, "split-cache", keys)
    best = results["cost"].sel(policy="split", drop=True).mean("replicate").argmin("duplicate_share")
    results = results.isel(duplicate_share=best).drop_vars("duplicate_share")  # found by trial, as in the paper
    lab.plot(name, results, loss=True)

    cost, bound, below_one = results["cost"], results["optimal_cost"], {"rebate": slice(0, 0.9)}
    yield Claim(
        "No policy beats the linear program",
        "cost less that bound, where this is least",
        least(summary(cost - bound)),
        at_least(-0.005),
        ".4f",
    )
    yield Claim(
        "Distributed Benefit beats the best split and LRU",
        "its cost less theirs, where this is largest, for rebates below 1",
        largest(lead(results, "benefit", ["split", "lru"]).sel(below_one)),
        at_most(0),
        ".4f",
    )
    yield Claim(
        "At rebate 1 it, the best split and the bound are alike",
        "the larger distance from the bound",
        furthest(summary((cost - bound).sel(policy=["benefit", "split"], rebate=1))),
        at_most(0.01),
        ".4f",
    )
    yield Claim(
        "LRU beats LFU",
        "its cost less LFU's, where this is largest",
        largest(lead(results, "lru", ["lfu"])),
        at_most(0),
        ".4f",
    )
    costs = table("Cost:", jc.summarize(results), "rebate", "policy", ".4f")
    costs.header.append("bound")
    for row, value in zip(costs.rows, bound.values, strict=True):
        row.append(f"{value:.4f}")
    yield costs
