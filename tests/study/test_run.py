import dataclasses
import json
import warnings

import jax
import numpy as np
import pytest
import xarray as xr

import jaxcache as jc
from jaxcache.engine.executors import Executor


def agrees(results, expected, measure=None):
    summary = jc.summarize(results, measure)
    return bool((abs(summary["mean"] - expected) <= 4 * summary["stderr"]).all())


def test_a_store_opens_with_xarray_alone(delay, tmp_path):
    delay["sweep"] = {"utility.tau": [1, 3]}
    results = jc.run(delay, tmp_path / "out.zarr", overrides={"replicates": 40})
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(tmp_path / "out.zarr").load()
    np.testing.assert_array_equal(stored["welfare"], results["welfare"])
    assert stored["welfare"].dims == ("tau", "policy", "replicate")
    assert stored["done"].dtype == bool and stored["done"].all() and stored["requests"].dtype == np.int64
    assert all(variable.attrs["long_name"] for variable in stored.variables.values())
    assert json.loads(stored.attrs["scenario"])["seed"] == 3
    assert stored.attrs["versions"]["jax"] == jax.__version__
    assert agrees(results.sel(policy="optimal"), results["optimal_welfare"])
    assert agrees(results.sel(policy="uniform"), 1 - 0.8 * np.exp(-0.2 * results["tau"]))
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]
    assert not jax.config.jax_enable_x64


def test_a_cell_depends_on_its_seed_and_replicate_alone(delay):
    alone = jc.run(delay, overrides={"policies": {"optimal": {}}, "replicates": 3})
    delay["sweep"] = {"seed": [4, 3], "utility.tau": [1, 2, 3]}
    before = Executor.compilations
    for chunk_size in (1, 4, 13, 1000):
        swept = jc.run(delay, chunk_size=chunk_size)
        cells = swept["welfare"].sel(seed=3, tau=3, policy=["optimal"], replicate=[0, 1, 2])
        np.testing.assert_array_equal(cells, alone["welfare"])
    assert Executor.compilations == before
    assert len(np.unique(swept["contacts"].sel(seed=3, replicate=0))) == 1
    assert len(np.unique(swept["welfare"].sel(tau=3, policy="optimal"))) == 12


def test_points_share_the_events_that_their_rates_leave_alone(delay):
    results = jc.run(delay | {"sweep": {"demand.rate": [0.2, 0.4], "network.contact_rate": [0.1, 0.2]}})
    assert (results["contacts"].std("rate") == 0).all() and (results["requests"].std("contact_rate") == 0).all()
    assert (results["contacts"].std("contact_rate") > 0).all()


@pytest.mark.parametrize("chunk_size", [2, 12, 18])
def test_a_policy_that_a_key_does_not_affect_is_simulated_once(cost, networks, chunk_size):
    results = jc.run(cost | {"sweep": {"pricing.rebate": [0.1, 0.6, 0.8, 1.0]}}, chunk_size=chunk_size)
    assert sum(networks) == 6 * (1 + 4)
    lru = results.sel(policy="lru")
    xr.testing.assert_allclose(lru["cost"], 1 - lru["local_hit_rate"] - (1 - lru["rebate"]) * lru["remote_hit_rate"])


def test_shapes_and_kinds_can_be_swept_as_a_list_of_points(delay):
    points = [{"network.nodes": 10, "demand.items": 10}, {"network.nodes": 6, "demand.items": 4}]
    delay |= {"record": ["copies", "welfare"], "record_times": 4, "policies": {"uniform": {}}, "replicates": 30}
    delay["utility"]["nu"] = 0.5
    results = jc.run(delay | {"sweep": {"points": points, "utility.kind": ["exponential"]}})
    assert results["copies"].dims == ("point", "kind", "policy", "replicate", "time", "item")
    assert results["welfare"]["nodes"].values.tolist() == [10, 6]
    assert results["time"].values.tolist() == [50, 100, 150, 200]
    np.testing.assert_array_equal(results["copies"][:, 0, 0, 0, -1], [[2] * 10, [3] * 4 + [np.nan] * 6])
    assert agrees(results, xr.DataArray([0.2 + 0.8 * 0.2 / 0.7, 0.5 + 0.5 * 0.3 / 0.8], dims="point"))


def test_a_precision_sets_the_number_of_replicates(delay, tmp_path):
    delay |= {"precision": 0.01, "max_replicates": 12}
    with pytest.warns(jc.JaxcacheWarning, match="raise max_replicates"):
        assert jc.run(delay, tmp_path / "out.zarr").sizes["replicate"] == 12
    results = jc.run(delay, tmp_path / "out.zarr", overrides={"max_replicates": 1000})
    count = results.sizes["replicate"]
    widths = [
        jc.summarize(results.isel(replicate=slice(n))).pipe(lambda s: s["high"] - s["mean"]).max()
        for n in (count // 2, count)
    ]
    assert widths[1] <= 0.01 < widths[0]
    xr.testing.assert_equal(results, jc.run(delay, overrides={"max_replicates": 1000}))


@dataclasses.dataclass
class Keep(jc.DelayPolicy):
    chance: float = 0.5

    def on_served(self, sim, request):
        sim.when(sim.uniform() < self.chance)(lambda: sim.store(request.node, request.item))


def test_a_policy_object_is_checked_and_swept_like_a_built_in_one(delay):
    delay["policies"]["mine"] = Keep()
    results = jc.run(delay | {"sweep": {"policies.mine.chance": [0, 1]}})["welfare"]
    np.testing.assert_array_equal(results.sel(chance=0, policy="mine"), results.sel(chance=0, policy="uniform"))
    assert (results.sel(chance=1, policy="mine") != results.sel(chance=1, policy="uniform")).any()
    with pytest.raises(jc.InputError, match="did you mean 'chance'"):
        jc.run(delay, overrides={"policies.mine.chanse": 1})


def test_selfish_nodes_and_changes_of_popularity_reach_the_results(cost):
    cost["policies"]["split"] = {"selfish": 2}
    cost["demand"]["changes"] = [{"time": 125, "zipf": 0}]
    results = jc.run(cost | {"record": ["cost"], "record_times": 4})
    split, lru = results.sel(policy="split"), results.sel(policy="lru")
    earned = 2 * split["selfish_rebate"] + 6 * split["cooperative_rebate"]
    np.testing.assert_allclose(earned, 8 * 0.5 * split["remote_hit_rate"])
    assert lru["selfish_rebate"].isnull().all()
    before = jc.solve(cost)["optimal_cost"]
    assert results["optimal_cost"] == pytest.approx(0.25 * before + 0.75 * (1 - 0.05 - 0.5 * 0.35))
    assert (results["cost_series"].sel(time=200) > results["cost_series"].sel(time=100)).all()


def test_a_replayed_log_from_a_table(cost):
    pd = pytest.importorskip("pandas")
    log = pd.DataFrame({"time": range(6), "client": list("aabbab"), "item": list("xxxyyx")})
    cost |= {"network": {"cache": 1}, "demand": {"trace": log}, "horizon": None, "warmup": 0, "policies": {"lru": {}}}
    results = jc.run(cost).isel(replicate=0, policy=0)
    assert [results[name].item() for name in ("requests", "local_hit_rate", "remote_hit_rate")] == [6, 1 / 6, 2 / 6]
    assert list(results.attrs["trace_digests"]) == ["demand.trace"]


def test_an_estimate_counts_without_simulating(cost):
    before = Executor.compilations
    size = jc.estimate(cost | {"sweep": {"pricing.rebate": [0.1, 1.0]}})
    assert (size.cells, size.networks, size.events) == (24, 18, pytest.approx(18 * 8 * 200))
    assert Executor.compilations == before


@pytest.mark.parametrize(
    ("name", "replicates"), [("impatience", 2), ("hospital", 4), ("two-communities", 2), ("split-cache", 2)]
)
def test_the_shared_scenarios_run(shared, name, replicates):
    results = jc.run(shared / "scenarios" / f"{name}.toml", overrides={"replicates": replicates})
    assert results["done"].all() and np.isfinite(jc.summarize(results)["mean"]).all()
    if name == "impatience":
        assert results["optimal_welfare"].sel(tau=10) == pytest.approx(0.9573634, abs=1e-6)
