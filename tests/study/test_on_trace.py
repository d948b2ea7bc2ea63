"""On a replayed trace, the optimum of a scenario is that of the trace itself."""

import itertools

import numpy as np
import pandas as pd
import pytest
from plain.checks import assert_mean

import jaxcache as jc
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.simulating import RunPlan

SPAN, TAU = 1000, 60
POPULARITY = np.array([6, 3, 2]) / 11


@pytest.fixture(scope="module")
def meetings():
    """Four nodes. At first 0 mostly meets 1, and 2 meets 3. Later 0 meets 2, and 1 meets 3, all in a short burst."""
    rng = np.random.default_rng(1)
    early = [(time, *[(0, 1), (2, 3)][k % 2]) for k, time in enumerate(rng.uniform(0, 800, 24))]
    late = [(time, *[(0, 2), (1, 3)][k % 2]) for k, time in enumerate(rng.uniform(900, 910, 34))]
    frame = pd.DataFrame([(0, 0, 3), *early, *late, (SPAN, 1, 2)], columns=["start", "a", "b"])
    return frame.assign(start=frame["start"].round(3), end=frame["start"].round(3))


@pytest.fixture
def scenario(delay, meetings):
    tables = {"network": {"trace": meetings, "cache": 1}, "demand": {"items": 3, "zipf": 1}}
    return delay | tables | {"horizon": None, "warmup": 0, "utility": {"kind": "step", "tau": TAU}, "policies": {}}


def plain_welfare(meetings, holdings, tau=TAU, popularity=POPULARITY):
    """The share of requests up to `SPAN - TAU` that are served in time, as the length of a union of intervals."""
    served = np.zeros((4, 3))
    for node, item in np.ndindex(4, 3):
        times = sorted(t for t, a, b, _ in meetings.values if node in (a, b) and holdings[int(a + b) - node] == item)
        for before, time in itertools.pairwise([0, *times]):
            served[node, item] += max(min(time, SPAN - TAU) - max(before, time - tau), 0)
    served[np.arange(4), holdings] = SPAN - TAU
    return served.mean(axis=0) @ popularity / (SPAN - TAU)


def enumerated(meetings):
    return max((plain_welfare(meetings, list(held)), held) for held in itertools.product(range(3), repeat=4))


def test_the_optimal_policy_reaches_the_optimum_and_the_papers_placement_does_not(scenario, meetings):
    policies = {"optimal": {}, "paper": {"kind": "optimal", "contacts": "poisson"}}
    policies |= {"early": {"kind": "optimal", "fit": [0, 800]}, "late": {"kind": "optimal", "fit": [899, 911]}}
    results, (best, _) = jc.run(scenario | {"policies": policies, "replicates": 30}), enumerated(meetings)
    assert results["optimal_welfare"] == pytest.approx(best) and results["welfare_bound"] >= best
    welfare = results["welfare"]
    assert_mean(welfare.sel(policy="optimal"), best)
    assert jc.loss(results)["low"].sel(policy="paper") > 0.02
    # The first 800 s show only that the two nodes of each couple should hold the two most wanted items.
    planned = [plain_welfare(meetings, [a, 1 - a, b, 1 - b]) for a in (0, 1) for b in (0, 1)]
    early = welfare.sel(policy="early")
    assert_mean(early, min(planned, key=lambda value: abs(value - early.mean())))
    assert not early.equals(welfare.sel(policy="late").assign_coords(policy="early"))
    np.testing.assert_allclose(results["expected_welfare"].sel(policy="paper"), results["poisson_optimal_welfare"])
    assert "Poisson" in results["expected_welfare"].attrs["long_name"]


def test_with_classes_the_optimum_still_tells_nodes_apart(scenario, meetings):
    results = jc.run(scenario | {"policies": {"optimal": {}}, "replicates": 30}, overrides={"network.by_class": True})
    assert_mean(results["welfare"].squeeze(), enumerated(meetings)[0])


def test_a_solve_and_its_sensitivities(scenario, meetings):
    results = jc.solve(scenario)
    held = results["optimal_copies"].values.argmax(axis=1).tolist()
    best = plain_welfare(meetings, held)
    assert best == pytest.approx(enumerated(meetings)[0]) == results["relaxed_welfare"].item()
    assert results["gap"] == pytest.approx(results["welfare_bound"].item() - best)
    slope = results["sensitivity"].to_series()
    assert slope["utility.tau"] == pytest.approx((plain_welfare(meetings, held, TAU + 1e-4) - best) / 1e-4, rel=1e-5)
    steeper = plain_welfare(meetings, held, popularity=jc.zipf(3, 1 + 1e-6))
    assert slope["demand.zipf"] == pytest.approx((steeper - best) / 1e-6, rel=1e-4)
    assert 0 < slope["network.cache"] < 1


def test_a_memoryless_trace_keeps_the_poisson_optimum(scenario):
    results = jc.solve(scenario, overrides={"network.memoryless": True})
    rates = jc.read_contacts(scenario["network"]["trace"]).pair_rates()
    network = jc.Network(nodes=[1] * 4, cache=1, contact_rate=rates, demand=POPULARITY, utility=jc.Step(TAU))
    best = max(jc.welfare(network, np.eye(3)[list(held)]) for held in itertools.product(range(3), repeat=4))
    assert results["optimal_welfare"] == pytest.approx(best) and "welfare_bound" not in results


def test_what_is_not_covered_falls_back_on_poisson_contacts_and_says_so(scenario, monkeypatch):
    monkeypatch.setattr("jaxcache.theory.trace.replay._MOST_MEETINGS", 10)
    with pytest.warns(jc.JaxcacheWarning, match="assumes Poisson contacts"):
        results = jc.run(scenario | {"policies": {"optimal": {}}}, overrides={"network.cyclic": True})
    assert results["optimal_welfare"] == results["poisson_optimal_welfare"] and np.isnan(results["welfare_bound"])
    assert "Poisson" in results.attrs["optimum_note"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"policies.optimal.fit": [500, 100]}, "the second later"),
        ({"policies.optimal.fit": [850, 860]}, "no meeting in that span"),
        ({"policies.optimal.fit": [0, 500], "network.memoryless": True}, "needs a trace that is replayed"),
        ({"policies.optimal": {"fit": [0, 500], "contacts": "poisson"}}, "remove one"),
    ],
)
def test_a_fit_that_cannot_be_is_refused_before_any_work(scenario, tmp_path, overrides, message):
    with pytest.raises(jc.InputError, match=message):
        jc.run(scenario, tmp_path / "out.zarr", overrides=overrides)
    assert not list(tmp_path.iterdir())


def test_with_a_change_of_popularity_each_epoch_has_its_own_optimum(scenario, meetings, delay):
    def optimum(tables, **overrides):
        plan = RunPlan(Scenario(tables | {"policies": {"uniform": {}}}, overrides))
        return plan.solve_family(next(iter(plan.families)))["optimal_welfare"]

    flat = {"demand.changes": [{"time": 470, "zipf": 0}]}
    before, after = optimum(scenario, horizon=470), optimum(scenario, warmup=470, **{"demand.zipf": 0})
    assert optimum(scenario, **flat) == pytest.approx((before + after) / 2) and before != pytest.approx(after)

    delay["sweep"] = {"utility.tau": [1, 3]}
    even = 0.2 + 0.8 * (1 - np.exp(-0.2 * np.array([1, 3])))  # two copies of each item
    changed = optimum(delay, **{"demand.changes": [{"time": 100, "zipf": 0}]})
    np.testing.assert_allclose(changed, optimum(delay) / 3 + 2 * even / 3)


def test_my_own_placement_follows_the_traces_order_of_nodes_also_by_class(scenario, meetings):
    teams = np.array(["red", "blue", "red", "blue"])
    scenario["network"] |= {"trace": meetings.assign(class_a=teams[meetings["a"]], class_b=teams[meetings["b"]])}
    scenario["policies"] = {"fixed": {"holdings": [[0], [0], [1], [2]]}}
    results = jc.run(scenario | {"replicates": 30}, overrides={"network.by_class": True})
    assert_mean(results["welfare"].squeeze(), plain_welfare(meetings, [0, 0, 1, 2]))
