import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxcache.errors import InputError
from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.utility import Exponential, Power, Step
from jaxcache.theory.fluid import psephos_fluid, qcr_fluid
from jaxcache.theory.optimum import optimum


@pytest.mark.parametrize(
    "options",
    [{}, {"horizon": 20_000}, *({"reshuffle": 0.1, "vote_gain": gain} for gain in (1, 0.1, 0.01)), {"vote_gain": 1}],
)
def test_psephos_ends_at_the_optimum(communities, options):
    path = psephos_fluid(communities(), **options)
    assert path.welfare[0] == pytest.approx(0.5161994, abs=1e-6)
    assert path.welfare[-1] == pytest.approx(0.6796652, rel=1e-3)
    np.testing.assert_allclose(path.allocation.sum(axis=2), [[3, 5]] * 201, rtol=1e-9)


def test_a_class_reshuffles_at_its_infrastructure_rate_times_the_chance(communities):
    network = communities(permanent=[[10], []], blacklist=[[], [19]])
    path = psephos_fluid(network, reshuffle=0.5, horizon=2)
    np.testing.assert_allclose(path.allocation[:, 0, 8], 2 / 19 * np.exp(-0.5 * 0.1 * path.time))
    np.testing.assert_allclose(path.allocation[:, 1, 18], 1 - 14 / 19 * np.exp(-0.5 * 0.05 * path.time))
    assert (path.allocation[:, 0, 10] == 1).all() and not path.allocation[:, 1, 19].any()


def test_the_lyapunov_function_falls_to_the_optimal_welfare(impatience):
    network = impatience(Step(10), infrastructure_rate=0.1)
    path = psephos_fluid(network, vote_gain=0.1, horizon=150, samples=16, steps=300_000, lyapunov=True)
    assert (np.diff(path.lyapunov[:8]) < 0).all()
    assert path.lyapunov[-1] == pytest.approx(optimum(network).welfare, abs=1e-6)
    assert np.diff(path.energy).max() < 1e-6


def test_the_energy_falls_with_unequal_classes(communities):
    path = psephos_fluid(communities(), vote_gain=0.05, horizon=100, samples=16, steps=20_000, lyapunov=True)
    assert (np.diff(path.energy) < 0).all()


def test_smoothed_psephos_can_be_differentiated(communities):
    def end(parameters):
        network = communities(utility=Exponential(parameters[0]))
        options = {"vote_gain": parameters[1], "horizon": 40, "samples": 5, "steps": 200, "smoothing": 0.2}
        return psephos_fluid(network, **options).welfare[-1]

    point = np.array([0.5, 0.1])
    differences = [(end(point + nudge) - end(point - nudge)) / 2e-7 for nudge in 1e-7 * np.eye(2)]
    with jax.enable_x64(True):
        slopes = jax.jit(jax.grad(end))(point)
    np.testing.assert_allclose(slopes, differences, rtol=1e-4)


def test_psephos_works_under_jit_and_vmap(communities):
    def end(gain):
        return psephos_fluid(communities(), vote_gain=gain, horizon=20).welfare[-1]

    np.testing.assert_allclose(jax.jit(jax.vmap(end))(jnp.array([0.125, 1.0])), [end(0.125), end(1)], rtol=1e-6)


@pytest.mark.parametrize("alpha", [-2, 0, 1.3])
def test_qcr_rests_at_a_power_of_demand(dedicated, alpha):
    weights = zipf(20) ** (1 / (2 - alpha))
    np.testing.assert_allclose(qcr_fluid(dedicated(Power(alpha))).allocation[-1, 0], weights / weights.sum(), rtol=1e-8)


def test_qcr_follows_equation_7(dedicated):
    def slope(_, copies):
        created = 40 * zipf(20) * 0.5 * (100 / copies) / 100  # psi is the count, scaled to 0.5 at 100 servers
        return created - copies / 100 * created.sum()

    path = qcr_fluid(dedicated(Power(0)), gain=0.5, horizon=30)
    exact = solve_ivp(slope, (0, 30), np.full(20, 5.0), t_eval=path.time, rtol=1e-10, atol=1e-10).y.T
    np.testing.assert_allclose(100 * path.allocation[:, 0], exact, rtol=1e-4)


def test_the_p2p_form_rests_at_the_optimum_with_items_on_every_node(impatience):
    network = impatience(Step(0.3))
    found, path = optimum(network), qcr_fluid(network, form="p2p", horizon=30_000)
    assert found.allocation.max() == path.allocation.max() == 1
    assert path.welfare[-1] == pytest.approx(found.welfare, rel=1e-5)


def test_a_reaction_of_ones_own_is_followed_also_after_an_edit(dedicated):
    state = {}

    def reaction(counts):
        return counts ** state["power"]

    for state["power"] in (0, 1):
        weights = zipf(20) ** (1 / (1 + state["power"]))
        path = qcr_fluid(dedicated(Power(0)), gain=None, reaction=reaction)
        np.testing.assert_allclose(path.allocation[-1, 0], weights / weights.sum(), rtol=1e-8)


def test_qcr_counts_every_server_and_the_infrastructure_as_often_as_they_are_met():
    nodes, rates, visits = np.array([200, 30]), np.array([[0.002, 0.03], [0.01, 0.001]]), np.array([0.3, 0.05])
    asked = np.array([zipf(4, 1.5), zipf(4)[::-1] / 2])
    network = Network(
        nodes=[*nodes, 50, 20],
        cache=[1, 2, 0, 0],
        contact_rate=np.block([[0 * rates, rates.T], [rates, 0 * rates]]),
        infrastructure_rate=[0, 0, *visits],
        demand=np.vstack([0 * asked, asked]),
        utility=Power(0),
    )

    def slope(_, flat):
        copies, created = flat.reshape(2, 4), np.zeros((2, 4))
        for size, demand, rate, visit in zip([50, 20], asked, rates, visits, strict=True):
            queries = (visit + rate @ nodes) / (visit + rate @ copies)
            created += np.outer(rate * nodes / (rate @ nodes), size * demand * 0.02 * queries)
        return (created - copies * (created.sum(axis=1) / copies.sum(axis=1))[:, None]).ravel()

    path = qcr_fluid(network, gain=None, reaction=lambda counts: 0.02 * counts, horizon=100)
    first = np.repeat(nodes * [1, 2] / 4, 4)
    exact = solve_ivp(slope, (0, 100), first, t_eval=path.time, rtol=1e-10, atol=1e-10).y.T
    np.testing.assert_allclose(nodes[:, None] * path.allocation[:, :2], exact.reshape(-1, 2, 4), rtol=3e-4)


def test_qcr_can_be_differentiated(impatience):
    def end(tau):
        return qcr_fluid(impatience(Step(tau)), form="p2p", horizon=50, steps=200).welfare[-1]

    with jax.enable_x64(True):
        slope = float(jax.jit(jax.grad(end))(10.0))
    assert slope == pytest.approx((end(10.0001) - end(9.9999)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (psephos_fluid, {}, "infrastructure_rate"),
        (psephos_fluid, {"vote_gain": 0}, "vote_gain is 0"),
        (psephos_fluid, {"smoothing": -1}, "smoothing"),
        (qcr_fluid, {"samples": 1}, "samples"),
        (qcr_fluid, {"form": "pure"}, "p2p"),
        (qcr_fluid, {"start": 0.5}, "fill each cache"),
    ],
)
def test_bad_input(impatience, model, options, message):
    with pytest.raises(InputError, match=message):
        model(impatience(Step(10)), **options)
