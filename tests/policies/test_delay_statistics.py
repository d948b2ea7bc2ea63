"""QCR and PSEPHOS against reference values and theory."""

import dataclasses

import jax
import numpy as np
import pytest
from plain.checks import assert_above, assert_fast_path, assert_mean, impatience, run, two_communities
from plain.setups import set_up

from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.utility import Exponential, Mixed, Power, Step
from jaxcache.model.welfare import service_rate, welfare
from jaxcache.policies.psephos import Psephos
from jaxcache.policies.qcr import QCR
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.setup import Timeline
from jaxcache.theory import placements


@pytest.mark.parametrize(
    ("utility", "expected", "error"),
    [
        (Step(1), 0.5468, 0.0002),
        (Step(10), 0.9424, 0.0001),
        (Exponential(0.1), 0.8114, 0.0001),
        (Power(0), -2.780, 0.002),
        (Power(-2), -105.9, 0.7),
    ],
    ids=["step 1", "step 10", "exponential", "power 0", "power -2"],
)
def test_qcr_meets_the_values_of_an_independent_simulator(utility, expected, error):
    assert_mean(run(impatience(utility), QCR(), 48)["welfare"], expected, error)
    assert_fast_path(set_up(impatience(utility), QCR()))


def test_psephos_comes_within_one_percent_of_the_optimum():
    results = run(two_communities(), Psephos(), 4)
    assert np.all(results["expected_welfare"] > 0.99 * 0.6796652)
    assert np.all(results["expected_welfare"] < 0.6796652)
    assert results["welfare"].mean() == pytest.approx(0.6796652, rel=0.01)
    assert_fast_path(set_up(two_communities(), Psephos()))


def test_frozen_votes_follow_the_gradient_for_smooth_and_step_utilities():
    """Lemma 3, on the nodes that lack an item. Such a node gets no report from itself, which the gradient counts."""
    network = Network(
        nodes=[9, 6],
        cache=[2, 1],
        contact_rate=[[0.1, 0.03], [0.03, 0.2]],
        infrastructure_rate=[0.2, 0.1],
        demand=[zipf(6), 0.5 * zipf(6)[::-1]],
        utility=Mixed([Exponential(0.5), Step(2)], [0, 1] * 3),
    )
    policy, member, nodes = Psephos(0.0, 0.05), np.repeat([0, 1], [9, 6]), network.nodes[:, None]
    votes = run(DelayStudy(network, Timeline(2400.0, record=("votes",), times=120)), policy, 64)["votes"]
    lacks = ~(policy.initial(network).slots[:, :, None] == np.arange(6)).any(axis=1)
    observed = np.stack([votes[:, 20:, member == k].mean(axis=(1, 2), where=lacks[member == k]) for k in (0, 1)], 1)

    with jax.enable_x64(True):
        allocation = np.stack([1 - lacks[member == k].mean(axis=0) for k in (0, 1)])
        gradient = jax.grad(lambda x: welfare(network, x))(allocation) * np.sum(nodes * network.demand) / nodes
        slope = jax.grad(lambda rate: network.utility.mean(rate).sum())(service_rate(network, allocation))
        expected = np.asarray(gradient - np.diag(network.contact_rate)[:, None] * network.demand * slope)
    assert_mean(observed, expected)
    assert np.all(observed.std(axis=0) / 8 < 0.02 * expected), "the comparison must be sharp"


@pytest.mark.parametrize("policy", [QCR(gain=0.5), Psephos(vote_gain=0.005)], ids=["qcr", "psephos"])
def test_in_slots_a_protocol_lands_between_uniform_and_the_optimum(policy):
    settings = {"nodes": 20, "cache": 3, "contact_rate": 0.05, "infrastructure_rate": 0.05, "demand": 0.5 * zipf(20)}
    network = Network(**settings, utility=Step(3), slot=1.0)
    results = run(DelayStudy(network, Timeline(4000.0, 2000.0)), policy, 16)
    uniform, best = (welfare(network, copies(network) / 20) for copies in (placements.uniform, placements.optimal))
    assert_above(results["welfare"], (uniform + best) / 2)
    assert np.all(results["expected_welfare"] <= best + 1e-12)
    assert_mean(results["contacts"], 3999 * 0.05 * 190)


def test_qcr_recovers_its_continuous_welfare_in_short_slots():
    study = impatience(Step(10), horizon=2000.0)
    slotted = dataclasses.replace(study, network=study.network.replace(slot=np.array(1e-3)))
    assert_mean(run(slotted, QCR(), 16)["welfare"] - run(study, QCR(), 16)["welfare"], 0)
