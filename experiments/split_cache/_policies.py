"""The policies of figures 7 and 9, and what the paper says of them in both."""

from claims import Claim, at_most, largest

import jaxcache as jc

CLASSIC = ["lru", "lfu", "random"]
POLICIES = {
    "split": {},
    "exclusive": {"kind": "split", "duplicate_share": 0},
    "duplicated": {"kind": "split", "duplicate_share": 1},
    **{name: {} for name in CLASSIC},
}
REBATES = [0.1, 0.3, 0.5, 0.7, 0.9]


def lead(results, policy, others):
    """The cost of one policy less that of each other."""
    difference = jc.compare(results, policy).sel(policy=others)
    return -difference[["mean", "low", "high"]].rename(low="high", high="low")


def split_is_best(results):
    others = [name for name in results["policy"].values if name != "split"]
    quantity = "its cost less that of any other policy, where this is largest"
    return Claim("The best split costs least", quantity, largest(lead(results, "split", others)), at_most(0.001), ".4f")
