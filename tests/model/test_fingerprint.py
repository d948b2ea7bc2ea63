import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcache.model.fingerprint import of_function, of_program
from jaxcache.model.precision import double

SOURCE = """
import jax, jax.numpy as jnp, numpy as np
def {name}({x}):
    key = jax.random.fold_in(jax.random.key(1), 2)
    table = jnp.asarray(np.arange(5000.0)).at[jax.random.randint(key, (), 0, 9)].add({x})
    looped = jax.lax.fori_loop(0, 3, lambda _, y: jax.nn.relu(y) + jnp.sort(table)[3], {x})
    called = jax.pure_callback(lambda y: np.sin(y), jax.ShapeDtypeStruct((), float), looped)
    return jax.lax.cond({x} > 0, jax.checkpoint(jnp.cos), jnp.tanh, called) + table @ table
"""


def test_names_lines_and_the_process_do_not_count():
    scope = {}
    exec(SOURCE.format(name="first", x="x"), scope)
    report = "from jaxcache.model.fingerprint import of_function; print(of_function(second, 2.0))"
    program = "\n\n" + SOURCE.format(name="second", x="delay") + report
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == of_function(scope["first"], 1.0)


def readers(state):
    """Functions that read `state` from the places where a change is easily missed."""

    def helper(x):
        return x * state["number"]

    def from_table(x):
        return x + jnp.asarray(np.where(np.arange(5000) == 2500, state["number"], 0)).sum()

    def in_python(x):
        return x * state["number"]

    jitted, jitted_table = jax.jit(helper), jax.jit(from_table)
    return {
        "literal": helper,
        "large constant": from_table,
        "jitted helper": jitted,
        "constant of a jitted helper": jitted_table,
        "branch": lambda x: jax.lax.cond(x > 0, helper, jnp.sin, x),
        "loop": lambda x: jax.lax.while_loop(lambda y: y < 9, helper, x),
        "callback": lambda x: jax.pure_callback(in_python, jax.ShapeDtypeStruct((), float), x),
    }


@pytest.mark.parametrize("place", readers({}))
def test_the_last_digit_of_any_constant_counts(place):
    state = {"number": 1.5}
    function = readers(state)[place]
    before = of_function(function, 1.0)
    assert of_function(function, 1.0) == before
    state["number"] = np.nextafter(1.5, 2).item()
    assert of_function(function, 1.0) != before


def test_operations_their_order_and_their_settings_count():
    functions = [
        lambda x, y: x - y,
        lambda x, y: y - x,
        lambda x, y: x + y,
        lambda x, y: x**2,
        lambda x, y: x**3,
        lambda x, y: x.sum(axis=0),
        lambda x, y: x.sum(axis=1),
    ]
    assert len({of_function(function, np.eye(2), np.eye(2)) for function in functions}) == len(functions)


def test_work_in_float64_inside_a_float32_program_counts():
    def digest(factor):
        return of_program(jax.make_jaxpr(double(lambda x: x * factor))(1.0))

    assert digest(2.0) == digest(2.0) != digest(2.0 + 1e-12)
