"""Both executors against the plain version, event by event. Each test batches several draws of one structure."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from plain.checks import assert_fast_path, assert_plain
from plain.setups import set_up

from jaxcache.engine.source import Replay
from jaxcache.model.network import Network
from jaxcache.model.utility import Custom, Exponential, Log, Mixed, Power, Step, Table
from jaxcache.policies.fixed import Dominant, Proportional, Sqrt, Uniform
from jaxcache.policies.optimal import Optimal
from jaxcache.policies.psephos import Psephos
from jaxcache.policies.qcr import QCR
from jaxcache.simulation.delay.churn import Churn
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.setup import Timeline

STAIRS = Table([0, 0.7, 0.7, 2.1, 4.3], [1, 0.9, 0.5, 0.4, -0.2])
MEASURES = "by_class", "by_node", "by_item", "delay", "over_time"


def hyperbola(delay, scale):
    return 1 / (1 + jnp.asarray(delay) / scale)


def timeline(*record, horizon=40.0):
    return Timeline(horizon, 0.3 * horizon, ("welfare", "copies", *record), 200)


def replay(rng, count, span, first, second, period=None):
    """Events on a grid of time, so that many coincide. With no `second`, contacts."""
    time, a = np.sort(rng.integers(0, 2 * span, count)) / 2, rng.integers(0, first, count)
    b = (a + rng.integers(1, first, count)) % first if second is None else rng.integers(0, second, count)
    return Replay(time, a, b, period=period)


def classes(seed, utility, record, items=9, cache=(3, 2, 0), slot=None, infrastructure=(0.3, 0, 0.1)):
    """Three classes, with permanent and blacklisted items. One has no cache, and by default one no infrastructure."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.05, 0.2, (3, 3))
    network = Network(
        nodes=[4, 3, 2],
        cache=cache,
        contact_rate=rates + rates.T,
        infrastructure_rate=infrastructure,
        demand=rng.uniform(0, 1.5 / items, (3, items)),
        utility=utility,
        permanent=[[2], [], []],
        blacklist=[[0], [1, items - 1], []],
        slot=slot,
    )
    return DelayStudy(network, timeline(*record), None, None, 2.0 * seed, rng.uniform(1, 9, items), np.arange(8) / 2)


def trace(seed, utility, record, period=None, infrastructure=0.0, logged=False):
    """One class a node, with two sizes of cache."""
    rng = np.random.default_rng(seed)
    network = Network(
        nodes=[1] * 8,
        cache=[2, 3, 2, 2, 3, 2, 3, 2],
        contact_rate=0.2,
        infrastructure_rate=infrastructure,
        demand=np.full(10, 0.08),
        utility=utility,
    )
    contacts, requests = replay(rng, 300, period or 42, 8, None, period), replay(rng, 300, 45, 8, 10)
    return DelayStudy(network, timeline(*record), contacts, requests if logged else None, member=np.arange(8) % 3)


def churning(study, tail=None, loses_cache=False, **changes):
    """Periods differ by class, and of several classes the last never leaves."""
    online, offline = np.random.default_rng(0).uniform([[3], [1]], [[9], [3]], (2, study.network.classes))
    offline[1:][-1:] = 0
    churn = Churn(online, offline, tail and np.full(len(online), tail), loses_cache)
    return dataclasses.replace(study, churn=churn, **changes)


def check(cases, **options):
    rows = assert_plain(cases, **options)
    assert_fast_path(set_up(cases[0][0], cases[0][1]))
    return rows


def changes(row):
    return np.any(np.diff(row["copies"], axis=0), axis=1).sum()


def test_fixed_placements_on_classes_with_a_mixed_utility():
    choice = np.arange(27).reshape(3, 9) % 4
    utility = Mixed([STAIRS, Step(np.linspace(0.5, 3, 9)), Power(0.5), Custom(hyperbola, scale=2.0)], choice)
    policies = Uniform(), Sqrt(), Proportional(), Dominant()
    rows = check([(classes(seed, utility, MEASURES), policy) for seed, policy in enumerate(policies)])
    assert any(row["unserved"] for row in rows)


def test_fixed_placements_on_a_trace_that_ends_with_a_log_of_requests():
    policies = Uniform(), Dominant(), Optimal(1)
    rows = check([(trace(seed, Step(3), (), logged=True), policy) for seed, policy in enumerate(policies)])
    assert all(row["unserved"] for row in rows)
    assert rows[0]["welfare"] != rows[1]["welfare"], "replicates of a replay differ by their shuffled caches"
    assert rows[4]["welfare"] == rows[5]["welfare"], "the optimum is not shuffled"


def test_a_trace_decides_who_can_be_served_whatever_the_rates_say():
    study = trace(0, Step(3), (), logged=True)
    unrated = dataclasses.replace(study, network=study.network.replace(contact_rate=np.zeros((8, 8))))
    check([(unrated, Uniform())], executors=["loop"])


def test_qcr_on_more_than_64_nodes_and_items_with_churn():
    def case(seed, gain, reaction):
        demand = np.random.default_rng(seed).dirichlet(np.ones(130))
        network = Network(nodes=67, cache=4, contact_rate=0.06, demand=0.3 * demand, utility=Power(0))
        return churning(DelayStudy(network, timeline("mandates", horizon=20.0))), QCR(gain, reaction)

    rows = check([case(0, None, "dedicated"), case(1, 3.0, "p2p"), case(2, None, [0.1, 2.5, 0.7])], replicates=[3])
    assert all(changes(row) > 0 for row in rows)


@pytest.mark.parametrize(("routing", "slot"), [(True, None), (False, 0.5)])
def test_qcr_with_rewriting_on_classes(routing, slot):
    def case(seed, gain, reaction):
        study = classes(seed, Exponential(0.4), ["mandates", *(MEASURES if slot else ())], slot=slot)
        if slot:  # new items come at the ends of slots, within them, and seldom
            study = churning(study, tail=1.6, turnover=[2.5, 1.3, 30.0][seed])
        return study, QCR(gain, reaction, routing=routing, rewriting=True)

    rows = check([case(0, None, "path"), case(1, None, "constant"), case(2, 4.0, np.sqrt)])
    assert all(changes(row) > 10 for row in rows)


def test_qcr_without_routing_or_sticky_copies_loses_items_on_a_cyclic_trace():
    policy = QCR(reaction="path", routing=False, sticky=False)
    rows = check([(trace(seed, STAIRS, ["mandates", "by_class"], period=17), policy) for seed in range(3)])
    assert all(row["copies"][-1].min() == 0 and row["unserved"] for row in rows)


def test_qcr_on_dedicated_servers_with_the_log_utility():
    def case(seed):
        demand = [np.zeros(7), np.random.default_rng(seed).uniform(0, 0.3, 7)]
        network = Network(nodes=[5, 4], cache=[3, 0], contact_rate=0.3, demand=demand, utility=Log())
        return DelayStudy(network, timeline("mandates")), QCR(gain=1.0 + seed)

    assert all(changes(row) > 10 for row in check([case(0), case(1)]))


def test_psephos_on_classes_with_jumps_and_many_items_as_demand_changes_and_caches_get_lost():
    utility = Mixed([STAIRS, Step(1.3), Exponential(0.5)], np.arange(70) % 3)
    policies = Psephos(1.0, 0.05), Psephos(0.5, 0.5), Psephos(0.8, 6.0)  # the last outgrows the scale of stored votes

    def changing(seed):
        study = classes(seed, utility, ["votes"], items=70, cache=(10, 4, 0), infrastructure=0.3)
        demand = study.network.demand
        return churning(
            study, loses_cache=True, changes=((10.0, demand[:, ::-1]), (21.0 + seed, np.roll(demand, 9, 1)))
        )

    cases = [(changing(k), policy) for k, policy in enumerate(policies)]
    assert all(changes(row) > 10 for row in check(cases, replicates=[1]))


def test_psephos_in_slots():
    cases = [
        (classes(seed, Step(1.5), ["votes"], slot=0.5, infrastructure=0.3), Psephos(0.9, 0.1)) for seed in range(3)
    ]
    assert all(changes(row) > 5 for row in check(cases))


def test_psephos_on_a_trace_breaks_ties_between_equal_votes_at_random():
    utility = Mixed([Step(0.7), Custom(hyperbola, scale=2.0)], [0] * 8 + [1] * 2)
    cases = [
        (churning(trace(k, utility, ["votes"], infrastructure=0.3, logged=True)), Psephos(1.0, 0.1)) for k in range(3)
    ]
    rows = check(cases)
    assert all(changes(row) > 10 for row in rows)
    assert any(len(set(votes[votes > 0])) < np.sum(votes > 0) for votes in rows[0]["votes"][20])
