import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcache.model.network import Network
from jaxcache.model.precision import double
from jaxcache.model.utility import Custom, Step, Table
from jaxcache.model.welfare import welfare

NUDGE = np.float64(1 + 1e-10)


@double
@jax.jit
def cube(number, nudge):
    """The cube, by way of a difference that float32 rounds to 0, beside a result that is not a float."""
    cubes = jnp.stack([0 * number, number**3])
    return (cubes[jnp.argmax(cubes)] * nudge - number**3) * 1e10, number > 0


def value(number):
    return cube(number, NUDGE)[0]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("transformed", "expected"),
    [
        (value, 8),
        (jax.jit(value), 8),
        (jax.grad(value), 12),
        (jax.grad(jax.jit(value)), 12),
        (jax.jit(jax.jacfwd(value)), 12),
        (jax.jit(jax.hessian(value)), 12),
        (lambda number: jax.vmap(jax.jit(jax.grad(value)))(number * jnp.ones(2))[1], 12),
        (jax.grad(lambda number: jax.vmap(value)(number * jnp.ones(2)).sum()), 24),
        (jax.grad(lambda number: jax.lax.scan(lambda last, _: (value(last), None), number, length=2)[0]), 9 * 256),
    ],
)
def test_float64_survives_every_transformation(transformed, expected, x64):
    with jax.enable_x64(x64):
        assert float(transformed(2.0)) == pytest.approx(expected, rel=1e-4)
        assert jax.config.jax_enable_x64 == x64


def test_a_traced_call_returns_the_callers_precision_and_a_plain_one_numpy():
    assert [part.dtype for part in jax.jit(cube)(2.0, 1.0)] == [jnp.float32, jnp.bool_]
    assert isinstance(value(2.0), np.float64)


@pytest.mark.parametrize(
    "deadline",
    [Step, lambda tau: Table([0, 1, 1], [1, 1, 0]).replace(times=tau * jnp.array([0, 1, 1]))],
    ids=["step", "table"],
)
def test_a_float32_deadline_keeps_its_last_slot(deadline):
    def worth(tau, slot):
        network = Network(nodes=50, cache=5, contact_rate=0.05, demand=np.ones(50), utility=deadline(tau), slot=slot)
        return welfare(network, 0.1)

    count, slot = (grid.ravel() for grid in np.meshgrid(np.arange(1, 31), [0.1, 0.01, 1 / 3, 0.7]))
    exact = 1 - 0.9 * (1 - 0.05 * slot) ** (5 * count)
    np.testing.assert_allclose(jax.jit(jax.vmap(worth))(count * slot, slot), exact, rtol=1e-6)


def test_a_float32_deadline_keeps_its_last_slot_in_a_simulation():
    for utility in (Step(np.float32(0.7)), Custom(lambda delay, tau: delay <= tau, tau=np.float32(0.7))):
        network = Network(nodes=5, cache=1, contact_rate=1, demand=[1], utility=utility, slot=0.1)
        with jax.enable_x64(True):
            assert network.utility(np.array([7, 8]) * 0.1).tolist() == [1, 0]
