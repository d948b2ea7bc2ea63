import itertools

import numpy as np
import pytest
from plain import draws
from plain.checks import SEED

from jaxcache.engine.source import Replay
from jaxcache.errors import InputError
from jaxcache.simulation.cost.study import link_events
from jaxcache.simulation.sources import (
    CONTACTS,
    REQUESTS,
    VISITS,
    Lossy,
    PoissonContacts,
    PoissonRequests,
    PoissonVisits,
    Slotted,
)

NODES = np.array([3.0, 1.0, 2.0])
MEMBER = np.array([0, 0, 0, 1, 2, 2])


def before(horizon, source, replicate=0, kind=CONTACTS, seed=SEED):
    return np.array(list(itertools.takewhile(lambda e: e[0] < horizon, draws.events(source, seed, replicate, kind))))


def assert_poisson(events, expected):
    """The counts of events, by their fields, are within four standard errors."""
    counts = np.zeros(np.shape(expected))
    np.add.at(counts, tuple(events.astype(int).T), 1)
    assert np.all(np.abs(counts - expected) <= 4 * np.sqrt(expected)), (counts, expected)


def test_each_pair_meets_at_the_rate_of_its_classes():
    rates = np.array([[0.5, 0.1, 0.0], [0.1, 9.0, 1.0], [0.0, 1.0, 2.0]])
    source = PoissonContacts(NODES, rates)
    expected = 20_000 * np.triu(rates[np.ix_(MEMBER, MEMBER)], 1)
    assert_poisson(np.sort(before(20_000, source)[:, 1:]), expected)
    assert source.expected(20_000) == pytest.approx(expected.sum())


def test_one_class_meets_evenly_after_exponential_gaps():
    events = before(10_000, PoissonContacts(np.array([5.0]), np.array([[1.0]])))
    assert_poisson(events[:, 1:], 5000 * (1 - np.eye(5)))
    edges = np.array([0, 0.001, 0.01, 0.1, 0.5, 1, 2, 4, 8, np.inf])
    gaps = np.searchsorted(edges, 10 * np.diff(events[:, 0]), "right") - 1
    assert_poisson(gaps[:, None], len(gaps) * -np.diff(np.exp(-edges)))


def test_each_node_visits_at_the_rate_of_its_class():
    rates = np.array([0.2, 0.0, 1.5])
    assert_poisson(before(20_000, PoissonVisits(NODES, rates), kind=VISITS)[:, 1:], 20_000 * rates[MEMBER])


def test_requests_follow_the_demand_of_their_epoch_whatever_its_total():
    demand = np.random.default_rng(0).exponential(size=(4, 3, 5)) ** 2 * np.array([1, 0, 0.3, 0])[:, None, None]
    demand[:, :, 3] = 0
    changes = np.array([2000.0, 2500.0, 6500.0])
    source = PoissonRequests(NODES, demand, changes)
    events = before(np.inf, source, kind=REQUESTS)
    events[:, 0] = np.searchsorted(changes, events[:, 0], "right")
    expected = demand[:, MEMBER] * np.array([2000, 500, 4000, 0])[:, None, None]
    assert_poisson(events, expected)
    assert source.expected(9000) == pytest.approx(expected.sum())


def test_searches_get_lost_whatever_they_are_for():
    demand = np.array([[[1.0, 3.0]]])
    events = before(10_000, Lossy(PoissonRequests(np.array([2.0]), demand, np.empty(0)), 0.2))
    assert_poisson(events[:, 1:], 10_000 * np.broadcast_to(np.outer(demand, [0.8, 0.2]), (2, 2, 2)))


def test_replicates_seeds_and_purposes_are_independent():
    source, count = PoissonVisits(np.array([1000.0]), np.array([0.001])), 20_000
    streams = [(0, CONTACTS, 0), (1, CONTACTS, 0), (2, CONTACTS, 0), (0, REQUESTS, 0), (0, VISITS, 0), (0, CONTACTS, 1)]
    rows = []
    for stream in streams:
        time, node = before(1.1 * count, source, *stream)[: count + 1].T
        rows += [np.diff(time), node[1:], node[:-1]]
    rows.append(list(itertools.islice(draws.uniforms(0, 0), count)))
    assert np.abs(np.triu(np.corrcoef(rows), 1)).max() < 4 / np.sqrt(count)


def test_nothing_happens_at_a_rate_of_zero_or_in_an_empty_record():
    nothing = np.empty(0)
    for source in PoissonContacts(np.array([1.0]), np.array([[1.0]])), Replay(nothing, nothing, period=3.0):
        assert len(before(np.inf, source)) == 0


def test_a_replay_ends_or_starts_again():
    time, node = np.array([0.0, 1.5, 1.5]), np.array([2, 0, 1])
    assert before(np.inf, Replay(time, node)).tolist() == [[0, 2], [1.5, 0], [1.5, 1]]
    assert before(9, Replay(time, node, period=4))[3:].tolist() == [[4, 2], [5.5, 0], [5.5, 1], [8, 2]]


def test_slots_move_events_to_their_start_or_end():
    source = Replay(np.array([0.0, 0.4, 0.5, 1.7]))
    assert before(np.inf, Slotted(source, 0.5, 0.0)).ravel().tolist() == [0, 0, 0.5, 1.5]
    assert before(np.inf, Slotted(source, 0.5, 1.0)).ravel().tolist() == [0.5, 0.5, 1, 2]


@pytest.mark.parametrize(("time", "period"), [([2, 1], None), ([-1, 1], None), ([0, np.nan], None), ([0, 5], 4)])
def test_a_replay_that_would_turn_time_back_is_refused(time, period):
    with pytest.raises(InputError, match="replayed events"):
        Replay(np.array(time), np.zeros(2), period=period)


@pytest.mark.parametrize("seed", range(5))
def test_a_link_is_up_whenever_a_contact_of_its_pair_lasts(seed):
    rng = np.random.default_rng(seed)
    start, a = np.append(0, rng.integers(0, 30, 39)), rng.integers(0, 4, 40)
    end, b = start + np.append(0, rng.integers(0, 5, 39)), (a + rng.integers(1, 4, 40)) % 4
    events = before(np.inf, link_events(start, end, a, b))
    assert events[:, 3].sum() == 40
    for now in np.arange(0, 36, 0.5):
        state = {frozenset(pair): up for time, *pair, up in events if time <= now}
        lasting = (start <= now) & (now <= end)
        assert {pair for pair, up in state.items() if up} == set(map(frozenset, np.transpose([a, b])[lasting]))
