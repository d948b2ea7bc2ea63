import numpy as np
import pytest

import jaxcache as jc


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
    with pytest.raises(jc.InputError, match="tau"):
        jc.optimum_over(build, [[1, 1], [-2, 1]])
