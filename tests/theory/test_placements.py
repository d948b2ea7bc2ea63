import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcache.errors import InputError
from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.utility import Exponential, Log, Mixed, Power, Step
from jaxcache.model.welfare import welfare
from jaxcache.theory.optimum import optimum
from jaxcache.theory.placements import assign, dominant, optimal, proportional, sqrt, uniform
from jaxcache.theory.rounding import whole_copies

SEEDS = st.integers(0, 2**32)


def worth(network, copies):
    return welfare(network, np.asarray(copies) / network.nodes[:, None])


def rows(network, index):
    """Every way to fill the caches of one class."""
    nodes = int(network.nodes[index])
    ranges = map(range, nodes * network.permanent[index], nodes * ~network.blacklist[index] + 1)
    return [row for row in itertools.product(*ranges) if sum(row) == nodes * network.cache[index]]


def symmetric(rng, size):
    rates = rng.random((size, size)) ** 2
    return rates + rates.T


@pytest.mark.parametrize(
    ("utility", "best", "with_one_copy", "even", "greedy_nodes"),
    [
        (Step(1), 0.5957865, 0.5833880, 0.2990793, 0.5074970),
        (Step(10), 0.9573634, 0.9573634, 0.9261235, 0.5074970),
        (Exponential(0.1), 0.8247969, 0.8247969, 0.7428571, 0.5074970),
        (Power(0), -2.5011882, -2.5011882, -3.6, -np.inf),
        (Power(-2), -73.920023, -73.920023, -115.2, -np.inf),
    ],
)
def test_reference_values(impatience, utility, best, with_one_copy, even, greedy_nodes):
    network = impatience(utility)
    placements = optimal(network), optimal(network, min_copies=1), uniform(network), dominant(network)
    values = [worth(network, copies) for copies in placements]
    assert values == pytest.approx([best, with_one_copy, even, greedy_nodes], abs=1e-6)


def test_two_communities(communities):
    network = communities()
    assert worth(network, uniform(network)) == pytest.approx(0.5161994, abs=1e-6)
    rounded = worth(network, whole_copies(network, optimum(network).allocation))
    assert 0.6796652 - 1e-4 < rounded <= worth(network, optimal(network)) < 0.6796652


@given(SEEDS, st.sampled_from([0, 1]))
def test_one_class_equals_brute_force(seed, min_copies):
    rng = np.random.default_rng(seed)
    network = Network(
        nodes=3,
        cache=2,
        contact_rate=rng.random(),
        demand=rng.lognormal(0, 2, 5),
        utility=Mixed([Step(rng.uniform(0.1, 5, 5)), Power(-1)], rng.integers(0, 2, 5)),
        permanent=[] if min_copies else [seed % 2],
        blacklist=[],
    )
    best = max(worth(network, [row]) for row in rows(network, 0) if min(row) >= min_copies)
    assert worth(network, optimal(network, min_copies)) == pytest.approx(best, rel=1e-12)


def test_many_nodes_leave_no_swap_that_gains(impatience):
    network = impatience(Exponential(0.1), nodes=10_000, contact_rate=1e-4)
    (copies,) = optimal(network)

    def terms(copies):
        return zipf(50) * (1 - (1 - copies / 10_000) * 0.1 / (0.1 + 1e-4 * copies))

    assert copies.sum() == 50_000
    assert (terms(copies + 1) - terms(copies))[copies < 10_000].max() <= (terms(copies) - terms(copies - 1)).min()


def test_dedicated_servers_follow_demand_under_log(dedicated):
    copies = optimal(dedicated(Log()))
    assert np.abs(copies[0] - 100 * zipf(20)).max() < 1
    assert not copies[1].any()


def test_too_few_slots_starve_the_fewest_requests():
    network = Network(nodes=2, cache=1, contact_rate=1, demand=[1, 5, 3], utility=Power(0))
    assert optimal(network).tolist() == [[0, 1, 1]]


def test_a_deadline_that_every_copy_meets_spreads_copies_evenly(impatience):
    assert np.ptp(optimal(impatience(Step(1e5)))) == 0


def test_one_class_a_node_finds_the_one_class_optimum(impatience):
    network = impatience(Step(10), nodes=[1] * 50)
    assert worth(network, optimal(network)) == pytest.approx(0.9573634, abs=1e-6)
    for rule in (uniform, sqrt, proportional, dominant):
        np.testing.assert_array_equal(rule(network).sum(axis=0), rule(impatience(Step(10)))[0])


def test_min_copies_is_met_where_greedy_would_block_it():
    network = Network(
        nodes=[1, 1, 1],
        cache=1,
        contact_rate=0.1,
        demand=[[9, 0, 0], [1, 0, 0], [0, 0, 1]],
        utility=Step(np.ones((3, 3))),
        blacklist=[[], [1], [1]],
    )
    copies = optimal(network, min_copies=1)
    assert copies[0].tolist() == [0, 1, 0] and copies.sum(axis=0).tolist() == [1, 1, 1]


def test_rules_follow_demand_up_to_one_copy_a_node():
    network = Network(nodes=10, cache=2, contact_rate=1, demand=[1, 100, 4, 16], utility=Step(1))
    assert sqrt(network).tolist() == [[1, 10, 3, 6]]
    assert proportional(network).tolist() == [[0, 10, 2, 8]]
    assert dominant(network).tolist() == [[0, 10, 0, 10]]


@given(SEEDS)
def test_every_placement_fills_the_caches_within_the_rules(seed):
    rng = np.random.default_rng(seed)
    draw = rng.random((3, 3))
    permanent, blacklist = draw < 0.2, draw > 0.8
    nodes, cache = rng.choice([1, 1, 4, 130], 3), permanent.sum(axis=1) + rng.integers(0, 3, 3)
    demand = rng.random((3, 3)) * (rng.random(3) < 0.7) + [0.1, 0, 0]
    network = Network(
        nodes=nodes,
        cache=cache,
        contact_rate=symmetric(rng, 3),
        demand=demand,
        utility=Step(np.ones((3, 3))),
        permanent=permanent,
        blacklist=blacklist,
    )
    member = np.repeat(range(3), nodes)
    for rule in (uniform, sqrt, proportional, dominant, optimal, lambda network: whole_copies(network, draw)):
        copies = rule(network)
        counted = np.zeros((3, 3), int)
        for index, slots in zip(member, assign(network, copies), strict=True):
            held = slots[slots >= 0]
            assert len(set(held)) == len(held) == min(cache[index], 3 - blacklist[index].sum())
            assert set(slots[: permanent[index].sum()]) == set(np.flatnonzero(permanent[index]))
            assert not blacklist[index, held].any()
            counted[index, held] += 1
        np.testing.assert_array_equal(counted, copies)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda network: optimal(network, 6), "no room for 50 of those copies"),
        (lambda network: optimal(network, -1), "whole number"),
        (lambda network: uniform(network.replace(nodes=np.array([2.5]))), "whole numbers of nodes"),
        (lambda network: assign(network, [6] * 50), "300 copies but 250 slots"),
        (lambda network: assign(network, [51] + [0] * 49), "allow 0 to 50"),
        (lambda network: assign(network, [0.5] * 50), "whole numbers"),
        (lambda network: whole_copies(network, [0.5]), "50 items"),
    ],
)
def test_bad_input(impatience, call, message):
    with pytest.raises(InputError, match=message):
        call(impatience(Step(1)))


def test_a_cache_of_a_billion_slots_holds_every_item():
    for cache in (1e9, 1e30):
        network = Network(nodes=1000, cache=cache, contact_rate=1, demand=[3, 2, 1], utility=Step(1))
        assert assign(network, uniform(network)).tolist() == [[0, 1, 2]] * 1000
        assert optimal(network).tolist() == [[1000] * 3]
