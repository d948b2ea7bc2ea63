import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, linprog

from jaxcache.errors import InputError
from jaxcache.model.demand import zipf
from jaxcache.model.partition import Partition
from jaxcache.theory.cost.best_placement import best_placement
from jaxcache.theory.cost.lru import lru_hit_rates
from jaxcache.theory.cost.rates import hit_rates
from jaxcache.theory.cost.selfish import best_response, critical_number, selfishness
from jaxcache.theory.cost.split import best_split, best_split_slots, relaxed_split, split_cost

SEEDS = st.integers(0, 2**32)


def pattern(slots, nodes=40, cache=50, items=5000):
    """Split Cache's copies: on every node, on one, on none."""
    rank = np.arange(items)
    return np.where(rank < slots, nodes, rank < slots + nodes * (cache - slots))


def counted(holds, demand, rebate):
    """Local hits, remote hits and cost, one node and item at a time."""
    local = remote = 0
    for (node, item), share in np.ndenumerate(demand / demand.sum()):
        if holds[node, item]:
            local += share
        elif holds[:, item].any():
            remote += share
    return local, remote, rebate * remote + 1 - local - remote


@given(SEEDS)
def test_hit_rates_equal_a_count(seed):
    rng = np.random.default_rng(seed)
    demand, holds, rebate = rng.random((2, 6)), rng.random((5, 6)) < 0.3, rng.random()
    partition = Partition(nodes=[3, 2], cache=6, demand=demand, rebate=rebate)
    copies = [holds[:3].sum(axis=0), holds[3:].sum(axis=0)]
    rates = counted(holds, demand[[0, 0, 0, 1, 1]], rebate)
    assert hit_rates(partition, copies) == pytest.approx(rates)


@pytest.mark.parametrize(
    ("rebate", "slots", "cost"),
    [(0.5, 14, 0.53450007), (0.7, 26, 0.63357463), (0.8, 34, 0.67306838), (0.9, 42, 0.70293871)],
)
def test_reference_splits(phones, rebate, slots, cost):
    partition, shuffled = phones(rebate=rebate), np.random.default_rng(0).permutation(zipf(5000, 0.8))
    assert best_split(partition) == pytest.approx((slots, cost), abs=1e-8)
    assert best_split_slots(7 * shuffled, 50, rebate, 40) == slots
    assert split_cost(phones(rebate=rebate, demand=shuffled), slots / 50) == pytest.approx(cost, abs=1e-8)
    assert hit_rates(partition, pattern(slots)).cost == pytest.approx(cost, abs=1e-8)
    relaxed = relaxed_split(partition)
    assert abs(50 * relaxed.share - slots) < 1 and cost - 1e-4 < relaxed.cost < cost


@given(SEEDS)
def test_no_share_beats_the_relaxed_split_for_any_popularity(seed):
    rng = np.random.default_rng(seed)
    demand = np.round(rng.lognormal(0, 1.5, 30)) + np.eye(30)[0]
    partition = Partition(nodes=rng.integers(1, 8), cache=rng.integers(1, 35), demand=demand, rebate=rng.random())
    costs = [split_cost(partition, share) for share in np.linspace(0, 1, 50)]
    assert relaxed_split(partition).cost <= min(*costs, best_split(partition).cost) + 1e-5


def test_a_lone_node_duplicates_everything():
    assert best_split_slots(zipf(100), 10, 0.3, 1) == 10


@pytest.mark.parametrize(("rebate", "partial"), [(0.5, 0), (0.7, 0), (0.8, 1), (0.9, 1)])
def test_under_equal_demand_the_best_placement_is_split_cache_but_for_one_item(phones, rebate, partial):
    partition = phones(rebate=rebate)
    found, split = best_placement(partition), best_split(partition)
    assert np.sum((found.copies > 1) & (found.copies < 40)) == partial
    assert found.cost == pytest.approx(split.cost - partial * 1.3e-6, abs=5e-8)
    # A class without slots or demand changes nothing, but calls for the linear program.
    program = best_placement(phones(rebate=rebate, nodes=[40, 1], cache=[50, 0], demand=[zipf(5000, 0.8), [0] * 5000]))
    assert program.cost == pytest.approx(found.cost, abs=1e-12)


@given(SEEDS, st.booleans())
def test_the_best_placement_equals_brute_force(seed, equal):
    rng = np.random.default_rng(seed)
    demand = np.broadcast_to(rng.lognormal(0, 1, (1 if equal else 2, 6)), (2, 6))
    cache, rebate = [2, 2] if equal else [1, 2], rng.choice([0, 1, *rng.random(4)])
    partition = Partition(nodes=[2, 1], cache=cache, demand=demand, rebate=rebate)
    caches = [[np.isin(range(6), held) for held in itertools.combinations(range(6), cache[k])] for k in (0, 0, 1)]
    holds = np.array(list(itertools.product(*caches)))
    prices = np.where(holds, 0, np.where(holds.any(axis=1, keepdims=True), rebate, 1))
    least = np.sum(prices * demand[[0, 0, 1]], axis=(1, 2)).min() / demand[[0, 0, 1]].sum()
    found = best_placement(partition)
    assert found.cost == pytest.approx(least) == hit_rates(partition, found.copies).cost
    assert found.copies.dtype == np.int64 and not found.lower_bound


@given(SEEDS)
def test_with_sizes_it_is_the_bound_of_the_unpruned_program(seed):
    rng = np.random.default_rng(seed)
    demand, sizes, cache = rng.lognormal(0, 1, (2, 30)), rng.integers(1, 5, 30), np.array([3, 6])
    found = best_placement(Partition(nodes=[1, 1], cache=cache, demand=demand, rebate=0.4, sizes=sizes))
    share = demand / demand.sum()
    whole = linprog(
        -np.concatenate([0.4 * share.ravel(), 0.6 * share.sum(axis=0)]),
        A_ub=np.vstack([np.kron(np.eye(2, 3), sizes), np.kron([-1, -1, 1], np.eye(30))]),
        b_ub=np.concatenate([cache, np.zeros(30)]),
        bounds=[(0, int(fits)) for fits in (sizes <= np.array([[3], [6], [6]])).ravel()],
    )
    assert found.lower_bound and found.cost == pytest.approx(1 + whole.fun)


def test_one_size_is_a_smaller_cache(phones):
    halved = phones(cache=100, sizes=2)
    assert best_placement(halved)[1:] == (best_placement(phones()).cost, False)
    assert split_cost(halved, 0.68) == pytest.approx(0.67306838, abs=1e-8)
    assert lru_hit_rates(halved) == pytest.approx(lru_hit_rates(phones()))


@pytest.mark.parametrize("theirs", [0, 10, 34, 50])
def test_selfish_figures_equal_those_of_the_placement(phones, theirs):
    widest, unique = max(theirs, 34), np.array([[5 * (50 - theirs)], [35 * (50 - 34)]])
    rank = np.arange(5000)
    once = (rank >= widest) & (rank < widest + unique.sum())
    copies = np.array([5 * (rank < theirs), 35 * (rank < 34)]) + once * unique / unique.sum()
    kinds, outcome = phones(nodes=[5, 35]), selfishness(phones(), 5, theirs)
    assert outcome.cost == pytest.approx(hit_rates(kinds, copies).cost)
    holders = copies.sum(axis=0)
    fetched = zipf(5000, 0.8) * (40 * np.minimum(holders, 1) - holders)  # while each node makes one request
    assert outcome[3:] == pytest.approx(0.8 * copies @ (fetched / np.maximum(holders, 1)) / [5, 35])
    only_selfish = phones(nodes=[5, 35], demand=np.outer([1, 0], zipf(5000, 0.8)))
    assert outcome.selfish_cost == pytest.approx(hit_rates(only_selfish, copies).cost)


def test_the_printed_costs_are_equations_20_and_26(phones):
    top = np.concatenate([[0], np.cumsum(zipf(5000, 0.8))])
    slots = 35 * 16 + 5 * 40
    unique = top[34 + slots] - top[34]
    printed, real = (selfishness(phones(), 5, 10, as_printed=flag) for flag in (True, False))
    assert printed.cooperative_cost == pytest.approx(1 - (0.2 + 0.8 * 16 / slots) * unique - top[34])
    assert printed.selfish_cost == pytest.approx(1 - (0.2 + 0.8 * 40 / slots) * unique - top[10])
    assert printed.selfish_cost - real.selfish_cost == pytest.approx(0.2 * (top[34] - top[10]))


@pytest.mark.parametrize(("rebate", "slots"), [(0.5, 50), (0.8, 50), (0.85, 0), (0.9, 0)])
def test_best_response_and_critical_number(phones, rebate, slots):
    partition = phones(rebate=rebate)
    assert best_response(partition) == slots
    critical = critical_number(partition)
    outcome = selfishness(partition, [1, critical, critical + 1], slots)
    assert (outcome.selfish_rebate > outcome.cooperative_rebate).tolist() == [True, True, False]


def test_che(phones):
    rates, popularity = lru_hit_rates(phones()), zipf(5000, 0.8)
    held = 1 - np.exp(-popularity * brentq(lambda time: np.sum(1 - np.exp(-popularity * time)) - 50, 1, 1e3))
    assert rates[:2] == pytest.approx((popularity @ held, popularity @ ((1 - held) * (1 - (1 - held) ** 39))))
    assert round(rates.local, 4) == 0.1359 and round(rates.cost, 3) == 0.772
    assert lru_hit_rates(phones(cache=5000)) == pytest.approx((1, 0, 0))
    assert lru_hit_rates(phones(cache=0)) == pytest.approx((0, 0, 1))

    def cost(cache):
        return lru_hit_rates(phones(cache=cache)).cost

    assert jax.grad(cost)(50.0) == pytest.approx((cost(50.001) - cost(49.999)) / 0.002, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda phones: phones(rebate=1.2), "pricing.rebate is 1.2"),
        (lambda phones: phones(rebate=np.nan), "from 0 to 1"),
        (lambda phones: phones(sizes=51), "larger than every cache"),
        (lambda phones: phones(sizes=0), "must be positive"),
        (lambda phones: phones(sizes=[1, 2]), "5000 items"),
        (lambda phones: split_cost(phones(), -0.1), "duplicate_share is -0.1"),
        (lambda phones: best_split(phones(nodes=[1, 1], cache=[1, 2])), "same network.cache"),
        (lambda phones: hit_rates(phones(), np.ones(5000)), "do not fit"),
        (lambda phones: hit_rates(phones(), pattern(1, nodes=41)), "from 0 to network.nodes"),
        (lambda phones: selfishness(phones(), 40, 0), "from 1 to 39"),
        (lambda phones: selfishness(phones(nodes=[1, 1], demand=[[1, 2], [2, 1]]), 1, 0), "one demand"),
    ],
)
def test_bad_input(phones, call, message):
    with pytest.raises(InputError, match=message):
        call(phones)


def test_a_cache_of_a_billion_slots_costs_nothing(phones):
    for cache in (1e9, 1e30):
        partition = phones(cache=cache)
        assert best_placement(partition).cost == pytest.approx(0, abs=1e-12)
        assert selfishness(partition, 1, best_response(partition)).cooperative_cost == pytest.approx(0, abs=1e-12)
