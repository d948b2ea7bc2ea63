"""The measures, from a scenario to their closed forms."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from plain.checks import assert_mean
from scipy.optimize import brentq

import jaxcache as jc
from jaxcache.errors import InputError
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.simulating import RunPlan

NODES, RATE, VISITS = np.array([3, 4, 1]), np.array([0.5, 1.0, 2.0]), np.array([0.1, 0.3, 0.0])
CONTACTS = np.array([[0.1, 0.05, 0.2], [0.05, 0.2, 0.02], [0.2, 0.02, 0.0]])
POPULARITY = np.array([[0.4, 0.3, 0.2, 0.1], [0.1, 0.2, 0.3, 0.4], [0.3, 0.3, 0.37, 0.03]])
SIZES, HELD = np.array([1.0, 5.0, 2.0, 9.0]), np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 0]])
CLASSES = {
    "replicates": 48,
    "horizon": 1500,
    "warmup": 300,
    "record": ["by_class", "by_node", "by_item", "delay", "over_time"],
    "record_times": 2,
    "network": {
        "nodes": NODES,
        "cache": [2, 2, 0],
        "permanent": [[0, 1], [1, 2], []],
        "contact_rate": CONTACTS,
        "infrastructure_rate": VISITS,
    },
    "demand": {"popularity": POPULARITY, "rate": RATE, "sizes": SIZES},
    "utility": {"kind": "step", "tau": 2},
    "policies": {"uniform": {}},
}
PEERS = CONTACTS @ (NODES[:, None] * HELD)
SERVICE = PEERS + VISITS[:, None]
WAIT = np.divide(1 - HELD, SERVICE, where=SERVICE > 0, out=np.zeros(HELD.shape))  # 0 where it is never served


def within(delay):
    return HELD + (1 - HELD) * -np.expm1(-SERVICE * delay)


def formulas(chosen):
    """The measures of the requests of some classes for some items."""
    weight = chosen * (NODES * RATE)[:, None] * POPULARITY
    weight = weight / weight.sum()
    return {
        "welfare": np.sum(weight * within(2)),
        "local_hit_rate": np.sum(weight * HELD),
        "remote_hit_rate": np.sum(weight * WAIT * PEERS),
        "infrastructure_hit_rate": np.sum(weight * WAIT * VISITS[:, None]),
        "mean_delay": np.sum(weight * WAIT) / np.sum(weight * within(1e9)),
        "byte_hit_rate": np.sum(weight * SIZES * (HELD + WAIT * PEERS)) / np.sum(weight * SIZES),
        "copies_made": 0,
    }, lambda delay: np.sum(weight * within(delay))


@pytest.fixture(scope="module")
def results():
    return jc.run(CLASSES).sel(policy="uniform")


GROUPS = [
    ("", {}, 1),
    *(("_by_class", {"node_class": k}, np.eye(3)[k, :, None]) for k in range(3)),
    *(("_by_node", {"node": node}, np.eye(3)[k, :, None]) for node, k in [(2, 0), (3, 1), (7, 2)]),
    *(("_by_item", {"item": item}, np.eye(4)[item]) for item in range(4)),
    *(("_series", {"time": time}, 1) for time in (750, 1500)),
]


@pytest.mark.parametrize(("suffix", "where", "chosen"), GROUPS, ids=[f"{s}{[*w.values()]}" for s, w, _ in GROUPS])
def test_each_measure_meets_its_closed_form(results, suffix, where, chosen):
    means, cdf = formulas(chosen)
    for name, expected in means.items():
        assert_mean(results[name + suffix].sel(where), expected, error=1e-12)
    for delay in 0.1, 1.0:
        assert_mean(results["delay_cdf" + suffix].sel(where).sel(delay=delay), cdf(delay), error=1e-12)


def test_percentiles_invert_the_distribution(results):
    cdf, found = formulas(1)[1], results["delay_percentile"]
    assert np.all(found.sel(percentile=25) == 0)
    for percent in 50, 75, 95:
        assert_mean(found.sel(percentile=percent), brentq(lambda t, p=percent: cdf(t) - p / 100, 0, 1e3))
    assert np.all(results["delay_percentile_by_class"].sel(node_class=2, percentile=99) == np.inf), "3% are unserved"


def test_the_parts_add_up(results):
    served = sum(results[f"{source}_hit_rate"] for source in ("local", "remote", "infrastructure"))
    np.testing.assert_allclose(served + results["unserved"] / results["requests"], 1, rtol=1e-12)
    for suffix, dimension in ("class", "node_class"), ("node", "node"), ("item", "item"):
        assert np.all(results[f"requests_by_{suffix}"].sum(dimension) == results["requests"])
    for name, variable in results.data_vars.items():
        assert not variable.isnull().any(), name


def test_a_sweep_has_one_grid_of_delays_that_covers_every_point(results):
    sweep = {"network.infrastructure_rate[1]": [0.3, 0.0101, 0.01], "utility.tau": [1, 2]}
    swept = jc.run(CLASSES | {"replicates": 2, "sweep": sweep}, chunk_size=2).sel(policy="uniform")
    assert (results["delay"][-1], swept["delay"][-1]) == pytest.approx((10**2.75, 1000))
    same = swept.sel({"infrastructure_rate.1": 0.3, "tau": 2, "delay": results["delay"]})
    for name in "delay_cdf", "delay_cdf_by_item", "mean_delay_by_class":
        np.testing.assert_array_equal(same[name], results[name][:2])


def layout(scenario):

    return RunPlan(Scenario(scenario)).layout


def test_record_adds_only_what_it_names(delay, cost):
    def added(scenario, *record):
        return layout(scenario | {"record": record}).variables.keys() - layout(scenario).variables.keys()

    assert added(delay, "welfare") == {"time", "welfare_series", "expected_welfare_series"}
    assert added(cost, "cost") == {"time", "cost_series", "local_hit_rate_series", "remote_hit_rate_series"}
    assert added(delay, "mean_delay") == {"time", "mean_delay_series"}
    assert added(delay, "delay") == {"delay", "percentile", "delay_cdf", "delay_percentile"}
    assert layout(delay | {"record": ["delay"], "delays": [3, 0, 1, 3]}).values["delay"].tolist() == [0, 1, 3]
    for scenario, name in (cost, "delay"), (delay, "byte_hit_rate"), (delay, "by_nodes"):
        with pytest.raises(InputError, match=f"no series '{name}'"):
            added(scenario, name)


def test_the_measures_of_cost_meet_their_closed_forms():
    """Without a search, a cache of one item holds what its node asked for last. Classes stay the scenario's own."""
    rates = np.repeat(RATE, NODES)
    scenario = {
        "replicates": 32,
        "horizon": 1000,
        "warmup": 100,
        "record": ["by_class", "over_time"],
        "record_times": 2,
        "network": {"nodes": NODES, "cache": 10, "search_loss": 1.0},
        "demand": {"popularity": POPULARITY, "rate": rates, "sizes": SIZES / 3 + 5},
        "pricing": {"rebate": 0.5},
        "policies": {"lru": {}},
    }
    results = jc.run(scenario).sel(policy="lru")
    hits, sizes = np.sum(POPULARITY**2, axis=1), SIZES / 3 + 5
    assert_mean(results["cost_by_class"], 1 - hits)
    assert_mean(results["copies_made_by_class"], 1 - hits)
    assert_mean(results["byte_hit_rate_by_class"], POPULARITY**2 @ sizes / (POPULARITY @ sizes))
    assert_mean(results["copies_made"], np.average(1 - hits, weights=NODES * RATE))
    assert_mean(results["copies_made_series"][:, 1], np.average(1 - hits, weights=NODES * RATE))


@dataclasses.dataclass
class Counts(jc.CostPolicy):
    records: ClassVar = {"asked": (), "copies_made": ()}
    records_totals: ClassVar = {"asked": (), "peers_served": ("node",)}

    def start(self, sim):
        self.asked = sim.table(jnp.zeros(sim.nodes, jnp.int32))

    def on_request(self, sim, search):
        self.asked.add(search.node, 1)

    def series(self, sim):
        return {"asked": self.asked[...].sum(), "peers_served": self.asked[...], "copies_made": sim.now}


@dataclasses.dataclass
class Clock(jc.DelayPolicy):
    records_totals: ClassVar = {"elapsed": ()}

    def series(self, sim):
        return {"elapsed": sim.now}


def test_a_protocols_totals_grow_over_the_counted_time(cost):
    cost |= {"policies": {"own": Counts(), "lru": {}}, "record": ["by_node", "copies_made"], "record_times": 2}
    results = jc.run(cost)
    own = results.sel(policy="own")
    np.testing.assert_array_equal(own["asked_total"], own["requests"])
    np.testing.assert_array_equal(own["peers_served"], own["requests_by_node"])
    assert np.all(own["copies_made"] == [100, 200]), "a protocol's series keeps its name"
    assert results[["asked_total", "copies_made"]].sel(policy="lru").to_dataarray().isnull().all()


@pytest.mark.parametrize("executor", ["loop", "vmap"])
def test_the_counted_time_of_a_total_ends_at_the_cooldown(delay, executor):
    delay |= {"policies": {"own": Clock()}, "sweep": {"cooldown": [10, 30], "warmup": [0, 50]}}
    assert np.all(jc.run(delay, executor=executor)["elapsed"] == np.array([[190, 140], [170, 120]])[..., None, None])


@pytest.mark.parametrize(
    ("totals", "message"),
    [({"welfare": ()}, "name of another result"), ({"elapsed": ("time",)}, "dimensions"), ({"gone": ()}, "series")],
)
def test_a_wrong_total_is_refused(delay, monkeypatch, totals, message):
    monkeypatch.setattr(Clock, "records_totals", totals)
    with pytest.raises(InputError, match=message):
        jc.run(delay | {"policies": {"own": Clock()}})


def test_meetings_go_on_past_two_billion_slots(delay):
    results = jc.run(delay | {"replicates": 16, "slot": 1e-8, "policies": {"uniform": {}}})
    assert_mean(results["contacts"][0], 45 * 0.1 * 200)
    assert_mean(results["welfare"][0], 1 - 0.8 * np.exp(-0.6))
