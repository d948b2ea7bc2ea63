import jax
import numpy as np
import pytest

import jaxcache as jc
from jaxcache.theory import sweep

is_valid = jax.jit(jax.vmap(jc.Network.is_valid))


def build(row):
    return jc.Network(nodes=50, cache=5, contact_rate=0.05, demand=jc.zipf(50, row[1]), utility=jc.Step(row[0]))


def test_a_sweep_equals_its_points_solved_alone():
    rows = np.column_stack([np.linspace(10, 1, 1234), np.linspace(1, 0.5, 1234)])
    found = jc.optimum_over(build, rows)
    assert found.allocation.shape == (1234, 1, 50) and found.proved_global.all()
    assert found.welfare[0] == pytest.approx(0.95789216, abs=1e-8)
    for place in (1, 999, 1000, 1233):
        np.testing.assert_allclose(found.allocation[place], jc.optimum(build(rows[place])).allocation, atol=1e-9)


def test_unfinished_solves_and_bad_values_are_reported():
    with pytest.warns(jc.JaxcacheWarning, match="2 of 2 solves did not converge"):
        jc.optimum_over(build, [[1, 1], [2, 1]], max_steps=1)
    with pytest.raises(jc.InputError, match=r"values\[1\].*tau"):
        jc.optimum_over(build, [[1, 1], [-2, 1], *[[2, 1]] * 1232])


@pytest.mark.parametrize(
    ("key", "good", "bad"),
    [
        ("nodes", 5, 0),
        ("cache", 1, 0.5),
        ("contact_rate", 1, -1),
        ("contact_rate", 1, 20),
        ("contact_rate", np.ones((2, 2)), np.tri(2)),
        ("infrastructure_rate", 1, np.inf),
        ("demand", np.ones(3), np.zeros(3)),
        ("slot", 0.1, -0.1),
        ("tau", 1, np.nan),
        ("nu", 1, 0),
        ("alpha", 0, 2),
    ],
)
def test_a_traced_network_knows_the_rules_of_a_plain_one(key, good, bad):
    def network(value):
        given = {"nodes": 5, "cache": 1, "contact_rate": 1, "demand": np.ones(3), "slot": 0.1}
        given |= {"tau": 1, "nu": 1, "alpha": 0, key: value}
        parts = jc.Step(given.pop("tau")), jc.Exponential(given.pop("nu")), jc.Power(given.pop("alpha"))
        return jc.Network(**given | {"nodes": given["nodes"] * np.ones(2)}, utility=jc.Mixed(parts, 0), permanent=[0])

    with pytest.raises(jc.InputError):
        network(bad)
    with jax.enable_x64(True):
        assert is_valid(jax.vmap(network)(np.array([good, bad], float))).tolist() == [True, False]


def test_an_edited_build_is_solved_anew_and_an_unchanged_one_is_not_compiled_again():
    state = {"contact_rate": 0.05}

    def one_item_each(tau):
        return jc.Network(nodes=10, cache=1, demand=[1, 1], utility=jc.Step(tau), **state)

    for state["contact_rate"] in (0.05, 0.2):
        exact = 1 - np.exp(-5 * state["contact_rate"] * np.array([1, 2])) / 2
        np.testing.assert_allclose(jc.optimum_over(one_item_each, [1, 2]).welfare, exact)
    compiled = sweep._solver.cache_info().misses
    jc.optimum_over(lambda tau: one_item_each(tau), [3, 4])
    assert sweep._solver.cache_info().misses == compiled
