"""Points that are prepared as arrays give, to the bit, what each gives alone."""

import dataclasses
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

import jaxcache as jc
from jaxcache.scenario.families import Families
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.simulating import RunPlan

TAU = {"from": 1, "to": 30, "log": True}


def assert_as_alone(verb, scenario, count=3, exact=True, **options):
    """Some points of the swept scenario, each against a scenario that sets just that point's keys."""
    swept, sweep = verb(scenario, **options), Scenario(scenario).sweep
    plain = {name: table for name, table in scenario.items() if name not in ("sweep", "sample")}
    for point in np.random.default_rng(0).choice(np.arange(1, sweep.size), count, replace=False):
        alone = verb(plain, overrides={".".join(path): value for path, value in sweep.settings(point).items()})
        place = dict(zip(swept["solved"].dims, sweep.entries(point), strict=True))
        for name, values in alone.data_vars.items():
            np.testing.assert_allclose(swept[name].isel(place), values, rtol=0 if exact else 1e-12, err_msg=name)
    return swept


def test_every_continuous_key_of_a_study_of_delay(delay):
    delay["policies"] |= {"qcr": {}, "sqrt": {}}
    ranges = {"utility.tau": TAU, "demand.zipf": {"from": 0.2, "to": 2}, "policies.qcr.gain": {"from": 0.1, "to": 1}}
    ranges |= {"network.contact_rate": {"from": 0.05, "to": 0.2}, "demand.rate": {"from": 0.1, "to": 0.3}}
    ranges |= {"horizon": {"from": 150, "to": 200}, "warmup": {"from": 0, "to": 50}, "cooldown": {"from": 1, "to": 9}}
    assert_as_alone(jc.run, delay | {"replicates": 2, "sample": {"points": 80, **ranges}})


def test_classes_slots_and_a_rate_that_is_sometimes_zero(delay):
    delay["network"] = {"nodes": [6, 4], "cache": [2, 0], "contact_rate": 0.1, "infrastructure_rate": [0.1, 0.2]}
    delay["utility"]["tau"] = [3, 5]
    sweep = {"network.infrastructure_rate[1]": [0, 0.1, 0.2], "utility.tau[0]": [2, 4], "slot": [0.5, 1]}
    assert_as_alone(jc.run, delay | {"slot": 1, "policies": {"optimal": {}}, "sweep": sweep}, count=5)


def test_every_continuous_key_of_a_study_of_cost(cost):
    ranges = {"pricing.rebate": {"from": 0, "to": 1}, "demand.zipf": {"from": 0.2, "to": 2}}
    ranges |= {"network.search_loss": {"from": 0, "to": 0.5}, "horizon": {"from": 150, "to": 200}}
    assert_as_alone(jc.run, cost | {"replicates": 2, "sample": {"points": 20, **ranges}})
    assert_as_alone(jc.solve, cost | {"sample": {"points": 20, **ranges}}, exact=False)


def test_a_solve_with_its_sensitivities(delay):
    sweep = {"utility.tau": TAU | {"steps": 9}, "demand.zipf": [0, 0.5, 1], "network.contact_rate": [0.05, 0.1, 0.3]}
    whole = assert_as_alone(jc.solve, delay | {"sweep": sweep})
    xr.testing.assert_equal(whole, jc.solve(delay | {"sweep": sweep}, chunk_size=7))


@pytest.mark.parametrize("executor", ["loop", "vmap"])
def test_a_placement_is_simulated_once_for_all_utilities(delay, networks, executor):
    delay |= {"horizon": 60, "policies": {"uniform": {}, "dominant": {}}}
    delay["sweep"] = {"utility.tau": [1, 2, 4], "network.contact_rate": [0.1, 0.2]}
    swept = jc.run(delay, executor=executor)
    assert sum(networks) == jc.estimate(delay).networks == 2 * 2 * 6
    alone = jc.run(delay, overrides={"utility.tau": 2})
    (xr.testing.assert_equal if executor == "loop" else xr.testing.assert_allclose)(swept.sel(tau=2, drop=True), alone)


def test_each_utility_keeps_its_own_cooldown_on_a_trace(delay, networks):
    rng = np.random.default_rng(0)
    first, start = rng.integers(4, size=60), np.sort(rng.uniform(0, 200, 60))
    trace = pd.DataFrame({"a": first, "b": (first + rng.integers(1, 4, 60)) % 4, "start": start, "end": start})
    delay |= {"network": {"trace": trace, "cache": 1}, "demand": {"items": 3, "zipf": 1}, "horizon": None}
    delay |= {"policies": {"uniform": {}}, "sweep": {"utility.tau": [5, 40, 20]}}
    swept = assert_as_alone(jc.run, delay, count=2)
    assert networks[0] == 6 and (swept["requests"].sel(tau=5) > swept["requests"].sel(tau=40)).all()


def test_a_policy_is_simulated_once_for_all_keys_of_another(delay, networks):
    jc.run(delay | {"sweep": {"policies.optimal.min_copies": [0, 1, 2]}, "utility": {"kind": "step", "tau": 0.1}})
    assert sum(networks) == 6 * (1 + 3)


CALLS = []


@dataclasses.dataclass
class Counted(jc.DelayPolicy):
    """Its plain Python reads the contact rate and nothing else."""

    limit: float = 1.0

    def prepare(self, network):
        CALLS.append(float(network.contact_rate[0, 0]))
        if 0.14 < CALLS[-1] < self.limit < 0.16:
            raise jc.InputError("too fast")
        self.rate = CALLS[-1]
        return self


def test_a_users_prepare_runs_once_for_each_value_that_it_reads(delay):
    sweep = {"utility.tau": TAU | {"steps": 50}, "network.contact_rate": [0.1, 0.2, 0.3], "demand.zipf": [1, 2]}
    plan = RunPlan(Scenario(delay | {"policies": {"own": Counted()}, "sweep": sweep}))
    CALLS.clear()
    ((_, _, ready),) = plan.prepared(np.arange(300), "own")
    assert CALLS == [0.1, 0.2, 0.3]
    rates = [ready.setups[row].setup.policy.state["rate"] for row in ready.rows]
    assert rates == [0.1, 0.1, 0.2, 0.2, 0.3, 0.3] * 50


def test_what_a_users_prepare_refuses_is_named_with_its_point(delay, tmp_path):
    sweep = {"network.contact_rate": [0.1, 0.12, 0.13, 0.15, 0.17, 0.2, 0.3]}
    with pytest.raises(jc.InputError, match=r"at network.contact_rate = 0.15: policies.own: too fast"):
        jc.run(delay | {"policies": {"own": Counted(0.155)}, "sweep": sweep}, tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"utility.tau": [*range(1, 400), 0, 500]}, "utility.tau = 0"),
        ({"utility.alpha": [-1, -0.5, 0, 1, 0.5, 0.7], "utility.kind": ["power"]}, "utility.alpha = 1"),
        ({"horizon": list(range(300, 99, -1)), "warmup": list(range(101))}, "horizon = 100, warmup = 100"),
        (
            {"slot": [0.1, 1, 2, 3, 4], "network.contact_rate": [0.1, 0.2, 0.25]},
            "slot = 4, network.contact_rate = 0.25",
        ),
        ({"policies.optimal.min_copies": [0, 1.0, 1.5, 2.0, 1.25]}, "min_copies = 1.5"),
        ({"policies.optimal.min_copies": [0, 1, 3, 2]}, "min_copies = 3"),
    ],
)
def test_one_bad_point_among_many_is_named_before_any_work(delay, tmp_path, sweep, message):
    with pytest.raises(jc.InputError, match=f"^at .*{re.escape(message)}[,:]"):
        jc.run(delay | {"sweep": sweep}, tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


def test_points_that_are_good_although_a_corner_of_their_box_is_not(delay):
    points = [{"horizon": 10 * k, "warmup": 9 * k} for k in range(1, 30)]
    assert RunPlan(Scenario(delay | {"sweep": points})).total() == 29 * 2 * 6


def test_a_million_points_are_checked_by_a_few(delay, monkeypatch):
    examined, examine = [], RunPlan.examine
    monkeypatch.setattr(RunPlan, "examine", lambda plan, builder: examined.append(1) or examine(plan, builder))
    sweep = {
        key: {"from": 0.1, "to": 2, "steps": 100} for key in ("utility.tau", "demand.zipf", "network.contact_rate")
    }
    assert RunPlan(Scenario(delay | {"sweep": sweep})).total() == 12 * 10**6 and len(examined) < 20


def sampled(delay, points, **overrides):
    sample = {"points": points, "utility.tau": TAU, "demand": {"zipf": {"from": 0, "to": 2}}}
    return Scenario(delay | {"sample": sample}, overrides).sweep


def test_a_sample_fills_its_ranges_evenly_in_saltellis_blocks(delay):
    columns = {name: labels for name, (_, labels, _) in sampled(delay, 1024).coordinates.items()}
    unit = np.column_stack([np.log(columns["tau"]) / np.log(30), columns["zipf"] / 2])
    a, b, first_from_b, second_from_b = (unit[k::4] for k in range(4))
    assert np.all(np.arange(256) == np.sort((256 * a).astype(int), axis=0).T)
    assert qmc.discrepancy(np.hstack([a, b])) < qmc.discrepancy(np.random.default_rng(0).random((256, 4))) / 5
    assert np.array_equal(first_from_b.T, [b[:, 0], a[:, 1]]) and np.array_equal(second_from_b.T, [a[:, 0], b[:, 1]])
    assert np.array_equal(sampled(delay, 77).coordinates["tau"][1], columns["tau"][:77])
    assert not np.any(sampled(delay, 77, seed=4).coordinates["tau"][1] == columns["tau"][:77])
    assert sampled(delay, 8, **{"utility.tau": 2, "sample.points": 5}).shape == (5,)
    assert sampled(delay, 8, **{"utility.tau": 2}).sampled == ["zipf"]


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ({"utility.tau": TAU}, "sample.points is missing"),
        ({"points": 8}, "no key to draw"),
        ({"points": 8, "utility.tau": [1, 2]}, "give a range like"),
        ({"points": 8, "utility.tau": TAU | {"steps": 3}}, "give a range like"),
        ({"points": 8, "utility.tau": {"from": 0, "to": 1, "log": True}}, "positive ones with log"),
        ({"points": 8, "network.cache": {"from": 1, "to": 3}}, "whole number"),
        ({"points": 64, "utility.tau": {"from": -1, "to": 9}}, "utility.tau is -"),
        ({"points": 10**9, "utility.tau": TAU}, "past the limit"),
    ],
)
def test_a_bad_sample_is_refused(delay, sample, message):
    with pytest.raises(jc.InputError, match=message):
        jc.run(delay | {"sample": sample})


def test_an_estimate_counts_the_time_to_prepare(delay, monkeypatch):
    from jaxcache.study import estimate

    clock = iter(range(10**6))
    monkeypatch.setattr(
        estimate.time, "perf_counter", lambda: 0.1 * next(clock)
    )  # each block takes a tenth of a second
    size = jc.estimate(delay | {"horizon": 51, "sweep": {"utility.tau": TAU | {"steps": 25_600}}})
    assert size.seconds > 100 * 0.1 + 3 and size.cells == 25_600 * 12


def test_a_users_utility_is_surveyed_and_checked_at_each_value_of_its_parameters(delay):
    def staircase(delay, steps):
        return 1 - jnp.minimum(jnp.floor(delay), steps) / steps

    def models(values):
        plan = RunPlan(Scenario(delay | {"utility": jc.Custom(staircase, steps=2), "sweep": {"utility.steps": values}}))
        (family,) = plan.families
        return family.studies().apply(lambda study: study.network)

    for steps, network in zip([2, 150], models([2, 150]), strict=True):
        mean = 1 - np.exp(-0.2 * np.arange(1, steps + 1)).sum() / steps
        assert jc.welfare(network, 0.2) == pytest.approx(0.2 + 0.8 * mean, rel=1e-7)
    rising = jc.Custom(lambda delay, k: -delay * (abs(k - 4) - 0.5), k=1)
    with pytest.raises(jc.InputError, match=r"at utility.k = 4: .*never rises"):
        jc.run(delay | {"utility": rising, "sweep": {"utility.k": [1, 2, 3, 4, 5, 6]}})


@pytest.mark.parametrize(("items", "points"), [(50, 200), (500, 20), (5000, 20)])
def test_a_swept_popularity_has_the_bits_of_a_lone_one(cost, items, points):
    exponents = np.linspace(0.1, 2, points)
    (family,) = Families(Scenario(cost | {"sweep": {"demand.zipf": exponents}}, {"demand.items": items}))
    np.testing.assert_array_equal(family.models().tree.demand[:, 0], [jc.zipf(items, value) for value in exponents])
