"""The partition of scenarios/split-cache.toml, for the formulas."""

import numpy as np

import jaxcache as jc

CACHE = 50


def partition(rebate, nodes=40):
    return jc.Partition(nodes=nodes, cache=CACHE, demand=jc.zipf(5000, 0.8), rebate=float(rebate))


def split_costs(phones, shares):
    """Equation 11 at each share."""
    return np.array([jc.split_cost(phones, share) for share in shares])
