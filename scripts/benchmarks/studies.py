"""The scenarios that the benchmarks time: those that the C baselines have built in."""

from typing import Any

import numpy as np

import jaxcache as jc

Scenario = dict[str, Any]


def impatience(
    policy: str = "qcr", horizon: float = 10000, nodes: int = 50, items: int = 50, cache: int = 5
) -> Scenario:
    """A node meets others at about the same rate at every size."""
    return {
        "horizon": horizon,
        "warmup": horizon / 2,
        "network": {"nodes": nodes, "cache": cache, "contact_rate": 2.5 / nodes},
        "demand": {"items": items, "zipf": 1.0, "rate": 0.1},
        "utility": {"kind": "step", "tau": 10},
        "policies": {policy: {}},
    }


def communities(horizon: float = 10000, scale: float = 1, items: int = 20) -> Scenario:
    rates = np.array([[0.02, 0.004], [0.004, 0.04]]) / scale
    nodes = [int(60 * scale), int(40 * scale)]
    return {
        "horizon": horizon,
        "warmup": horizon / 2,
        "network": {"nodes": nodes, "cache": [3, 5], "contact_rate": rates, "infrastructure_rate": [0.1, 0.05]},
        "demand": {"rate": [0.5, 0.25], "popularity": [jc.zipf(items), jc.zipf(items)[::-1]]},
        "utility": {"kind": "exponential", "nu": 0.5},
        "policies": {"psephos": {}},
    }


def partition(policy: str, horizon: float = 10000, nodes: int = 40, items: int = 5000) -> Scenario:
    return {
        "horizon": horizon,
        "warmup": horizon / 2,
        "network": {"nodes": nodes, "cache": 50},
        "demand": {"items": items, "zipf": 0.8},
        "pricing": {"rebate": 0.8},
        "policies": {policy: {}},
    }


def replay(horizon: float = 10000) -> Scenario:
    """QCR on a trace of the same contacts as `impatience` has."""
    import pandas as pd

    rng, count = np.random.default_rng(0), int(61.25 * (horizon + 100))
    time, first = np.cumsum(rng.exponential(1 / 61.25, count)), rng.integers(50, size=count)
    table = pd.DataFrame(
        {"first": first, "second": (first + rng.integers(1, 50, count)) % 50, "start": time, "end": time}
    )
    return impatience(horizon=horizon) | {"network": {"trace": jc.read_contacts(table), "cache": 5}}
