"""Changes of demand, a catalogue that turns over, and churn: from a scenario to their closed forms."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from plain import draws
from plain.checks import SEED, assert_mean
from scipy.integrate import quad
from scipy.linalg import expm

import jaxcache as jc
from jaxcache.engine import random
from jaxcache.errors import InputError
from jaxcache.scenario import timing
from jaxcache.scenario.build import Builder
from jaxcache.scenario.scenario import Scenario
from jaxcache.simulation.delay.churn import Churn
from jaxcache.study.simulating import RunPlan


def study_of(scenario, **overrides):
    checked = Scenario(scenario, overrides)
    return timing.study(Builder(checked, checked.first))


def trace(classes="aabbb"):
    pairs = pd.DataFrame([(a, b) for a, b in itertools.combinations(range(len(classes)), 2)] * 2, columns=["a", "b"])
    time, kinds = np.linspace(0, 200, len(pairs)), np.array(list(classes))
    columns = {"first": pairs.a, "second": pairs.b, "start": time, "end": time}
    return pd.DataFrame(columns | {"first_class": kinds[pairs.a], "second_class": kinds[pairs.b]})


def test_a_fixed_placement_is_for_the_first_popularity_and_earns_each_epochs_welfare(delay, networks):
    """`dominant` holds items 0 and 1 and nothing else, so its welfare is their share of the requests."""
    delay["demand"]["changes"] = [{"time": 20, "swap": [[0, 9]]}, {"time": 80, "zipf": 0}]
    delay["sweep"] = {"demand.zipf": [1, 2], "warmup": [0, 50], "utility.tau": [1, 3]}
    results = jc.run(delay | {"policies": {"dominant": {}}, "replicates": 32}).sel(policy="dominant")
    assert sum(networks) == 4 * 32, "one simulation serves both deadlines"
    for zipf, (warmup, times) in itertools.product([1, 2], [(0, [20, 60, 120]), (50, [0, 30, 120])]):
        point, first = results.sel(zipf=zipf, warmup=warmup, tau=3), jc.zipf(10, zipf)
        expected = np.average([first[0] + first[1], first[9] + first[1], 0.2], weights=times)
        assert_mean(point["welfare"], expected)
        np.testing.assert_allclose(point["expected_welfare"], expected, rtol=1e-12)
    assert "optimum_note" not in results.attrs


def weighted_demand(study):
    return sum(share * epoch.network.demand for share, epoch in study.epochs())


def test_epochs_divide_the_counted_time(delay):
    first = 0.2 * jc.zipf(10)
    assert [(share, type(epoch)) for share, epoch in study_of(delay).epochs()] == [(1, type(study_of(delay)))]
    changes = [{"time": 20, "zipf": 2}, {"time": 80, "zipf": 0}, {"time": 195, "zipf": 3}]
    study = study_of(delay, cooldown=10, **{"demand.changes": changes})
    spans = [(epoch.timeline.warmup, epoch.timeline.horizon - epoch.cooldown) for _, epoch in study.epochs()]
    assert spans == [(50, 80), (80, 190)]
    np.testing.assert_allclose(weighted_demand(study)[0], (30 * 0.2 * jc.zipf(10, 2) + 110 * 0.02) / 140)

    delay["demand"]["turnover"] = {"every": 7, "source": 0}
    assert [share for share, _ in study_of(delay).epochs()] == [1], "alike items have one optimum in every epoch"
    mean = np.mean([np.roll(first, -(time // 7)) for time in range(50, 200)], axis=0)
    on_trace = study_of(delay, cooldown=0, network={"trace": trace(), "cache": 2})
    for study, count in (study_of(delay, **{"network.blacklist": [3]}), 10), (on_trace, 22):
        assert len(list(study.epochs())) == count
        np.testing.assert_allclose(weighted_demand(study)[0], mean)


def test_a_source_holds_every_item_and_stays_in_its_class(delay):
    delay["demand"]["turnover"] = {"every": 7, "source": 3}
    delay["network"] |= {"nodes": [2, 8], "cache": [1, 2], "blacklist": [4], "contact_rate": [[1, 2], [2, 3]]}
    study = study_of(delay)
    network = study.network
    assert (network.nodes.tolist(), network.cache.tolist()) == ([2, 1, 1, 6], [1, 2, 10, 2])
    assert study.member.tolist() == [0, 1, 1, 1]
    assert network.contact_rate[2].tolist() == [2, 3, 3, 3]
    assert network.permanent.sum(axis=1).tolist() == [0, 0, 10, 0]
    assert network.blacklist.sum(axis=1).tolist() == [1, 1, 0, 1]
    for by_class, caches in (False, [1, 2, 1, 10, 2]), (True, [1, 2, 10, 2]):
        on_trace = study_of(delay, network={"trace": trace("ababb"), "cache": [1, 2], "by_class": by_class})
        assert on_trace.network.cache.tolist() == caches


SOURCE = {
    "replicates": 64,
    "horizon": 400,
    "warmup": 100,
    "record": ["by_node", "by_item"],
    "network": {"nodes": 5, "cache": 1, "contact_rate": 0.4, "churn": {"online": 3, "offline": 1, "lose_cache": True}},
    "demand": {"items": 4, "zipf": 1.0, "turnover": {"every": 10, "source": 0}},
    "utility": {"kind": "step", "tau": 3},
    "policies": {"dominant": {}},
}


def served_in_time(online, offline):
    """By the one source, from a chain over whether each of the two is on. The requester is on when it asks."""
    one, share = np.array([[-1 / online, 1 / online], [1 / offline, -1 / offline]]), online / (online + offline)
    both = np.kron(one, np.eye(2)) + np.kron(np.eye(2), one) - np.diag([0.4, 0, 0, 0])
    return 1 - (np.array([share, 1 - share, 0, 0]) @ expm(3 * both)).sum()


def test_once_the_first_items_are_gone_only_the_source_serves_and_only_while_both_are_on():
    periods = [{"network.churn.online": 3 * pace, "network.churn.offline": pace} for pace in (0.02, 10.0)]
    sweep = {"points": periods, "demand.turnover.every": [10, 25], "utility.tau": [3, 5]}
    results = jc.run(SOURCE | {"sweep": sweep}).sel(policy="dominant", tau=3)
    assert "churn" in results.attrs["optimum_note"]
    for (point, pace), every in itertools.product(enumerate((0.02, 10.0)), (10, 25)):
        own = results.sel(point=point, every=every)
        assert_mean(own["welfare_by_node"][:, 1:].mean("node"), served_in_time(3 * pace, pace))
        assert_mean(own["contacts"], 10 * 0.4 * 400 * 0.75**2)
        assert_mean(own["requests"], 5 * 300 * 0.75)
        assert np.all(own["local_hit_rate_by_node"] == [1, 0, 0, 0, 0]) and not own["unserved"].any()
        np.testing.assert_allclose(own["expected_welfare"], 1 - 0.8 * np.exp(-0.4 * 3), rtol=1e-12)
    thinned = 1 - np.exp(-0.4 * 0.75**2 * 3)
    assert_mean(results["welfare_by_node"].sel(point=0, every=10)[:, 1:].mean("node"), thinned)
    assert served_in_time(30, 10) > thinned + 0.02, "slow switching must tell itself from fast"


def test_a_new_item_is_the_most_popular_and_a_cache_lasts_until_its_node_leaves():
    short = SOURCE | {"replicates": 512, "horizon": 6, "warmup": 0}
    results = jc.run(short | {"sweep": {"demand.turnover.every": [2, 100], "utility.tau": [3, 5]}})
    results, first = results.sel(policy="dominant", tau=3), jc.zipf(4)
    by_epoch = [first, first[[1, 2, 3, 0]], first[[2, 3, 0, 1]]]
    assert_mean(results["requests_by_item"].sel(every=2), 5 * 0.75 * 2 * np.sum(by_epoch, axis=0))

    def on_and_never_left(time):
        return (np.array([0.75, 0.25]) @ expm(time * np.array([[-1 / 3, 0], [1, -1]])))[0]

    steady = results.sel(every=100, node=slice(1, None))
    hits = (steady["local_hit_rate_by_node"] * steady["requests_by_node"]).sum("node")
    assert_mean(hits, 4 * first[0] * quad(on_and_never_left, 0, 6)[0])


def test_heavy_tailed_periods_have_their_mean_their_tail_and_a_steady_start():
    """The executors are held to these plain periods event by event."""
    nodes, churn = 300, Churn(np.array([3.0]), np.array([1.0]), np.array([2.5]))
    online, switches = draws.switches(churn, [0] * nodes, SEED, 0)
    times = [[] for _ in range(nodes)]
    for time, _, (node,) in itertools.takewhile(lambda switch: switch[0] < 400, switches):
        times[node].append(time)
    for moment in 0, 1, 10:
        assert_mean([on != np.searchsorted(own, moment) % 2 for on, own in zip(online, times, strict=True)], 0.75)
    assert_mean([np.searchsorted(own, 2) for own in times], 2 * 2 / (3 + 1))
    gaps = np.concatenate([np.diff(own)[1 - on :: 2][:20] for on, own in zip(online, times, strict=True)])
    assert_mean(gaps > 6, (1 + 6 / 1.5) ** -2.5)


def test_further_streams_are_no_other_replicates():
    with jax.enable_x64(True):
        keys = [random.stream(random.root(SEED), np.arange(50), purpose) for purpose in range(6)]
        assert len(np.unique(keys)) == 6 * 2 * 50


LOG = pd.DataFrame({"time": [0.0, 300.0], "client": [0, 1], "item": [0, 1]})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"demand.changes": [{"time": 200, "zipf": 0}]}, "not before the horizon"),
        (
            {"demand.changes": [{"time": 9, "zipf": 0}], "sweep.horizon": [9, 60, 70, 80, 90], "warmup": 0},
            "horizon of 9",
        ),
        ({"demand.changes": [{"time": 9, "zipf": 0}, {"time": 8, "zipf": 1}]}, "later time"),
        ({"demand.changes": [{"time": 9, "swap": [[0, 10]]}]}, "items below 10"),
        ({"demand.changes": [{"time": 9, "zipf": 0}], "demand.turnover.every": 1}, "cannot go with"),
        ({"demand.turnover.every": 1}, "a place to appear"),
        ({"demand.turnover": {"every": 0, "source": 0}}, "turnover.every is 0"),
        ({"demand.turnover": {"every": 1, "source": 10}}, "from 0 to 9"),
        ({"demand.turnover": {"every": 1e-9, "source": 0}}, "events in one network"),
        ({"demand.turnover": {"every": 1, "source": 0}, "network.cache": [1, 2]}, "2 entries"),
        ({"demand": {"trace": LOG, "turnover": {"every": 1, "source": 0}}}, "comes from demand.trace"),
        ({"network": {"trace": trace(), "cache": 1}, "demand.turnover": {"every": 0.01, "source": 0}}, "20,000 new"),
        ({"network.churn": {"online": 0, "offline": 1}}, "churn.online is 0"),
        ({"network.churn": {"online": 1, "offline": -1}}, "churn.offline is -1"),
        ({"network.churn": {"online": 1}}, "churn.offline is missing"),
        ({"network.churn": {"online": [1, 2], "offline": 1}}, "churn.online has 2 entries"),
        ({"network.churn": {"online": 1, "offline": 1, "tail": 1}}, "tail is 1; it should be greater than 1"),
        ({"network.churn": {"online": 1e-9, "offline": 1e-9}}, "events in one network"),
        ({"network.churn": {"online": 1, "offline": 1, "loose_cache": True}}, "did you mean 'lose_cache'"),
    ],
)
def test_an_impossible_change_or_period_is_refused_before_any_work(delay, overrides, message):
    with pytest.raises(InputError, match=message):
        RunPlan(Scenario(delay | {"cooldown": 0}, overrides))


def test_a_study_of_cost_has_no_churn_or_turnover(cost):
    for key, value in ("network.churn", {"online": 1, "offline": 1}), ("demand.turnover", {"every": 1}):
        with pytest.raises(InputError, match="belongs to a study of delay"):
            Scenario(cost, {key: value})


@pytest.mark.parametrize("verb", [jc.solve, jc.fluid])
def test_the_models_say_that_they_stand_still(delay, verb):
    delay["policies"] = {"qcr": {}}
    still = verb(delay)
    moving = verb(delay, overrides={"demand.changes": [{"time": 80, "zipf": 0}]})
    assert "optimum_note" not in still.attrs and "first popularity" in moving.attrs["optimum_note"]
    assert moving["relaxed_welfare"] == still["relaxed_welfare"]
