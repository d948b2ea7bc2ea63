import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import minimize

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.utility import Exponential, Power, Step
from jaxcache.model.welfare import welfare
from jaxcache.theory.optimum import optima, optimum


def pair(**changes):
    """Two classes that meet only each other, whose welfare is not concave."""
    fixed = {"nodes": [10, 10], "cache": 1, "contact_rate": [[0, 0.1], [0.1, 0]], "infrastructure_rate": 0.1}
    return Network(**fixed | {"demand": [1, 1], "utility": Power(0)} | changes)


def test_one_class(impatience):
    found = optimum(impatience(Step(10)))
    assert found.welfare == pytest.approx(0.95789216, abs=1e-8)
    assert found.converged and found.proved_global and found.gap < 1e-10
    assert found.allocation.dtype == np.float64 and not jax.config.jax_enable_x64


def test_two_communities(communities):
    found = optimum(communities())
    assert found.welfare == pytest.approx(0.6796652, abs=1e-7)
    assert found.converged and not found.proved_global
    np.testing.assert_allclose(found.allocation.sum(axis=1), [3, 5], rtol=1e-12)


def test_it_gets_off_a_stationary_point():
    assert welfare(pair(), 0.5) == pytest.approx(-5 / 6)
    found = optimum(pair(), starts=1)
    assert found.welfare == pytest.approx(-5 / 11, abs=1e-12)
    assert found.converged and not found.proved_global


def test_classes_that_never_meet_are_proved():
    found = optimum(pair(contact_rate=[[0.1, 0], [0, 0.1]]))
    assert found.proved_global and found.welfare == pytest.approx(-5 / 6)


def test_a_class_on_its_own_holds_what_it_needs():
    found = optimum(pair(contact_rate=[[0, 0], [0, 0.1]], infrastructure_rate=0, demand=[[0, 2], [1, 1]]))
    assert found.converged and found.welfare == pytest.approx(-0.5)


@pytest.mark.parametrize("alpha", [-3, 0, 0.5, 1.3])
def test_dedicated_servers_follow_a_power_of_demand(dedicated, alpha):
    found, weights = optimum(dedicated(Power(alpha))), zipf(20) ** (1 / (2 - alpha))
    np.testing.assert_allclose(found.allocation[0], weights / weights.sum(), rtol=1e-8)
    assert found.proved_global


@given(st.integers(0, 2**32))
@example(119)
def test_no_nearby_allocation_is_better_by_slsqp(seed):
    rng = np.random.default_rng(seed)
    rates = rng.random((2, 2)) / 10
    network = Network(
        nodes=rng.integers(2, 30, 2),
        cache=rng.uniform(1, 3, 2),
        contact_rate=rates + rates.T,
        infrastructure_rate=0.01,
        demand=rng.lognormal(0, 1, (2, 5)),
        utility=Power(rng.uniform(-1, 0.9)),
        permanent=[[0], []],
        blacklist=[[], [1]],
    )
    found = optimum(network)
    assert found.converged and found.allocation[0, 0] == 1 and found.allocation[1, 1] == 0
    np.testing.assert_allclose(found.allocation.sum(axis=1), network.cache, rtol=1e-12)
    other = minimize(
        lambda flat: -welfare(network, flat.reshape(2, 5)),
        found.allocation.ravel(),
        method="SLSQP",
        bounds=list(zip(1.0 * network.permanent.ravel(), 1.0 * ~network.blacklist.ravel(), strict=True)),
        constraints={"type": "eq", "fun": lambda flat: flat.reshape(2, 5).sum(axis=1) - network.cache},
        tol=1e-12,
    )
    theirs = other.x.reshape(2, 5)  # SLSQP may overfill a cache a little, so shrink its free shares to fit
    free = np.where(network.permanent, 0, theirs)
    excess = np.maximum(theirs.sum(axis=1) - network.cache, 0) / free.sum(axis=1)
    assert welfare(network, theirs - excess[:, None] * free) < found.welfare + 1e-9


def test_a_given_start_is_never_lost():
    rng = np.random.default_rng(0)
    gains = []
    for _ in range(20):
        network = pair(demand=rng.lognormal(0, 1, (2, 5)), cache=2, utility=Exponential(1))
        best, first = (optimum(network, starts=starts, start=0.4) for starts in (30, 1))
        assert optimum(network, starts=1, start=best.allocation).welfare >= best.welfare - 1e-12
        gains.append(best.welfare - first.welfare)
    assert max(gains) > 1e-4


@pytest.mark.parametrize(("cache", "expected"), [(0, 0), (50, 1), (70, 1)])
def test_caches_that_leave_no_choice(impatience, cache, expected):
    found = optimum(impatience(Step(10), cache=cache))
    assert found.proved_global and found.welfare == pytest.approx(expected)


def test_the_slotted_optimum_tends_to_the_continuous_one(impatience):
    continuous = optimum(impatience(Step(10))).welfare
    coarse, fine = (optimum(impatience(Step(10), slot=slot)).welfare - continuous for slot in (1, 1e-3))
    assert coarse > 1e-3 and fine == pytest.approx(coarse / 1000, rel=0.05)


def test_an_unfinished_solve_says_so(impatience):
    with pytest.warns(JaxcacheWarning, match="did not converge.*max_steps"):
        found = optimum(impatience(Step(10)), max_steps=1)
    assert not found.converged and not found.proved_global
    assert 0 < 0.95789216 - found.welfare <= found.gap
    with pytest.raises(InputError, match="tolerance"):
        optimum(impatience(Step(10)), tolerance=0)


def test_a_sweep_in_batches_equals_one_at_a_time(impatience, communities):
    networks = [impatience(Step(tau)) for tau in np.linspace(1, 30, 600)]
    networks.insert(3, communities())
    found = optima(networks)
    for place in (0, 3, 4, 200, 600):
        np.testing.assert_allclose(found[place].allocation, optimum(networks[place]).allocation, atol=1e-9)


def test_it_works_in_a_users_program_with_x64_off(impatience):
    def best(tau):
        return optimum(impatience(Step(tau))).welfare

    assert jax.grad(best)(10.0) == pytest.approx(0.010521, abs=1e-6)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(best)))(jnp.array([1.0, 10.0]))
    np.testing.assert_allclose(values, [best(1), best(10)], rtol=1e-7)
    np.testing.assert_allclose(slopes, [(best(tau + 1e-4) - best(tau - 1e-4)) / 2e-4 for tau in (1, 10)], rtol=1e-6)


def test_with_x64_on_second_derivatives_see_the_allocation_move(impatience):
    def best(tau):
        return optimum(impatience(Step(tau))).welfare

    with jax.enable_x64(True):
        slope, curvature = map(float, jax.value_and_grad(jax.grad(best))(10.0))
    assert slope == pytest.approx(0.010521, abs=1e-6)
    assert curvature == pytest.approx((best(10.001) - 2 * best(10) + best(9.999)) / 1e-6, rel=1e-5)
