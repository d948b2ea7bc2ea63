import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxcache as jc


@pytest.fixture
def results():
    rng = np.random.default_rng(0)
    dimensions = ("tau", "policy", "replicate")
    welfare = -3 + rng.normal(size=9) + 0.01 * rng.normal(size=(2, 2, 9)) + np.array([1, 3])[:, None, None]
    done = np.ones(welfare.shape, bool)
    done[0, 1, 7:] = False
    variables = {"welfare": (dimensions, welfare), "done": (dimensions, done), "optimal_welfare": ("tau", [-2.0, 4.0])}
    return xr.Dataset(variables, {"tau": [1.0, 5.0], "policy": ["a", "b"]})


def test_intervals_are_scipys_and_leave_out_unfinished_cells(results):
    cell = jc.summarize(results, confidence=0.9).sel(tau=1, policy="b")
    values = results["welfare"].values[0, 1, :7]
    assert (cell["low"], cell["high"]) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval(0.9))
    assert [cell["band_low"], cell["band_high"]] == pytest.approx(np.percentile(values, [5, 95]))
    assert (cell["count"], cell["missing"]) == (7, 2)


def test_differences_are_paired(results):
    cell, values = jc.compare(results, "a").sel(tau=1, policy="b"), results["welfare"].values
    assert (cell["low"], cell["high"]) == pytest.approx(
        stats.ttest_rel(values[0, 1, :7], values[0, 0, :7]).confidence_interval()
    )
    slope = jc.slope(results, "tau").sel(tau=3, policy="a")
    assert (4 * slope["low"], 4 * slope["high"]) == pytest.approx(
        stats.ttest_rel(values[1, 0], values[0, 0]).confidence_interval()
    )


def test_loss_is_positive_below_the_optimum_whatever_its_sign(results):
    means = results["welfare"].sel(policy="a").mean("replicate").values
    np.testing.assert_allclose(jc.loss(results)["mean"].sel(policy="a"), [(-2 - means[0]) / 2, (4 - means[1]) / 4])


def test_minus_infinity_is_a_mean_without_an_interval(results):
    results["welfare"][0, 0, 0] = -np.inf
    cell = jc.summarize(results).sel(tau=1, policy="a")
    assert cell["mean"] == -np.inf and np.isnan(cell["low"]) and cell["count"] == 9


def test_the_band_reaches_minus_infinity_and_skips_unfinished_cells(results):
    results["welfare"][0, 1, 0] = -np.inf
    cell = jc.summarize(results).sel(tau=1, policy="b")
    assert cell["band_low"] == -np.inf and not cell["undefined"]
    assert cell["band_high"] == pytest.approx(np.percentile(results["welfare"][0, 1, :7], 95))


def test_loss_is_positive_above_the_least_cost(results):
    costs = results.rename(welfare="cost", optimal_welfare="optimal_cost")
    costs["cost"][:], costs["optimal_cost"][:] = 5.0, [4.0, 2.0]
    assert jc.loss(costs)["mean"].values.tolist() == [[0.25, 0.25], [1.5, 1.5]]


@pytest.mark.parametrize("ask", [lambda results: jc.slope(results, "tau"), lambda results: jc.compare(results, "b")])
def test_a_difference_of_infinities_is_undefined_and_not_missing(results, ask):
    results["welfare"][:, :, 0] = -np.inf
    with pytest.warns(jc.JaxcacheWarning, match="between infinite values is undefined"):
        cell = ask(results).isel(tau=-1).sel(policy="a")
    assert cell["undefined"] and (cell["count"], cell["missing"]) == (9, 0)
    assert np.isnan(cell[["mean", "low", "high", "stderr", "band_low", "band_high"]].to_dataarray()).all()


def test_a_difference_from_one_infinity_is_infinite(results):
    results["welfare"][0, 0, 0] = -np.inf
    assert jc.slope(results, "tau")["mean"].sel(policy="a") == np.inf
    assert jc.compare(results, "b")["mean"].sel(tau=1, policy="a") == -np.inf
    assert jc.loss(results)["mean"].sel(tau=1, policy="a") == np.inf


def test_a_slope_towards_an_infinite_key_and_a_mean_of_both_infinities_are_undefined(results):
    with pytest.warns(jc.JaxcacheWarning, match="undefined"):
        assert jc.slope(results.assign_coords(tau=[1, np.inf]), "tau")["undefined"].all()
    results["welfare"][0, 0, :2] = [np.inf, -np.inf]
    with pytest.warns(jc.JaxcacheWarning, match="1 of 4 means"):
        assert jc.summarize(results)["undefined"].values.tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize("optimum", [0, -np.inf])
def test_a_loss_needs_an_optimum_of_finite_size(results, optimum):
    results["optimal_welfare"][1] = optimum
    with pytest.warns(jc.JaxcacheWarning, match="optimum is 0 or infinite"):
        lost = jc.loss(results)
    assert lost["undefined"].values.tolist() == np.isnan(lost["mean"]).values.tolist() == [[False] * 2, [True] * 2]
    assert not lost["missing"][1].any()


def test_a_loss_is_missing_where_the_optimum_is_unfinished(results):
    lost = jc.loss(results.assign(solved=("tau", [True, False]))).sel(tau=5)
    assert (lost["missing"] == 9).all() and not lost["undefined"].any()


def test_on_a_trace_the_expected_welfare_has_its_own_optimum(results):
    results = results.assign(expected_welfare=0 * results["welfare"] + 1, welfare_bound=9.0)
    with pytest.raises(jc.InputError, match="no optimum"):
        jc.loss(results, "expected_welfare")
    results = results.assign(poisson_optimal_welfare=("tau", [2.0, 4.0])).assign_attrs(optimum_note="No churn.")
    lost = jc.loss(results, "expected_welfare")
    assert lost["mean"].sel(policy="a").values.tolist() == [0.5, 0.75] and "Poisson" in lost.attrs["optimum_note"]
    assert jc.loss(results).attrs["optimum_note"] == "No churn." and "optimum_note" not in jc.summarize(results).attrs


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda results: jc.summarize(results, "welfar"), "did you mean 'welfare'"),
        (lambda results: jc.summarize(results, confidence=95), "like 0.95"),
        (lambda results: jc.loss(results.assign(welfare_by_item=results["welfare"]), "welfare_by_item"), "no optimum"),
        (lambda results: jc.compare(results, "c"), "use one of: a, b"),
        (lambda results: jc.slope(results, "nu"), "no slope in 'nu'"),
    ],
)
def test_bad_questions(results, ask, message):
    with pytest.raises(jc.InputError, match=message):
        ask(results)


@pytest.mark.parametrize("replicates", [5, 30])
def test_intervals_cover_the_known_welfare_95_times_in_100(delay, replicates):
    repeats, known = 1000, 1 - 0.8 * np.exp(-0.6)
    results = jc.run(delay, overrides={"replicates": repeats * replicates, "policies": {"uniform": {}}})
    groups = results[["welfare", "done"]].coarsen(replicate=replicates).construct(replicate=("repeat", "each"))
    summary = jc.summarize(groups.drop_vars("replicate").rename(each="replicate"))
    covered = float(((summary["low"] <= known) & (known <= summary["high"])).mean())
    print(f"coverage with {replicates} replicates: {covered:.3f}")
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / repeats)


def test_a_simulated_slope_holds_the_formulas(delay):
    delay |= {"replicates": 200, "policies": {"uniform": {}}, "sweep": {"network.contact_rate": [0.095, 0.105]}}
    slope = jc.slope(jc.run(delay), "network.contact_rate").squeeze()
    assert abs(slope["mean"] - 0.8 * (np.exp(-6 * 0.095) - np.exp(-6 * 0.105)) / 0.01) < 4 * slope["stderr"]


def test_a_simulated_slope_between_means_of_minus_infinity_is_undefined(delay):
    """The last item gets no copy, and a request for it is worth minus infinity. Some replicates make none."""
    delay |= {"demand": {"popularity": [9] * 9 + [0.2], "rate": 0.2}, "utility": {"kind": "power", "alpha": 0}}
    delay |= {"replicates": 32, "policies": {"proportional": {}}, "sweep": {"network.contact_rate": [0.1, 0.2]}}
    results = jc.run(delay)
    assert np.isfinite(results["welfare"]).any() and (jc.summarize(results)["mean"] == -np.inf).all()
    with pytest.warns(jc.JaxcacheWarning, match="undefined"):
        slope = jc.slope(results, "contact_rate").squeeze()
    assert np.isnan(slope["mean"]) and slope["missing"] == 0


def test_precision_is_not_met_by_skipping_a_point_with_an_empty_replicate(delay):
    delay |= {"replicates": 32, "max_replicates": 64, "precision": 0.001, "policies": {"uniform": {}}}
    with pytest.warns(jc.JaxcacheWarning, match="short of the precision"):
        results = jc.run(delay, overrides={"demand.rate": 0.001})
    assert results.sizes["replicate"] == 64 and jc.summarize(results.isel(replicate=slice(32)))["missing"] > 0
