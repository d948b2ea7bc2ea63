import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcache.model.precision import double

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
