"""Marginal-value replication, from the scenario to its welfare."""

import numpy as np
import xarray as xr
from plain.checks import assert_above

import jaxcache as jc

PAPER = {
    "replicates": 8,
    "horizon": 10000,
    "warmup": 5000,
    "network": {"nodes": 50, "cache": 5, "contact_rate": 0.05},
    "demand": {"items": 50, "zipf": 1.0, "rate": 0.1},
    "utility": {"kind": "step", "tau": 10},
    "policies": {"marginal": {}},
}


def test_it_comes_within_a_percent_of_the_best_placement_that_keeps_every_item():
    results = jc.run(PAPER | {"sweep": {"utility.tau": [1, 10]}}).squeeze("policy")
    for tau, best in (1, 0.5833880), (10, 0.9573634):
        welfare = results["expected_welfare"].sel(tau=tau).values
        assert_above(welfare, 0.99 * best)
        assert welfare.max() <= best
    assert (results["copies_made"] < 0.057 / 5).all()  # QCR makes 0.057 or more


def test_it_keeps_to_the_rules_with_classes_slots_item_lists_and_churn_on_both_executors():
    network = {"nodes": [4, 3], "cache": [3, 2], "contact_rate": 0.3, "infrastructure_rate": [0.1, 0]}
    network |= {
        "permanent": [[4], []],
        "blacklist": [[], [0]],
        "churn": {"online": 30, "offline": 5, "lose_cache": True},
    }
    scenario = PAPER | {"replicates": 2, "horizon": 150, "warmup": 0, "slot": 0.5, "network": network}
    scenario |= {"demand": {"items": 6, "zipf": 1.5}, "utility": {"kind": "exponential", "nu": [0.2, 1]}}
    scenario["policies"] = {"marginal": {"release": True}}
    events = jc.check(scenario, policy="marginal")
    stored, evicted = (events[events["event"] == name] for name in ("store", "evict"))
    assert len(stored) > 10
    assert not np.any((stored["node"] >= 4) & (stored["item"] == 0))
    assert not np.any((evicted["node"] < 4) & (evicted["item"] == 4))
    loop, lockstep = (jc.run(scenario, executor=name) for name in ("loop", "vmap"))
    xr.testing.assert_allclose(loop, lockstep)
    assert (loop["copies_made"] > 0).all()
