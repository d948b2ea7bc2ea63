"""Each key, from the scenario to a value known without the package, which it would miss if it ignored the key."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plain.checks import assert_mean
from plain.setups import set_up

import jaxcache as jc
from jaxcache import traces
from jaxcache.engine.code import content_digest, signature
from jaxcache.scenario import schema, timing
from jaxcache.scenario.build import Builder
from jaxcache.scenario.policies import make_policy
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.simulating import RunPlan
from jaxcache.traces.options import ContactOptions, RequestOptions

COVERED = set()
ZIPF = 1 / np.arange(1, 11) / sum(1 / np.arange(1, 11))


def covers(*keys):
    COVERED.update(keys)
    return lambda test: test


def cells(scenario, overrides, policy="uniform", replicates=40):
    return jc.run(scenario, overrides={"policies": {policy: {}}, "replicates": replicates} | overrides).squeeze(
        "policy"
    )


@covers("horizon", "warmup", "cooldown", "replicates", "network.nodes", "network.contact_rate", "demand.rate")
def test_spans_and_rates_set_the_counts(delay):
    results = cells(delay, {"cooldown": 30})
    assert results.sizes["replicate"] == 40
    assert_mean(results["requests"], 10 * 0.2 * (200 - 50 - 30))
    assert_mean(results["contacts"], 45 * 0.1 * 200)


@covers("seed")
def test_the_seed_picks_the_random_numbers(delay):
    first, again, other = (cells(delay, {"seed": seed})["welfare"].values for seed in (1, 1, 2))
    assert np.array_equal(first, again) and abs(np.corrcoef(first, other)[0, 1]) < 4 / np.sqrt(40)


@covers("network.cache", "demand.items", "demand.zipf", "demand.popularity")
def test_the_dominant_items_draw_their_share_of_requests(delay):
    assert_mean(cells(delay, {}, "dominant")["welfare"], ZIPF[:2].sum())
    weights = {"demand": {"popularity": [1, 1, 1, 1, 1, 1, 1, 1, 5, 7], "rate": 0.2}}
    assert_mean(cells(delay, weights, "dominant")["welfare"], 12 / 20)


@covers("network.permanent", "network.blacklist")
def test_item_lists_change_what_dominant_holds(delay):
    results = cells(delay, {"network.permanent": [9], "network.blacklist": [0]}, "dominant")
    assert_mean(results["welfare"], ZIPF[[1, 9]].sum())


@covers("network.infrastructure_rate", "slot")
def test_the_infrastructure_serves_in_whole_slots(delay):
    results = cells(delay, {"network.infrastructure_rate": 0.2, "slot": 2}, "dominant")
    assert_mean(results["welfare"], ZIPF[:2].sum() + ZIPF[2:].sum() * 0.4)  # a deadline of 3 is one slot


@covers("utility")
@pytest.mark.parametrize(
    ("utility", "mean"),
    [
        ({"kind": "step", "tau": 3}, 0.2 + 0.8 * (1 - np.exp(-0.6))),
        ({"kind": "exponential", "nu": 0.3}, 0.2 + 0.8 * 0.2 / 0.5),
        ({"kind": "power", "alpha": -1}, -0.8 / 0.2**2),
        ({"kind": "table", "times": [0, 5], "values": [2, 1]}, 2 - 0.8 * (1 - np.exp(-1))),
        (
            {"kind": "mixed", "parts": [{"kind": "log"}, {"kind": "step", "tau": 3}], "choice": 1},
            0.2 + 0.8 * (1 - np.exp(-0.6)),
        ),
    ],
    ids=lambda value: value["kind"] if isinstance(value, dict) else "",
)
def test_each_kind_of_utility_reaches_the_model(delay, utility, mean):
    scenario = Scenario(delay | {"utility": utility})
    assert jc.welfare(Builder(scenario, scenario.first).network(), 0.2) == pytest.approx(mean)


@covers("demand.shuffle")
def test_shuffled_tastes_spread_the_most_popular_item_evenly(cost):
    cost |= {"network": {"nodes": 400, "cache": 1}, "demand": {"popularity": [1, 0, 0, 0, 0], "shuffle": 4}}
    scenario = Scenario(cost)
    assert_mean(Builder(scenario, scenario.first).partition().demand, [0.25, 0.25, 0.25, 0.25, 0])


@pytest.fixture
def pair(delay):
    """Two nodes that meet every 100 s, each with one of two items."""
    meetings = pd.DataFrame({"a": "ann", "b": "bob", "start": 100.0 * np.arange(11), "end": 100.0 * np.arange(11)})
    tables = {"network": {"trace": meetings, "cache": 1}, "demand": {"popularity": [1, 1], "rate": 0.5}}
    return delay | tables | {"horizon": None, "warmup": 0, "utility": {"kind": "step", "tau": 80}}


@covers("network.trace", "network.memoryless")
def test_a_trace_is_replayed_unless_it_is_memoryless(pair):
    # Requests count up to 920 s, and those of the first 20 s of each gap are served too late.
    assert_mean(cells(pair, {})["welfare"], 0.5 + 0.5 * 720 / 920)
    forgetful = cells(pair, {"network.memoryless": True}, replicates=400)
    assert_mean(forgetful["welfare"], 0.5 + 0.5 * (1 - np.exp(-80 * 11 / 1000)))
    assert forgetful["contacts"].std() > 0


@covers("network.cyclic")
def test_a_cyclic_trace_starts_again(pair):
    results = cells(pair, {"network.cyclic": True, "horizon": 3050})
    assert (results["contacts"] == 34).all()
    assert_mean(results["welfare"], 0.5 + 0.5 * (30 * 80 + 30) / 3050)


@covers("network.by_class")
def test_by_class_models_a_trace_by_its_mean_rate(pair):
    pair["network"]["trace"] = pd.DataFrame({"a": ["x", "x", "y"], "b": ["y", "y", "z"], "start": [0, 40, 100]}).assign(
        end=lambda frame: frame["start"]
    )
    results = jc.solve(pair, overrides={"network.by_class": True, "network.memoryless": True})
    assert results.sizes["node_class"] == 1
    one, two = (share + (1 - share) * (1 - np.exp(-80 * 0.01 * 3 * share)) for share in (1 / 3, 2 / 3))
    assert results["optimal_welfare"] == pytest.approx((one + two) / 2)


@pytest.fixture
def chain(cost):
    """Ann reaches Cy only by way of Bob. She asks for each of four items just after Cy has."""
    links = pd.DataFrame({"a": ["ann", "bob"], "b": ["bob", "cy"], "start": 0, "end": 10})
    log = pd.DataFrame({"time": np.arange(8.0), "client": ["cy", "ann"] * 4, "item": np.repeat(list("wxyz"), 2)})
    return cost | {"network": {"trace": links, "cache": 1}, "demand": {"trace": log}, "horizon": None, "warmup": 0}


@covers("network.hops", "network.search_loss", "pricing.rebate", "demand.trace")
def test_a_search_goes_so_far_and_may_get_lost(chain):
    assert (cells(chain, {"pricing.rebate": 0.2}, "lru")["cost"] == 0.5 + 0.5 * 0.2).all()
    assert (cells(chain, {"network.hops": 1}, "lru")["remote_hit_rate"] == 0).all()
    assert_mean(cells(chain, {"network.search_loss": 0.4}, "lru", 200)["remote_hit_rate"], 0.5 * 0.6)


@covers("demand.replay")
def test_a_log_that_is_not_replayed_gives_its_rates(chain):
    requests = cells(chain, {"demand.replay": False}, "lru", 200)["requests"]
    assert_mean(requests, 8)
    assert requests.std() > 1


@covers("demand.sizes", "demand.changes")
def test_sizes_and_changes_set_the_least_cost(cost):
    cost |= {"network": {"nodes": 1, "cache": 2}, "demand": {"popularity": [3, 2, 1, 0]}}

    def least(overrides):
        plan = RunPlan(Scenario(cost, overrides))
        return plan.solve_family(next(iter(plan.families)))["optimal_cost"].item()

    assert least({}) == pytest.approx(1 / 6)
    assert least({"demand.sizes": [2, 1, 1, 1]}) == pytest.approx(1 - (2 + 3 / 2) / 6)
    assert least({"demand.changes": [{"time": 175, "popularity": [1, 1, 1, 1]}]}) == pytest.approx(0.75 / 6 + 0.25 / 2)


@covers("record", "record_times")
def test_what_is_recorded_and_when(delay):
    copies = cells(delay, {"record": ["copies"], "record_times": 4}, "dominant", 2)["copies"]
    assert copies["time"].values.tolist() == [50, 100, 150, 200]
    assert (copies == [10, 10, 0, 0, 0, 0, 0, 0, 0, 0]).all()


@covers("solve.tolerance", "solve.max_steps")
def test_a_solve_stops_at_its_tolerance_or_its_steps(delay):
    sweep = [{}, {"solve.tolerance": 0.1}, {"solve.max_steps": 1}]
    with pytest.warns(jc.JaxcacheWarning, match="at 1 of 3 points"):
        results = jc.solve(delay | {"sweep": sweep})
    assert results["converged"].values.tolist() == [True, True, False]
    assert results["gap"][0] < 1e-9 < 1e-6 < results["gap"][1] < 0.2


@covers("solve.starts", "fluid.smoothing", "fluid.lyapunov")
def test_the_solvers_are_given_their_keys(delay, monkeypatch):
    """What these do there is held against known values in the tests of the theory."""
    from jaxcache.study import fluid, relaxed

    given = {}

    def spy(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: given.update({name: (a, k)}) or real(*a, **k))

    spy(fluid, "psephos_fluid")
    spy(relaxed, "Settings")
    delay |= {"policies": {"psephos": {}}, "solve": {"starts": 7}, "fluid": {"smoothing": 0.25}}
    jc.fluid(delay, overrides={"network.infrastructure_rate": 0.1})
    assert given["Settings"][0][2] == 7
    assert (given["psephos_fluid"][1]["smoothing"], given["psephos_fluid"][1]["lyapunov"]) == (0.25, False)


@pytest.mark.parametrize(
    ("section", "options", "reader"),
    [("network", ContactOptions, "read_contacts"), ("demand", RequestOptions, "read_requests")],
)
def test_every_option_of_a_reader_reaches_it(chain, monkeypatch, section, options, reader):
    """What an option does there is held against known values in the tests of the traces."""
    scenario, given = Scenario(chain), {}
    values = {
        name: Path("x") if name == "class_file" else f"not the default of {name}" for name in options.model_fields
    }
    spec = scenario.first.model_copy(update={section: getattr(scenario.first, section).model_copy(update=values)})
    monkeypatch.setattr(traces, reader, lambda source, progress, **chosen: given.update(chosen))
    with pytest.warns(UserWarning, match="serializer"):
        scenario.contacts(spec) if section == "network" else scenario.requests(spec)
    assert given == values


POLICY_KEYS = {
    "qcr": {"gain": 2.0, "reaction": "p2p", "routing": False, "rewriting": True, "sticky": False},
    "psephos": {"reshuffle": 0.5, "vote_gain": 0.2},
    "optimal": {"min_copies": 2},
    "split": {"duplicate_share": 0.0, "selfish": 2},
    "benefit": {"rates": "estimated"},
}


@pytest.mark.parametrize(("kind", "key"), [(kind, key) for kind, keys in POLICY_KEYS.items() for key in keys])
def test_a_policys_key_gives_the_setup_of_that_policy(delay, cost, kind, key):
    """The tests of the policies hold such setups to the plain simulators, event by event."""
    delay["network"]["infrastructure_rate"] = 0.1
    data = cost if kind in ("split", "benefit") else delay
    scenario = Scenario(data | {"policies": {kind: {key: POLICY_KEYS[kind][key]}}})
    study = timing.study(Builder(scenario, scenario.first))
    usual = make_policy(Scenario(data | {"policies": {kind: {}}}).first, kind)
    ((_, _, ready),) = RunPlan(scenario).prepared(np.array([0]), kind)
    setups = (
        ready.setups.first,
        set_up(study, dataclasses.replace(usual, **{key: POLICY_KEYS[kind][key]})),
        set_up(study, usual),
    )
    ours, wanted, default = ((signature(setup), content_digest(setup)) for setup in setups)
    assert ours == wanted != default


ELSEWHERE = {
    "precision": "study/test_run.py",
    "delays": "simulation/test_measures.py",
    "network.churn": "simulation/test_changing_world.py",
    "demand.turnover": "simulation/test_changing_world.py",
    "max_replicates": "study/test_run.py",
    "demand.join": "scenario/test_joining.py",
    "demand.clock": "scenario/test_joining.py",
    "solve.allocation_sensitivity": "study/test_solve.py",
}


def test_every_key_has_such_a_test():
    sections = {"network": schema.NetworkSection, "demand": schema.DemandSection, "pricing": schema.PricingSection}
    sections |= {"solve": schema.SolveSection, "fluid": schema.FluidSection}
    readers = {*ContactOptions.model_fields, *RequestOptions.model_fields}
    keys = {f"{name}.{key}" for name, section in sections.items() for key in section.model_fields.keys() - readers}
    assert keys | (schema.Spec.model_fields.keys() - sections.keys() - {"policies"}) == COVERED | ELSEWHERE.keys()
    for key, file in ELSEWHERE.items():
        assert re.search(rf'[".]{key.split(".")[-1]}"', (Path(__file__).parents[1] / file).read_text())
