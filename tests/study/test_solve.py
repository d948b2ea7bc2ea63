import numpy as np
import pytest

import jaxcache as jc


def test_sensitivities_match_differences_of_the_sweep(delay):
    delay["network"] = {
        "nodes": [6, 4],
        "cache": [2, 3],
        "contact_rate": [[0.1, 0.02], [0.02, 0.2]],
        "infrastructure_rate": 0.1,
    }
    delay["demand"] = {"items": 6, "zipf": [1.0, 0.3], "rate": [0.2, 0.4]}
    delay["solve"] = {"allocation_sensitivity": True}
    step, base = (
        1e-4,
        {"utility.tau": 3, "demand.zipf[1]": 0.3, "demand.rate[0]": 0.2, "network.infrastructure_rate": 0.1},
    )
    points = [{}, *({key: value + sign * step} for key, value in base.items() for sign in (1, -1))]
    points += [{"network.contact_rate": [[0.1, 0.02 + s], [0.02 + s, 0.2]]} for s in (step, -step)]
    results = jc.solve(delay | {"sweep": points})
    assert results["converged"].all() and not results["sensitivity"].isnull().any()
    for k, key in enumerate([*base, "network.contact_rate[0][1]"]):
        here, up, down = (results.isel(point=place).sel(parameter=key) for place in (0, 2 * k + 1, 2 * k + 2))
        for slope, value, tolerance in (
            ("sensitivity", "relaxed_welfare", 1e-5),
            ("allocation_sensitivity", "allocation", 1e-3),
        ):
            np.testing.assert_allclose(here[slope], (up[value] - down[value]) / (2 * step), atol=tolerance)
    tau = results.isel(point=0).sel(parameter="utility.tau")
    assert tau["elasticity"] == pytest.approx(3 * tau["sensitivity"] / tau["relaxed_welfare"])


def test_reference_optima(delay, tmp_path):
    delay |= {"network": {"nodes": 50, "cache": 5, "contact_rate": 0.05}, "demand": {"items": 50, "zipf": 1}}
    jc.solve(delay | {"sweep": {"utility.tau": [1, 10]}}, tmp_path / "out.zarr")
    results = jc.load(tmp_path / "out.zarr")
    np.testing.assert_allclose(results["optimal_welfare"], [0.5957865, 0.9573634], atol=1e-6)
    assert results["relaxed_welfare"].sel(tau=10) == pytest.approx(0.95789216, abs=1e-7)
    assert results["sensitivity"].sel(tau=10, parameter="utility.tau") == pytest.approx(0.010521, abs=1e-6)
    assert results["allocation"].dims == ("tau", "node_class", "item")


def test_a_solve_that_stops_short_is_not_an_optimum(delay):
    with pytest.warns(jc.JaxcacheWarning, match="did not converge"):
        results = jc.solve(delay, overrides={"solve.max_steps": 1, "utility": jc.Exponential(0.3)})
    assert not results["converged"] and np.isnan(results["relaxed_welfare"]) and results["allocation"].isnull().all()


def test_a_users_utility_is_swept_and_differentiated(delay):
    own = jc.solve(delay | {"utility": jc.Custom(lambda t, k: 2.0 ** (-k * t), k=1), "sweep": {"utility.k": [1, 2]}})
    known = jc.solve(delay | {"utility": jc.Exponential(1), "sweep": {"utility.nu": np.log(2) * np.array([1, 2])}})
    np.testing.assert_allclose(own["relaxed_welfare"], known["relaxed_welfare"], rtol=1e-7)
    np.testing.assert_allclose(
        own["elasticity"].sel(parameter="utility.k"), known["elasticity"].sel(parameter="utility.nu"), rtol=1e-5
    )


def test_the_cost_and_its_slope_in_the_rebate(cost):
    cost |= {"network": {"nodes": 40, "cache": 50}, "demand": {"items": 5000, "zipf": 0.8}}
    results = jc.solve(cost | {"sweep": {"pricing.rebate": [0.7999, 0.8, 0.8001]}})
    here = results.sel(rebate=0.8)
    assert (here["split_slots"], here["split_cost"]) == (34, pytest.approx(0.67306838, abs=1e-8))
    difference = (results["relaxed_cost"][2] - results["relaxed_cost"][0]) / 2e-4
    assert here["sensitivity"].sel(parameter="pricing.rebate") == pytest.approx(float(difference), abs=1e-5)


def test_fluid_models_climb_to_the_optimum(delay):
    delay["network"]["infrastructure_rate"] = 0.1
    delay |= {"horizon": 2000, "policies": {"psephos": {"vote_gain": 0.1}, "qcr": {}, "uniform": {}}}
    results = jc.fluid(delay, overrides={"fluid.lyapunov": True})
    path, best = results["fluid_welfare"], float(results["relaxed_welfare"])
    assert path["policy"].values.tolist() == ["psephos", "qcr"]
    np.testing.assert_allclose(path.sel(time=0), 1 - 0.8 * np.exp(-0.9))
    assert path.sel(policy="psephos", time=2000) == pytest.approx(best, rel=1e-3)
    assert path.sel(policy="qcr", time=0) < path.sel(policy="qcr", time=2000) < best
    assert results["lyapunov"].sel(policy="psephos").notnull().all()
    with pytest.raises(jc.InputError, match="only qcr and psephos"):
        jc.fluid(delay, overrides={"policies": {"uniform": {}}})


def test_a_key_by_class_keeps_its_label_where_each_node_is_a_class(delay):
    delay["network"] = {"nodes": [2, 2], "cache": [1, 2], "contact_rate": 0.05}
    delay |= {"demand": {"items": 4, "zipf": 1.0, "shuffle": 1}, "utility": {"kind": "step", "tau": [1, 10]}}
    results = jc.solve(delay | {"sweep": {"utility.tau[1]": [9.999, 10, 10.001]}})
    labels = [label for label in results["parameter"].values if label.startswith("utility")]
    below, _, above = results["relaxed_welfare"].values
    assert labels == ["utility.tau[0]", "utility.tau[1]"]
    assert results["sensitivity"].sel(parameter=labels[1])[1] == pytest.approx((above - below) / 0.002, rel=1e-4)


def test_the_fluid_model_of_a_subclass_warns_that_it_lacks_its_rules(delay):
    class Even(jc.QCR):
        def share(self, a, b, item, in_a, in_b):
            return 0.5

    with pytest.warns(jc.JaxcacheWarning, match="fluid model of even is that of its built-in base class"):
        jc.fluid(delay | {"policies": {"even": Even(), "qcr": {}}})
