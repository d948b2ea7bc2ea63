"""A user's own function as the utility: its jumps, kinks and ends, and edits to its code."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxcache as jc
from jaxcache.model.precision import double

RATE = 0.25  # at which a request is served in `crowd`, with each item on a tenth of the nodes
NU = 0.01


def crowd(utility, **more):
    return jc.Network(**{"nodes": 50, "cache": 5, "contact_rate": 0.05, "demand": np.ones(50)} | more, utility=utility)


def ledge(delay, knee, deadline):
    """Falls from 1 to a half at `knee`, and jumps to 0 at the square of `deadline`."""
    return jnp.where(delay <= deadline**2, jnp.maximum(1 - delay / knee / 2, 0.5), 0)


def ledge_welfare(knee, deadline):
    return 1 + 0.9 * (np.expm1(-RATE * knee) / (2 * RATE * knee) - np.exp(-RATE * deadline**2) / 2)


def ledge_slopes(point):
    return [ledge_welfare(*(point + 1e-20j * unit)).imag / 1e-20 for unit in np.eye(2)]


def of_ledge(point):
    return jc.welfare(crowd(jc.Custom(ledge, knee=point[0], deadline=point[1])), 0.1)


POINTS = np.array([[4.0, 3.0], [0.3, 1.0], [1.0, 1.7]])  # a delay of 1 is an edge from the start


def test_kinks_and_jumps_give_the_exact_value_and_derivatives():
    for point in POINTS:
        assert of_ledge(point) == pytest.approx(ledge_welfare(*point), abs=1e-11)
        found = jc.sensitivities(
            lambda given: crowd(jc.Custom(ledge, **given)), {"knee": point[0], "deadline": point[1]}, 0.1
        )
        assert [found.derivatives[name] for name in ("knee", "deadline")] == pytest.approx(
            ledge_slopes(point), rel=1e-6
        )


def test_traced_parameters_are_as_right_as_plain_ones():
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(of_ledge)))(np.vstack([POINTS, [-1, 2]]))
    np.testing.assert_allclose(values[:-1], ledge_welfare(*POINTS.T), rtol=3e-7)
    np.testing.assert_allclose(slopes[:-1], list(map(ledge_slopes, POINTS)), rtol=3e-6)
    assert np.isnan(values[-1])  # that function rises


def test_replaced_parameters_are_surveyed_anew():
    utility = jc.Custom(ledge, knee=4, deadline=3).replace(parameters={"knee": 0.3, "deadline": 2})
    assert jc.welfare(crowd(utility), 0.1) == pytest.approx(ledge_welfare(0.3, 2), abs=1e-11)


@pytest.mark.parametrize("slots", [1, 3, 255, 256, 257, 259, 263, 1000, 10**5, 10**9])
@pytest.mark.parametrize("beyond", [0, 0.4])
def test_a_deadline_counts_whole_slots_however_many(slots, beyond):
    slot = 0.1
    chance = 0.2 / max(slots, 1)
    utility = jc.Custom(lambda delay, tau: delay <= tau, tau=(slots + beyond) / 10)
    exact = 0.1 + 0.9 * -np.expm1(5 * slots * np.log1p(-chance))
    found = jc.welfare(crowd(utility, slot=slot, contact_rate=chance / slot), 0.1)
    assert found == pytest.approx(exact, abs=1e-9)


def test_a_deadline_on_a_slot_follows_the_comparison():
    with jax.enable_x64(True):
        assert jc.Custom(lambda delay: delay <= 0.3)(3 * 0.1) == 1
        assert jc.Custom(lambda delay, tau: delay < tau, tau=0.9)(3 * 0.3) == 0


def test_stairs_in_slots_equal_their_sum():
    def stairs(delay, numbers=jnp):
        return numbers.maximum(1 - numbers.floor(delay / 3.3713) / 90 - delay / 1e4, 0)

    count, rate, slot = np.arange(1, 40_000), 0.01, 0.01
    exact = np.sum(stairs(count * slot, np) * np.exp(-rate * slot * (count - 1)) * -np.expm1(-rate * slot))
    assert double(jax.jit(jc.Custom.slotted_mean))(jc.Custom(stairs), rate, slot) == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("function", "at_zero", "limit"),
    [
        (lambda t: -(t**2) / (1 + t), 0, -np.inf),
        (lambda t: -jnp.log1p(t) * t / (1 + t), 0, -np.inf),
        (lambda t: -(t**12) / (1 + t**12), 0, -1),
        (lambda t: jnp.sqrt(t) / t, np.inf, 0),
        (lambda t: -jnp.expm1(-t) / t, 1, 0),
        (lambda t: -jnp.minimum(t, 1e15), 0, -1e15),
    ],
)
def test_the_ends_of_a_function_that_is_nan_or_huge_there(function, at_zero, limit):
    utility = jc.Custom(function)
    found = double(jax.jit(lambda utility: (utility.at_zero(), utility.limit(), utility.mean(RATE))))(utility)
    plain = double(jax.jit(function))
    mean = quad(lambda root: 2 * root * plain(root**2) * RATE * np.exp(-RATE * root**2), 0, 20)[0]
    assert found == pytest.approx((at_zero, limit, mean), abs=1e-7)


def test_jumps_without_end_are_warned_of(monkeypatch):
    monkeypatch.setattr("jaxcache.model.survey._MOST_PANELS", 100)
    with pytest.warns(jc.JaxcacheWarning, match="too many jumps"):
        jc.Custom(lambda delay: -jnp.ceil(delay))


def test_a_function_may_not_hide_a_traced_value():
    with pytest.raises(jc.InputError, match="as a parameter"):
        jax.jit(lambda nu: jc.Custom(lambda delay: jnp.exp(-nu * delay)))(1.0)


def fading(delay):
    return jnp.exp(-NU * delay)


def test_an_edit_reaches_a_new_utility_and_leaves_an_old_one_whole(monkeypatch):
    old = jc.Custom(fading)
    assert jc.welfare(crowd(old), 0.1) == pytest.approx(0.1 + 0.9 * RATE / (RATE + 0.01))
    monkeypatch.setattr(sys.modules[__name__], "NU", 1.0)
    new = jc.Custom(fading)
    assert new.fingerprint != old.fingerprint
    assert jc.welfare(crowd(new), 0.1) == pytest.approx(0.1 + 0.9 * RATE / (RATE + 1))
    assert old(np.array([1.0, 2.0])) == pytest.approx(np.exp([-0.01, -0.02]))  # never compiled for this shape
    assert jc.Custom(old.function).fingerprint == old.fingerprint
    with pytest.raises(jc.InputError, match="computes something else"):
        pickle.loads(pickle.dumps(old))(1.0)  # a module's function is pickled by its name


def test_unchanged_code_is_compiled_once():
    traces, state = [], {"scale": 2.0}

    @jax.jit
    def worth(utility):
        traces.append(utility)
        return utility(2.0)

    first = jc.Custom(lambda delay: 1 / (1 + delay / state["scale"]))
    state["scale"] = 6.0
    copy = pickle.loads(pickle.dumps(first))
    assert [worth(utility) for utility in (copy, first, jc.Custom(lambda t: 1 / (1 + t / 2.0)))] == [0.5] * 3
    assert len(traces) == 1
