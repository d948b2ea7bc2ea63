"""The best whole copies, for several classes and for many networks at once."""

import itertools

import jax
import numpy as np
import pytest

import jaxcache as jc
from jaxcache.theory import exchange, placements
from jaxcache.theory.placements import optimal, optimal_batch
from jaxcache.theory.rounding import whole_limits


def plain_welfare(network, copies):
    """The welfare of each of many placements, for a waiting cost or a deadline, in NumPy alone."""
    missing = 1 - copies / network.nodes[:, None]
    rate = network.infrastructure_rate[:, None] + network.contact_rate @ copies
    weight = network.nodes[:, None] * network.demand
    (_, deadline), is_deadline = network.utility.parts, network.utility.choice == 1
    with np.errstate(all="ignore"):
        worth = np.where(is_deadline, 1 - missing * np.exp(-rate * deadline.tau), np.where(missing, -missing / rate, 0))
        return np.where(weight > 0, weight * worth, 0).sum(axis=(-2, -1)) / weight.sum()


def every_placement(network, min_copies):
    def rows(index):
        nodes = int(network.nodes[index])
        ranges = map(range, nodes * network.permanent[index], nodes * ~network.blacklist[index] + 1)
        return [row for row in itertools.product(*ranges) if sum(row) == nodes * network.cache[index]]

    copies = np.array(list(itertools.product(*map(rows, range(network.classes)))))
    return copies[copies.sum(axis=1).min(axis=1) >= min_copies]


def tiny(seed):
    rng = np.random.default_rng(seed)
    rates = np.triu(rng.choice([0, 0.02, 0.5], (3, 3)) * rng.uniform(0.5, 2, (3, 3)))
    first, second = rng.permutation(4)[:2]
    return jc.Network(
        nodes=rng.integers(1, 4, 3) if seed % 5 == 0 else [1, 1, 1],
        cache=rng.integers(1, 3, 3),
        contact_rate=rates + np.triu(rates, 1).T,
        infrastructure_rate=rng.choice([0, 0.02], 3),
        demand=rng.choice([0, 1, 2, 5], (3, 4)) + np.eye(3, 4),
        utility=jc.Mixed([jc.Power(0), jc.Step(rng.uniform(1, 20))], seed % 2),
        permanent=[[first] * (seed % 7 == 0), [], []],
        blacklist=[[], [second] * (seed % 3 == 0), []],
    )


def test_several_classes_equal_enumeration_on_tiny_networks():
    for seed in range(300):
        network = tiny(seed)
        min_copies = int(seed % 4 == 3 and network.nodes @ network.cache >= 4)
        candidates, copies = every_placement(network, min_copies), optimal(network, min_copies)
        assert (candidates == copies).all(axis=(1, 2)).any(), seed
        best = plain_welfare(network, candidates).max()
        assert plain_welfare(network, copies) == pytest.approx(best, rel=1e-11), seed


def test_the_fractional_optimum_from_the_best_whole_copies_is_never_below_them():
    for network in map(tiny, range(20, 40)):
        copies = optimal(network)
        whole = plain_welfare(network, copies)
        if np.isfinite(whole):
            assert jc.optimum(network, start=copies / network.nodes[:, None]).welfare >= whole - 1e-9


def test_three_nodes_that_must_all_change_at_once():
    demand = np.array([[2.0, 5, 2, 0], [2, 1, 2, 1], [2, 5, 0, 2]])
    rates = {"contact_rate": [[0, 0.02, 0.5], [0.02, 0, 0], [0.5, 0, 0]], "infrastructure_rate": [0, 0.02, 0.02]}
    utility = jc.Mixed([jc.Power(0), jc.Step(1)], 0)
    network = jc.Network(nodes=[1, 1, 1], cache=2, demand=demand, utility=utility, **rates)
    best = plain_welfare(network, every_placement(network, 0)).max()
    assert plain_welfare(network, optimal(network)) == pytest.approx(best) == pytest.approx(-2.9647, abs=1e-4)


def test_exchanges_mend_a_network_too_large_to_solve_whole(monkeypatch):
    """Groups of three nodes that never meet another group: the best is each group's own, found by enumeration."""
    from scipy.linalg import block_diag

    parts = [tiny(seed) for seed in (1, 11, 13, 17, 19, 23, 29, 31)]
    parts = [part.replace(utility=parts[0].utility) for part in parts]
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in ("nodes", "cache", "demand")}
    network = jc.Network(
        contact_rate=block_diag(*(part.contact_rate for part in parts)),
        infrastructure_rate=np.concatenate([part.infrastructure_rate for part in parts]),
        utility=parts[0].utility,
        **joined,
    )
    best = [plain_welfare(part, every_placement(part, 0)).max() for part in parts]
    best = np.average(best, weights=[part.demand.sum() for part in parts])
    assert plain_welfare(network, optimal(network)) == pytest.approx(best, rel=1e-11)
    monkeypatch.setattr(placements, "exchanged", lambda network, copies, *_: copies)
    assert plain_welfare(network, optimal(network)) < best - 1e-4


def test_exchanges_near_the_present_copies_reach_the_best_of_large_classes(monkeypatch):
    network = tiny(1).replace(nodes=np.array([4.0, 5, 3]), cache=np.ones(3), contact_rate=np.full((3, 3), 0.02))
    best = plain_welfare(network, every_placement(network, 0)).max()
    monkeypatch.setattr(exchange, "_EXACT_WORK", 0)
    monkeypatch.setattr(exchange, "_all_choices", lambda group, _: exchange._near_choices(group, start, 99))
    start = placements.uniform(network)
    with jax.enable_x64(True):
        copies = exchange.exchanged(network, start, whole_limits(network), 0)
    assert plain_welfare(network, start) < plain_welfare(network, copies) == pytest.approx(best, rel=1e-11)


def one_copy_at_a_time(network, min_copies):
    """Reich and Chaintreau's greedy algorithm, for the first class."""
    copies = network.nodes[:, None] * network.permanent
    copies[0] = np.maximum(copies[0], min_copies - copies[1])
    while copies[0].sum() < network.nodes[0] * network.cache[0]:
        trials = copies + np.eye(network.items)[:, None] * [[1], [0]]
        allowed = (copies[0] < network.nodes[0]) & ~network.blacklist[0]
        copies = trials[np.argmax(np.where(allowed, plain_welfare(network, trials), -np.inf))]
    return copies


@pytest.mark.parametrize(("servers", "min_copies"), [(9, 0), (9, 2), (70, 0)], ids=["table", "min_copies", "no table"])
def test_a_batch_equals_the_greedy_algorithm(servers, min_copies):
    rng, count = np.random.default_rng(servers), 300
    network = jc.Network(
        nodes=[servers, 3],
        cache=[3, 1],
        contact_rate=0.01,
        demand=np.ones(6),
        utility=jc.Mixed([jc.Power(0), jc.Step(1)], 1),
        permanent=[[0], [4]],
        blacklist=[[4], []],
    )
    demand, rates = rng.lognormal(0, 1, (count, 2, 6)), rng.uniform(0, 0.1, (count, 2))
    batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], network).replace(demand=demand, infrastructure_rate=rates)
    found = optimal_batch(batch, min_copies)
    assert found.shape == (count, 2, 6)
    for place in range(0, count, 13):
        one = network.replace(demand=demand[place], infrastructure_rate=rates[place])
        np.testing.assert_array_equal(found[place], one_copy_at_a_time(one, min_copies))
        np.testing.assert_array_equal(found[place], optimal(one, min_copies))


def test_a_batch_gives_ties_to_the_first_items():
    network = jc.Network(nodes=5, cache=2, contact_rate=0.1, demand=np.ones(4), utility=jc.Step(1))
    batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], network)
    found = optimal_batch(batch.replace(utility=batch.utility.replace(tau=np.resize([1, 1e5], 256))))
    assert np.all(found == [3, 3, 2, 2]) and optimal(network).tolist() == [[3, 3, 2, 2]]


def test_a_batch_of_several_classes():
    rates = np.array([tiny(seed).contact_rate for seed in range(3)])
    batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], tiny(1)).replace(contact_rate=rates)
    for copies, rate in zip(optimal_batch(batch), rates, strict=True):
        network = tiny(1).replace(contact_rate=rate)
        assert plain_welfare(network, copies) == pytest.approx(
            plain_welfare(network, every_placement(network, 0)).max()
        )
