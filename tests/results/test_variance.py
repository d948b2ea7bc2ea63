import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxcache as jc
from jaxcache.results.variance import variance_shares
from jaxcache.scenario import sample

pytestmark = pytest.mark.filterwarnings("error::jaxcache.JaxcacheWarning")
# Of Ishigami's function, in closed form: the variances that the keys explain alone, and that of x and z together.
X, Y, XZ = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
KNOWN = {"first_order": np.array([X, Y, 0]) / (X + Y + XZ), "total": np.array([X + XZ, Y, XZ]) / (X + Y + XZ)}


def ishigami(points, seed=0, keys="xyz"):
    """As the results of a solve."""
    drawn = sample.draw({("points",): points} | {(key,): {"from": -np.pi, "to": np.pi} for key in keys}, seed)
    x, y, z = (drawn.get((key,), 0) for key in "xyz")
    values = 100 + np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)
    labels = {"point": np.arange(points)} | {key: ("point", drawn[key,]) for key in keys}
    variables = {"optimal_welfare": ("point", values), "solved": ("point", np.ones(points, bool))}
    return xr.Dataset(variables, labels, {"sampled": " ".join(keys)})


def noisy(results, noise):
    """As the results of a run, with noise by point and replicate."""
    welfare = (results["optimal_welfare"] + xr.DataArray(noise, dims=("point", "replicate"))).expand_dims(policy=["a"])
    welfare = welfare.transpose("point", ...)
    return results.assign(welfare=welfare, done=welfare.notnull(), optimal_welfare=0 * results["x"] + 200)


def covered(shares, known=KNOWN):
    return np.array([(shares[f"{o}_low"] <= known[o]) & (known[o] <= shares[f"{o}_high"]) for o in known])


def test_on_a_power_of_two_of_blocks_the_shares_and_intervals_are_scipys():
    results = ishigami(5 * 1024)
    values = results["optimal_welfare"].values.reshape(-1, 5).T[:, None]
    theirs = stats.sobol_indices(func={"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}, n=1024)
    ours = variance_shares(results)
    np.testing.assert_allclose([ours["first_order"], ours["total"]], [theirs.first_order, theirs.total_order])
    resampled = np.random.default_rng(1).integers(1024, size=(400, 1024))
    f_a, f_b, *f_ab = values[:, 0, resampled]
    spread = stats.sobol_indices(func={"f_A": f_a, "f_B": f_b, "f_AB": np.array(f_ab)}, n=1024)
    for order, estimates in ("first_order", spread.first_order), ("total", spread.total_order):
        np.testing.assert_allclose(ours[f"{order}_high"] - ours[f"{order}_low"], 3.92 * estimates.std(0), rtol=0.2)
    assert ours.identical(variance_shares(results))


def test_every_whole_block_counts():
    results = ishigami(5 * 1000 + 3)
    a, b, *mixed = results["optimal_welfare"].values[:5000].reshape(-1, 5).T
    shares = variance_shares(results)
    np.testing.assert_allclose(shares["total"], ((mixed - a) ** 2).mean(1) / 2 / np.var([a, b]))
    np.testing.assert_allclose(shares["first_order"], ((b - np.mean([a, b])) * (mixed - a)).mean(1) / np.var([a, b]))
    assert shares["blocks"] == 1000 and covered(shares).all() and shares["key"].values.tolist() == ["x", "y", "z"]


def test_noise_is_measured_and_taken_out():
    results = ishigami(5 * 2**14)
    noise = 2.2 * np.random.default_rng(0).normal(size=(5 * 2**14, 4))
    shares = variance_shares(noisy(results, noise)).squeeze()
    assert shares["noise"] == pytest.approx(1.21 / (1.21 + X + Y + XZ), rel=0.03) and covered(shares).all()
    with pytest.warns(jc.JaxcacheWarning, match="one replicate"):
        assert not covered(variance_shares(noisy(results, noise.mean(1, keepdims=True))).squeeze()).all()
    with pytest.warns(jc.JaxcacheWarning, match="raise replicates"):
        variance_shares(noisy(results, 3 * noise).isel(point=slice(1000)))


def test_intervals_cover_noise_that_all_points_share():
    """With common random numbers a replicate errs smoothly in the keys, which no resampling of points reveals."""
    results, rng, repeats = ishigami(5 * 2048), np.random.default_rng(0), 40
    wave = np.sin(results["x"].values)[:, None]
    runs = xr.concat([noisy(results, 1.5 * wave * rng.normal(size=8)) for _ in range(repeats)], "policy", "minimal")
    coverage = covered(variance_shares(runs).transpose("policy", "key"))[1, :, 1].mean()
    assert coverage > 0.95 - 4 * np.sqrt(0.95 * 0.05 / repeats)


def test_the_loss_has_the_shares_of_the_welfare_where_the_optimum_is_constant():
    results = noisy(ishigami(1000), np.zeros((1000, 2))).assign_attrs(optimum_note="It is a guess.")
    lost = variance_shares(results, "loss")
    xr.testing.assert_allclose(lost, variance_shares(results))
    assert lost.attrs["optimum_note"] == "It is a guess."
    with pytest.warns(jc.JaxcacheWarning, match="does not vary"):
        assert variance_shares(results, "optimal_welfare")["total"].isnull().all()
    results["optimal_welfare"][7] = 0
    with pytest.warns(jc.JaxcacheWarning, match="undefined"):
        assert variance_shares(results, "loss")["undefined"].all()


def test_unfinished_points_cost_their_blocks_and_an_infinite_one_all():
    results = ishigami(1000)
    whole = variance_shares(results.isel(point=slice(995)))
    results["solved"][997] = False
    with pytest.warns(jc.JaxcacheWarning, match="unfinished"):
        shares = variance_shares(results)
    assert shares["total"].equals(whole["total"]) and (shares["blocks"], shares["missing"]) == (199, 1)
    results["optimal_welfare"][3] = -np.inf
    with pytest.warns(jc.JaxcacheWarning, match="infinite"):
        shares = variance_shares(results)
    assert shares["undefined"] and shares["total"].isnull().all() and shares["first_order_high"].isnull().all()


def test_selected_and_reordered_points():
    results = ishigami(20_000)
    assert variance_shares(results.sortby("x")).equals(variance_shares(results))
    with pytest.warns(jc.JaxcacheWarning, match="selected"):
        assert covered(variance_shares(results.isel(point=results["y"] > 0))).all()  # the function is even in y
    with pytest.raises(jc.InputError, match="whole blocks of 5"):
        variance_shares(results.isel(point=slice(None, None, 2)))
    with pytest.raises(jc.InputError, match="as they were drawn"):
        variance_shares(results.isel(point=slice(1, None)).drop_vars("point"))


def test_one_key_explains_everything():
    assert variance_shares(ishigami(20, keys="x"))["total"].values.tolist() == [1]


def test_bad_questions():
    with pytest.raises(jc.InputError, match=r"\[sample\]"):
        variance_shares(ishigami(100).drop_attrs())
    with pytest.raises(jc.InputError, match="did you mean"):
        variance_shares(ishigami(100), "optimal_welfar")
    with pytest.raises(jc.InputError, match="has no loss"):
        variance_shares(ishigami(100), "loss")


def test_a_solve_gives_the_shares_of_a_closed_form():
    """Ten nodes with one slot and ten equal items hold one copy of each: welfare is 1 - 0.9 exp(-rate tau)."""
    scenario = {
        "network": {"nodes": 10, "cache": 1},
        "demand": {"items": 10, "zipf": 0.0},
        "utility": {"kind": "step"},
        "sample": {
            "points": 3001,
            "utility.tau": {"from": 1, "to": 10, "log": True},
            "network.contact_rate": {"from": 0.01, "to": 0.05},
            "demand.rate": {"from": 0.1, "to": 1},
        },
    }
    nodes, weights = np.polynomial.legendre.leggauss(20)
    shares_of_range, weights = (nodes + 1) / 2, weights / 2
    welfare = 1 - 0.9 * np.exp(-np.outer(10**shares_of_range, 0.01 + 0.04 * shares_of_range))
    welfare -= weights @ welfare @ weights
    tau, rate = np.array([weights @ (welfare @ weights) ** 2, (weights @ welfare) ** 2 @ weights])
    variance = weights @ welfare**2 @ weights
    known = {"first_order": np.array([tau, rate, 0]), "total": np.array([variance - rate, variance - tau, 0])}
    shares = variance_shares(jc.solve(scenario)).sel(key=["tau", "contact_rate", "rate"])
    for order, parts in known.items():
        assert (shares[f"{order}_low"] - 1e-9 <= parts / variance).all()
        assert (parts / variance <= shares[f"{order}_high"] + 1e-9).all()
        assert (shares[f"{order}_high"] - shares[f"{order}_low"] < 0.3).all()
