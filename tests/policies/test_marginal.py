"""Marginal-value replication, from the scenario to its welfare."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from plain.checks import assert_above, assert_mean

import jaxcache as jc
from jaxcache.policies.marginal_curves import look_up, tabulate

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
    for tau, best, in_c, error in (1, 0.5833880, 0.5825, 0.0003), (10, 0.9573634, 0.9567, 0.0001):
        welfare = results["expected_welfare"].sel(tau=tau).values
        assert_above(welfare, 0.99 * best)
        assert welfare.max() <= best
        assert_mean(welfare, in_c, error)  # scripts/baselines/marginal.c over 100 networks
    assert (results["copies_made"] < 0.057 / 20).all()  # QCR makes 0.057 or more


def test_it_follows_a_reversed_ranking_sooner_than_its_long_memory_would():
    demand = PAPER["demand"] | {"changes": [{"time": 2000, "popularity": jc.zipf(50)[::-1]}]}
    results = jc.run(PAPER | {"horizon": 2700, "warmup": 2600, "demand": demand}).squeeze("policy")
    assert_above(results["expected_welfare"].values, 0.98 * 0.9573634)


@pytest.mark.parametrize(
    "utility",
    [
        jc.Table([0, 2, 2, 9], [1, 1, 0, 0]),
        jc.Custom(lambda delay, tau: 1.0 * (delay <= tau), tau=2.0),
        jc.Mixed([jc.Step(2), jc.Exponential(1)], [0, 0, 0]),
    ],
    ids=["table", "custom", "mixed"],
)
def test_its_curves_for_any_way_to_write_a_deadline_are_the_closed_form(utility):
    rates = np.array([0.013, 0.4, 3.3])
    with jax.enable_x64(True):
        service = look_up(tabulate(utility, None), jnp.int32(0), jnp.asarray(rates))
    np.testing.assert_allclose(service, [np.exp(-2 * rates), 2 * np.exp(-2 * rates), [2] * 3], rtol=1e-4)


def test_too_many_curves_are_refused():
    with pytest.raises(jc.InputError, match="by class or by item but not both"):
        tabulate(jc.Step(np.ones((501, 500))), None)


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
