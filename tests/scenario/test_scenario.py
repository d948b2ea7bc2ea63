import re
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcache as jc
from jaxcache.scenario import keys, timing
from jaxcache.scenario.build import Builder
from jaxcache.scenario.scenario import Scenario

TWO = {"network.nodes": [5, 5]}


def built(data, **overrides):
    scenario = Scenario(data, {key.replace("__", "."): value for key, value in overrides.items()})
    return Builder(scenario, scenario.first)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"network.contact_rat": 1}, "unknown key network.contact_rat; did you mean 'contact_rate'"),
        ({"network.seed": 1}, "it belongs at the top"),
        ({"swep": {}}, "did you mean 'sweep'"),
        ({"utility.tua": 1}, "unknown key utility.tua; did you mean 'tau'"),
        ({"policies.qcr.gian": 1}, "unknown key policies.qcr.gian; did you mean 'gain'"),
        ({"policies.uniform.gain": 1}, "takes no other key"),
        ({"policies.qrc": {}}, "did you mean 'qcr'"),
        ({"policies.qcr": True}, "must be a table"),
        ({"policies.qcr.gain": -1}, "policies.qcr.gain is -1; it should be greater than or equal to 0"),
        ({"policies.qcr.gain": float("nan")}, "policies.qcr.gain is nan"),
        ({"policies.qcr.routing": "no"}, "policies.qcr.routing is 'no'"),
        ({"policies.split": {}}, "a policy for cost, but this is a study of delay"),
        ({"policies": {}}, "no policy to simulate"),
        ({"network.contact_rate": -0.1}, "network.contact_rate is -0.1; it should be greater than or equal to 0"),
        ({"demand.rate": float("nan")}, "demand.rate is nan; it should be a finite number"),
        ({"network.nodes": True}, "network.nodes is true"),
        ({"network.cache": 2.5}, "whole number of slots"),
        ({"network.cache": [1, 2]}, "network.cache has 2 entries"),
        (TWO | {"network.contact_rate": [[1, 2], [3, 1]]}, "not symmetric"),
        (TWO | {"network.contact_rate": [[1, 2], [2]]}, "equal length"),
        (TWO | {"network.permanent": [[0, 1, 2], []]}, "3 items for class 0"),
        ({"network.permanent": [1], "network.blacklist": [1]}, "item 1 is in both"),
        ({"demand.items": 30, "policies.qcr": {}}, "policies.qcr: 30 sticky items do not fit in the 20"),
        ({"policies.psephos": {}}, "infrastructure_rate positive"),
        ({"warmup": 200}, "warmup is 200, which is not before the horizon"),
        ({"horizon": None}, "horizon is missing"),
        ({"network": {"trace": "nowhere.dat", "cache": 2}}, "there is no nowhere.dat"),
        ({"network.top": 5}, "network.top applies to a trace"),
        ({"utility": {"kind": "log"}}, "infinite at delay 0"),
        ({"utility": {"kind": "power"}}, "utility.alpha is missing"),
        ({"utility.tau": "3"}, "utility.tau is '3'"),
        ({"utility.function": "os.system"}, "unknown key utility.function"),
        ({"pricing.rebate": 0.5}, "give either [utility]"),
        ({"network.search_loss": 0.1}, "belongs to a study of cost"),
        ({"demand.sizes": [1] * 9}, "an entry for each of the 10 items"),
        ({"record": ["mandates"]}, "no series 'mandates'"),
        ({"sweep": {"utility.tau": [1, -1]}}, "at utility.tau = -1: utility.tau is -1"),
        ({"sweep": {"utility.tau": [1, 1]}}, "lists a value twice"),
        ({"sweep": {"utility.tau": 3}}, "give a list, or a range"),
        ({"sweep": {"utility.tau": {"from": 0, "to": 1, "steps": 3, "log": True}}}, "positive ones"),
        ({"sweep": {"replicates": [1, 2]}}, "cannot be swept"),
        ({"sweep": {"utility.tau": {"from": 1, "to": 2, "steps": 10**12}}}, "1,000,000,000,000 points in the sweep"),
        ({"network.nodes": 10**10}, "10,000,000,000 nodes is past the limit of 1,000,000"),
        ({"demand.items": 10**10}, "items is past the limit"),
        ({"replicates": 10**12}, "cells is past the limit"),
        ({"horizon": 1e300}, "events in one network is past the limit"),
        ({"network.nodes": 10**6, "demand.items": 10**6}, "bytes for one network"),
        ({"record": ["welfare"], "record_times": 10**12}, "bytes for one network"),
    ],
)
def test_bad_delay_scenarios_get_one_message_and_write_nothing(delay, tmp_path, overrides, message):
    with pytest.raises(jc.InputError, match=re.escape(message)):
        jc.run(delay, tmp_path / "out.zarr", overrides=overrides)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"pricing.rebate": 1.5}, "pricing.rebate is 1.5; it should be less than or equal to 1"),
        ({"policies.split.duplicate_share": 2}, "duplicate_share is 2; it should be less than or equal to 1"),
        ({"policies.split.selfish": 9}, "only 8 nodes"),
        ({"demand.sizes": [6] + [1] * 99}, "larger than every cache"),
        ({"policies.qcr": {}}, "a policy for delay, but this is a study of cost"),
        ({"network.contact_rate": 1}, "belongs to a study of delay"),
        ({"demand.changes": [{"time": 5, "swap": [[0, 99, 2]]}]}, "two separate runs"),
        ({"demand.changes": [{"time": 5, "swop": []}]}, "did you mean 'swap'"),
    ],
)
def test_bad_cost_scenarios(cost, overrides, message):
    with pytest.raises(jc.InputError, match=re.escape(message)):
        jc.run(cost, overrides=overrides)


@given(st.lists(st.text("ab.1 _-", min_size=1).filter(lambda part: part == part.strip()), min_size=1, max_size=4))
def test_keys_split_as_they_were_joined(parts):
    assert keys.split(keys.join(tuple(parts))) == tuple(parts)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_file_as_windows_saves_it(tmp_path, encoding):
    text = "# café\n[network]\nnodes = 4\ncache = 1\n[demand]\nitems = 3\nzipf = 1\n[pricing]\nrebate = 0.5\n"
    (tmp_path / "clean.toml").write_text(text, "utf-8")
    (tmp_path / "saved.toml").write_text(text.replace(" = ", "\xa0= "), encoding, newline="\r\n")
    with pytest.warns(jc.JaxcacheWarning, match="read as cp1252") if encoding == "cp1252" else nullcontext():
        assert Scenario(tmp_path / "saved.toml").data == Scenario(tmp_path / "clean.toml").data


def test_errors_name_the_file_and_the_line(tmp_path):
    (tmp_path / "broken.toml").write_text("seed = 1\nhorizon = = 2\n")
    with pytest.raises(jc.InputError, match=r"broken\.toml.*line 2"):
        jc.run(tmp_path / "broken.toml")


def test_dimensions_take_as_much_of_a_key_as_sets_them_apart(delay):
    delay["policies"] = {"a": {"kind": "qcr"}, "b": {"kind": "qcr"}}
    delay["network"]["cache"] = [2]
    ranged = {"from": 1, "to": 100, "steps": 3, "log": True}
    sweep = {"utility": {"tau": ranged}, "policies.a.gain": [1], "policies.b.gain": [2], "network.cache[0]": [3]}
    scenario = Scenario(delay | {"sweep": sweep})
    assert scenario.sweep.dimensions == ("tau", "a.gain", "b.gain", "cache.0")
    assert [scenario.point(k).spec.utility["tau"] for k in range(3)] == [1, 10, 100]
    assert scenario.first.network.cache == [3]


def test_a_key_that_is_set_is_no_longer_swept(delay):
    delay["sweep"] = {"utility.tau": [1, 2], "demand.zipf": [0, 1]}
    assert Scenario(delay, {"utility.tau": 7}).sweep.dimensions == ("zipf",)
    for key in ('sweep."utility.tau"', "sweep.utility.tau"):
        assert Scenario(delay, {key: [4, 5, 6]}).sweep.shape == (3, 2)
    assert delay["utility"]["tau"] == 3


def test_parameters_by_class_by_node_and_by_item(delay):
    network = built(
        delay, network__nodes=[3, 1], utility__tau=[1, 2], demand__zipf=[0, 1], demand__rate=[1, 2]
    ).network()
    np.testing.assert_allclose(network.demand, [[0.1] * 10, 2 * jc.zipf(10)])
    assert network.utility.tau.tolist() == [[1], [2]]
    network = built(
        delay, network__nodes=[2, 1], demand__rate=[1, 2, 3], network__cache=[1, 4], utility__tau=range(1, 11)
    ).network()
    assert (network.nodes.tolist(), network.cache.tolist()) == ([1, 1, 1], [1, 1, 4])
    assert network.utility.tau.shape == (10,)


def test_shuffled_demand_and_changes(cost):
    changes = [{"time": 5, "swap": [[0, 50, 2]]}, {"time": 9, "zipf": 0}]
    builder = built(cost, demand__shuffle=4, demand__changes=changes)
    demand, popularity = builder.demand(), jc.zipf(100, 0.8)
    np.testing.assert_allclose(-np.sort(-demand), [popularity] * 8)
    assert len({tuple(row) for row in demand}) > 1
    (_, swapped), (_, flat) = builder.changes()
    np.testing.assert_array_equal(swapped[:, [50, 51, 0, 1, 2]], demand[:, [0, 1, 50, 51, 2]])
    np.testing.assert_allclose(flat, 0.01)


@pytest.fixture
def traced(delay, tmp_path):
    (tmp_path / "met.csv").write_text("a,b,start,end\nx,y,0,1\ny,z,300,301\nx,y,999,1000\n")
    (tmp_path / "teams.csv").write_text("id,class\nx,red\ny,blue\nz,red\n")
    network = {"trace": tmp_path / "met.csv", "class_file": tmp_path / "teams.csv", "cache": [1, 2]}
    return delay | {"network": network, "horizon": None}


def test_a_trace_with_classes(traced):
    network = built(traced).network()
    assert network.cache.tolist() == [2, 1, 2]
    np.testing.assert_allclose(network.contact_rate, np.array([[0, 2, 0], [2, 0, 1], [0, 1, 0]]) / 1000)
    study = timing.study(built(traced, network__by_class=True))
    assert (study.network.nodes.tolist(), study.network.contact_rate[0, 1]) == ([1, 2], 0.0015)
    assert [sorted(pair) for pair in zip(*study.contacts.fields, strict=True)][:3] == [[0, 1], [0, 2], [0, 1]]


def test_requests_stop_counting_before_a_trace_ends(traced):
    assert timing.study(built(traced)).cooldown == pytest.approx(3)
    assert timing.study(built(traced, utility=jc.Exponential(0.1))).cooldown == pytest.approx(10 * np.log(1000))
    assert timing.study(built(traced, horizon=900)).cooldown == 0
    assert timing.study(built(traced, utility=jc.Power(0), network__cyclic=True)).cooldown == 0
    with pytest.warns(jc.JaxcacheWarning, match="cyclic"):
        assert timing.study(built(traced, utility=jc.Power(0))).cooldown == pytest.approx(475)
    with pytest.raises(jc.InputError, match="ends at 1000 s"):
        timing.study(built(traced, horizon=2000))
