"""The welfare that fixed placements earn in the simulator, against the formula."""

import numpy as np
import pytest
from plain.checks import SEED, assert_fast_path, assert_mean, impatience, run
from plain.setups import job, set_up

from jaxcache.engine.executors import Loop, choose
from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.utility import Exponential, Log, Mixed, Power, Step, Table
from jaxcache.model.welfare import welfare
from jaxcache.policies import Dominant, Optimal, Proportional, Sqrt, Uniform
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.setup import Timeline
from jaxcache.theory import placements

CLASSES = {
    "nodes": [6, 4, 2],
    "cache": [2, 3, 0],
    "contact_rate": [[0.1, 0.02, 0.3], [0.02, 0.2, 0], [0.3, 0, 0.1]],
    "infrastructure_rate": [0.1, 0, 0.3],
    "demand": [zipf(8), 0.5 * zipf(8)[::-1], zipf(8, 0)],
    "permanent": [[7], [], []],
    "blacklist": [[], [0], []],
    "utility": Mixed(
        [Step(1.5), Exponential([[0.3], [1], [2]]), Table([0, 1, 1, 4], [1, 0.8, 0.3, 0])], [0, 1] * 3 + [2, 2]
    ),
}
SERVERS = {"nodes": [8, 5], "cache": [3, 0], "contact_rate": 0.2, "demand": [np.zeros(6), zipf(6)]}


@pytest.mark.parametrize(
    "settings",
    [CLASSES, CLASSES | {"slot": 0.5}, SERVERS | {"utility": Mixed([Log(), Power(1.3)], [0] * 5 + [1])}],
    ids=["classes", "slots", "servers"],
)
def test_observed_welfare_meets_the_formula(settings):
    network = Network(**settings)
    policies = {placements.uniform: Uniform(), placements.sqrt: Sqrt(), placements.proportional: Proportional()}
    for copies, policy in policies.items():
        results = run(DelayStudy(network, Timeline(1000.0, 100.0)), policy, 64)
        formula = welfare(network, copies(network) / network.nodes[:, None])
        assert_mean(results["welfare"], formula)
        assert_mean(results["requests"], 900 * network.nodes @ network.demand.sum(axis=1))
        np.testing.assert_allclose(results["expected_welfare"], formula, rtol=1e-12)


@pytest.mark.parametrize(("policy", "expected"), [(Optimal(), 0.9573634), (Uniform(), 0.9261235)])
def test_reference_placements_count_requests_that_outlast_the_horizon(policy, expected):
    study = impatience(Step(10), horizon=10.0)
    results = run(study, policy, 2000)
    assert_mean(results["welfare"], expected)
    assert_mean(results["contacts"], 10 * 0.05 * 50 * 49 / 2)
    assert results["expected_welfare"] == pytest.approx(expected, abs=1e-6)
    assert not results["unserved"].any()
    assert_fast_path(set_up(study, policy))


@pytest.mark.parametrize("tau", [1, 100, 1e9])
def test_dominant_meets_its_formula_whatever_the_deadline(tau):
    results = run(impatience(Step(tau), horizon=200.0), Dominant(), 64)
    assert_mean(results["welfare"], 0.5074970)
    assert_mean(results["requests"], 500)
    np.testing.assert_allclose(results["unserved"] / results["requests"], 1 - results["welfare"], rtol=1e-12)


def test_requests_that_nothing_can_serve_do_not_pile_up():
    setup, executor = set_up(impatience(Step(10), horizon=40_000.0), Dominant()), choose("loop", SEED)
    assert executor.run(job([setup], np.arange(1)))["unserved"] > 2 * Loop.least_pool_size
    assert executor.program_of(setup).pool_size == Loop.least_pool_size


def test_a_starved_request_without_a_floor_is_worth_minus_infinity():
    results = run(impatience(Power(0), horizon=20.0), Dominant(), 2)
    assert np.all(results["welfare"] == -np.inf)
    assert np.all(results["expected_welfare"] == -np.inf)
