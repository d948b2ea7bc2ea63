import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcache.errors import InputError
from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.partition import Partition
from jaxcache.model.utility import Custom, Exponential, Power, Step
from jaxcache.model.welfare import welfare
from jaxcache.theory.cost.rates import hit_rates
from jaxcache.theory.cost.split import relaxed_split
from jaxcache.theory.optimum import optimum
from jaxcache.theory.sensitivity import sensitivities

ONE = {"nodes": 50, "cache": 5, "contact": 0.05, "infrastructure": 0.01, "zipf": 1, "tau": 1}
TWO = {
    "nodes": [60, 40],
    "cache": [3, 5],
    "between": 0.004,
    "infrastructure": [0.1, 0.05],
    "rate": 0.25,
    "zipf": 1,
    "nu": 0.5,
}


def one_class(given):
    return Network(
        nodes=given["nodes"],
        cache=given["cache"],
        contact_rate=given["contact"],
        infrastructure_rate=given["infrastructure"],
        demand=zipf(50, given["zipf"]),
        utility=Step(given["tau"]),
    )


def two_classes(given):
    popularity = zipf(20, given["zipf"])
    return Network(
        nodes=given["nodes"],
        cache=given["cache"],
        contact_rate=[[0.02, given["between"]], [given["between"], 0.04]],
        infrastructure_rate=given["infrastructure"],
        demand=[0.5 * popularity, given["rate"] * popularity[::-1]],
        utility=Exponential(given["nu"]),
        permanent=[[7], []],
        blacklist=[[], [19]],
    )


def partition(given):
    return Partition(
        nodes=given["nodes"], cache=given["cache"], demand=zipf(500, given["zipf"]), rebate=given["rebate"]
    )


def assert_central_differences(build, parameters, of, measure, step=1e-5, atol=1e-9):
    found = sensitivities(build, parameters, of)
    np.testing.assert_allclose(found.value, measure(build(parameters)))
    for name, value in parameters.items():
        value = np.asarray(value, float)
        for index in np.ndindex(value.shape):
            nudge = np.zeros(value.shape)
            nudge[index] = step * value[index]
            above, below = (measure(build(parameters | {name: value + sign * nudge})) for sign in (1, -1))
            change = (above - below) / (2 * step)
            close = {"rtol": 1e-4, "atol": atol, "err_msg": name}
            np.testing.assert_allclose(found.derivatives[name][..., *index] * value[index], change, **close)
            elasticity = found.elasticities[name][..., *index]
            np.testing.assert_allclose(elasticity * found.value, change * (found.value != 0), **close)
            assert np.abs(elasticity).max() < 1e6
    return found


CASES = {
    "some items at 0 and 1": (one_class, ONE),
    "all items inside": (one_class, ONE | {"tau": 10}),
    "all items at 0 or 1": (one_class, ONE | {"tau": 0.01}),
    "room for every item": (one_class, ONE | {"cache": 60}),
    "two classes": (two_classes, TWO),
    "two classes, one at a corner": (two_classes, TWO | {"nu": 8}),
}


@pytest.mark.parametrize("case", CASES)
def test_of_the_optimal_welfare(case):
    assert_central_differences(*CASES[case], "optimum", lambda network: optimum(network).welfare)


@pytest.mark.parametrize("case", CASES)
def test_of_the_optimal_allocation(case):
    def allocation(network):
        return optimum(network, tolerance=1e-13).allocation

    shares = assert_central_differences(*CASES[case], "allocation", allocation, atol=1e-6).value
    pinned = (shares == 0) | (shares == 1)
    assert pinned.any() == (case != "all items inside")


def test_of_a_fixed_allocation():
    network = two_classes(TWO)
    shares = np.where(network.permanent, 1, np.linspace(0, 0.2, 40).reshape(2, 20) * ~network.blacklist)
    assert_central_differences(two_classes, TWO, shares, lambda network: welfare(network, shares))


def test_of_dedicated_servers(dedicated):
    def build(given):
        return dedicated(Power(given["alpha"]))

    assert_central_differences(build, {"alpha": 1.3}, "optimum", lambda network: optimum(network).welfare)


def test_of_a_utility_with_a_kink(impatience):
    def fading(delay, scale):
        return jnp.maximum(1 - delay / scale, 0)

    found = sensitivities(lambda given: impatience(Custom(fading, **given)), {"scale": 8}, 0.1)
    exposure = 0.25 * 8  # H = 1 - (1 - exp(-exposure)) / exposure
    exact = 0.9 * 0.25 * (1 - np.exp(-exposure) * (1 + exposure)) / exposure**2
    assert found.derivatives["scale"] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("changes", [{}, {"nodes": 40}, {"rebate": 0.01, "zipf": 0.1}, {"rebate": 0.999}])
def test_of_the_relaxed_split(changes):
    """The optimum is inside, where the partition just holds every item, at a share of 0, and at a share of 1."""
    given = {"nodes": 10.2, "cache": 30.3, "zipf": 0.8, "rebate": 0.5} | changes
    assert_central_differences(partition, given, "optimum", lambda model: relaxed_split(model).cost, 1e-6)
    assert_central_differences(partition, given, "allocation", lambda model: relaxed_split(model).share, 1e-4, 1e-4)


def test_of_fixed_copies():
    given, copies = {"nodes": 10, "cache": 30, "zipf": 0.8, "rebate": 0.5}, 2 * (np.arange(500) < 100)
    assert_central_differences(partition, given, copies, lambda model: hit_rates(model, copies).cost)


def test_none_is_nan_where_nothing_matters_or_the_welfare_is_infinite(impatience):
    def few_wanted(given):
        return one_class(given).replace(demand=1.0 * (np.arange(50) < 2)[None])

    cases = [(few_wanted, ONE, of) for of in ("optimum", "allocation")]
    cases.append((lambda given: impatience(Power(given["alpha"])), {"alpha": 0}, np.arange(50) < 5))
    for case in cases:
        found = sensitivities(*case)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((found.derivatives, found.elasticities)))


def test_a_new_closure_compiles_nothing(caplog):
    sensitivities(one_class, ONE)
    with jax.log_compiles():
        sensitivities(lambda given: one_class(given), ONE | {"tau": 7, "nodes": 30})
        assert "Compiling" not in caplog.text
        jax.jit(lambda number: number + 1)(1)
        assert "Compiling" in caplog.text


def test_bad_input():
    with pytest.raises(InputError, match="did you mean 'optimum'"):
        sensitivities(one_class, ONE, "optimal")
    with pytest.raises(InputError, match="must return a Network"):
        sensitivities(lambda given: 1, ONE)
