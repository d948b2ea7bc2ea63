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


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda results: jc.summarize(results, "welfar"), "did you mean 'welfare'"),
        (lambda results: jc.summarize(results, confidence=95), "like 0.95"),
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
