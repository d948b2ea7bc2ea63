import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

from jaxcache.errors import InputError
from jaxcache.model.utility import Custom, Exponential, Log, Mixed, Power, Step, Table

CASES = {
    "step": (Step(3), lambda t: 1.0 * (t <= 3)),
    "exponential": (Exponential(0.2), lambda t: np.exp(-0.2 * t)),
    "power": (Power(-1), lambda t: -(t**2) / 2),
    "inverse power": (Power(1.5), lambda t: 2 / np.sqrt(t)),
    "log": (Log(), lambda t: -np.log(t)),
    "table": (
        Table([0.1, 1, 3, 3, 7], [2, 1.5, 1, 0.5, -1]),
        lambda t: np.interp(t, [0.1, 1, 3 + 1e-11, 3 + 2e-11, 7], [2, 1.5, 1, 0.5, -1]),
    ),
    "custom": (Custom(lambda t, scale: 1 / (1 + t / scale), scale=2), lambda t: 1 / (1 + t / 2)),
    "custom pole": (Custom(lambda t: t**-0.5), lambda t: t**-0.5),
    "custom cost": (Custom(lambda t: -(t**3)), lambda t: -(t**3)),
    "custom jump": (Custom(lambda t: jnp.where(t <= 3, 1 - t / 6, 0)), lambda t: (t <= 3) * (1 - t / 6)),
}


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("rate", [0.01, 0.4, 9.0])
def test_mean_is_the_integral(name, rate):
    utility, plain = CASES[name]
    edges = [0, 0.1, 1, 3, 7, 100, 1000, 10000]
    exact = sum(quad(lambda t: plain(t) * rate * np.exp(-rate * t), a, b)[0] for a, b in itertools.pairwise(edges))
    assert float(jax.jit(type(utility).mean)(utility, rate)) == pytest.approx(exact, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("rate", "slot"), [(0.02, 0.25), (0.4, 0.7), (0.4, 4.0)])
def test_slotted_mean_is_the_geometric_sum(name, rate, slot):
    utility, plain = CASES[name]
    count = np.arange(1, 40000)
    exact = np.sum(plain(count * slot) * np.exp(-rate * slot * (count - 1)) * -np.expm1(-rate * slot))
    assert float(jax.jit(type(utility).slotted_mean)(utility, rate, slot)) == pytest.approx(exact, rel=1e-6, abs=1e-7)


def test_kinds_and_parameters_differ_by_class_and_item():
    utility = Mixed([Step([[1], [2]]), Exponential([1, 2, 3])], choice=[0, 1, 0])
    expected = [[1 - np.exp(-0.5), 0.2, 1 - np.exp(-0.5)], [1 - np.exp(-1), 0.2, 1 - np.exp(-1)]]
    np.testing.assert_allclose(utility.mean(np.full((2, 3), 0.5)), expected)
    assert [float(utility.at(jnp.int32(k), jnp.int32(2))(1.5)) for k in (0, 1)] == [0, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Step(-1), "tau"),
        (lambda: Exponential(np.nan), "nu"),
        (lambda: Power(1), "log"),
        (lambda: Power(2), "below 2"),
        (lambda: Table([0, 1], [0, 1]), "never rising"),
        (lambda: Table([1, 0], [1, 0]), "rising"),
        (lambda: Custom(jnp.sin), "never rises"),
        (lambda: Mixed([Log()], [0, 1]), "indices"),
    ],
)
def test_bad_utilities_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
