"""Both executors against the plain version, event by event. Each test batches several draws of one structure."""

import numpy as np
import pytest
from plain.checks import assert_fast_path, assert_plain
from plain.setups import set_up

from jaxcache.engine.source import Replay
from jaxcache.model.demand import zipf
from jaxcache.model.partition import Partition
from jaxcache.policies.benefit import Benefit
from jaxcache.policies.classic import LFU, LRU, Random
from jaxcache.policies.split import Split
from jaxcache.simulation.cost.study import CostStudy, link_events
from jaxcache.simulation.setup import Timeline

ITEMS = 80


def study(seed, nodes=(4, 3, 1), cache=(6, 4, 0), sized=False, moving=False, hops=None, logged=False):
    """Unequal demand that changes twice, and searches that get lost in all but the first draw."""
    rng, everyone = np.random.default_rng(seed), sum(nodes)

    def demand():
        return zipf(ITEMS, 0.9)[rng.permutation(ITEMS)] * rng.uniform(0.3, 1.7, (len(nodes), ITEMS)) * 20 / everyone

    sizes = rng.permutation(np.resize([0.5, 1, 1.5, 2.5, 4], ITEMS)) if sized else None
    partition = Partition(nodes=nodes, cache=cache, demand=demand(), rebate=rng.uniform(0.4, 0.9), sizes=sizes)
    links = requests = None
    if moving:  # each pair has its own times, which never overlap, so that all draws have as many events
        pairs = rng.permutation(np.transpose(np.triu_indices(everyone, 1)))[: 3 * everyone]
        times = np.sort(rng.uniform(0, 40, (len(pairs), 3, 2)).reshape(len(pairs), 6)).reshape(-1, 2)
        links = link_events(*times.T, *np.repeat(pairs, 3, axis=0).T)
    if logged:
        time = np.sort(rng.integers(1, 180, 900)) / 4
        requests = Replay(time, rng.integers(0, everyone, 900), rng.choice(ITEMS, 900, p=zipf(ITEMS)))
    breakdowns = ("by_class", "by_node", "by_item") if logged or (sized and not moving) else ()
    timeline = Timeline(40.0, 10.0, ("cost", "copies", *breakdowns), 400)
    changes = ((15.0, demand()), (25.0 + 10 * seed, demand()))
    return CostStudy(partition, timeline, links, requests, hops, 0.1 * seed, changes)


def check(cases):
    rows = assert_plain(cases)
    assert all(row["local_hit_rate"] > 0 for row in rows)
    assert any(row["remote_hit_rate"] > 0 for row in rows)
    scratch = "u64[2]", "pred[12]", "f64[4]"  # a set of nodes, a mask of slots, the counts of selfish nodes
    assert_fast_path(set_up(cases[0][0], cases[0][1]), scratch)
    return rows


@pytest.mark.parametrize("policy", [LRU(), LFU()], ids=["lru", "lfu"])
def test_a_replayed_log_gives_exactly_the_plain_hits(policy):
    check([(study(seed, logged=True), policy) for seed in range(3)])


@pytest.mark.parametrize("policy", [LFU(), Random()], ids=["lfu", "random"])
def test_eviction_of_unequal_items_in_changing_partitions(policy):
    check([(study(seed, sized=True, moving=True, hops=hops), policy) for seed, hops in enumerate([1, None, 0])])


def test_random_eviction_with_a_part_of_a_slot_to_spare():
    check([(study(seed, cache=(6, 2.5, 0.5)), Random()) for seed in range(2)])


def test_split_with_selfish_nodes():
    policies = [Split(share, selfish, own) for share, selfish, own in [(0.5, 1, 1.0), (0.0, 5, 0.4), (1.0, 3, 0.0)]]
    check([(study(seed), policy) for seed, policy in enumerate(policies)])


def test_split_that_adapts_and_tags_on_more_than_64_nodes():
    cases = [study(seed, nodes=(70,), cache=3, moving=True, hops=hops) for seed, hops in enumerate([2, None])]
    check([(case, Split(selfish=66 - 60 * k, selfish_share=1.0)) for k, case in enumerate(cases)])


@pytest.mark.parametrize("tag", [True, False])
def test_split_with_unequal_items_in_changing_partitions(tag):
    shares = ["optimal"] * 2 if tag else [0.25, 0.5, 1.0]
    check([(study(k, sized=True, moving=True), Split(share, partition_tag=tag)) for k, share in enumerate(shares)])


def test_benefit_on_known_rates_with_unequal_items():
    check([(study(seed, sized=True), Benefit()) for seed in range(3)])


def test_benefit_on_estimated_rates_on_more_than_64_nodes():
    check([(study(seed, nodes=(40, 30), cache=(2, 3), moving=True, hops=3), Benefit("estimated")) for seed in range(3)])
