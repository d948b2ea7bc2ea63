"""A log of requests beside a trace of contacts."""

import pandas as pd
import pytest

import jaxcache as jc

COUPLES = [("ann", "bob", 1000, 1100), ("cy", "dee", 1000, 1100)]
TWICE = [("ann", "bob", 1000, 1100), ("ann", "bob", 1900, 2000)]


def shares(contacts, clients, start, **demand):
    """The requests and the remote hit rate when two clients ask for the same two items in turn, 10 s apart."""
    log = pd.DataFrame(
        {"time": range(start, start + 40, 10), "client": clients * 2, "item": ["song"] * 2 + ["map"] * 2}
    )
    tables = {"network": {"trace": pd.DataFrame(contacts, columns=["a", "b", "start", "end"]), "cache": 5}}
    tables |= {"demand": {"trace": log, **demand}, "pricing": {"rebate": 0.5}, "policies": {"lru": {}}}
    results = jc.run(tables | {"replicates": 1})
    return results["requests"].item(), results["remote_hit_rate"].item()


def test_clients_are_the_nodes_of_their_ids():
    assert shares(COUPLES, ["bob", "cy"], 1010) == (4, 0)
    assert shares(COUPLES, ["cy", "dee"], 1010) == (4, 0.5)
    assert shares(COUPLES, ["bob", "cy"], 1010, **{"join": "position"}) == (4, 0.5)


def test_both_run_on_one_clock():
    assert shares(TWICE, ["ann", "bob"], 1500) == (4, 0)
    assert shares(TWICE, ["ann", "bob"], 1890) == (4, 0.5)
    assert shares(TWICE, ["ann", "bob"], 1500, **{"clock": "own"}) == (4, 0.5)


def test_without_a_shared_id_clients_are_the_first_nodes_and_the_run_says_so():
    with pytest.warns(jc.JaxcacheWarning, match='share no id.*demand.join = "position"'):
        assert shares(TWICE, ["x", "y"], 1500) == (4, 0.5)
    assert shares(TWICE, ["x", "y"], 1500, join="position") == (4, 0.5)
    assert shares(TWICE, ["x", "y"], 1500, join="position", clock="shared") == (4, 0)
    with pytest.raises(jc.InputError, match="no client of demand"):
        shares(TWICE, ["x", "y"], 1500, join="id")


def test_clients_that_are_no_nodes_are_counted_and_left_out():
    with pytest.warns(jc.JaxcacheWarning, match="1 of the 2 clients .* such as 'zed'.* 2 of 4 requests.*demand.join"):
        assert shares(TWICE, ["bob", "zed"], 1010) == (2, 0)
    assert shares(TWICE, ["bob", "zed"], 1010, join="id") == (2, 0)


def test_times_that_do_not_overlap():
    with pytest.warns(jc.JaxcacheWarning, match=r'5000 to 5030 s.*1000 to 2000 s.*demand.clock = "own"'):
        assert shares(TWICE, ["ann", "bob"], 5000) == (4, 0.5)
    with pytest.raises(jc.InputError, match="choose windows that overlap"):
        shares(TWICE, ["ann", "bob"], 5000, clock="shared")
    with pytest.warns(jc.JaxcacheWarning, match="2 of 4 requests .* left out; set network.start = 980"):
        assert shares(TWICE, ["ann", "bob"], 980) == (2, 0.5)


def test_a_waiting_request_is_made_at_its_time_on_the_shared_clock():
    contacts = pd.DataFrame(TWICE, columns=["a", "b", "start", "end"])
    log = pd.DataFrame({"time": [1500, 1600, 1700, 1800], "client": "bob", "item": ["song", "song", "map", "map"]})
    network = {"trace": contacts, "cache": 1, "permanent": [[0], [1]]}
    contacts[["class_a", "class_b"]] = "first", "second"
    tables = {"network": network, "demand": {"trace": log}, "utility": {"kind": "power", "alpha": 0}}
    results = jc.run(tables | {"replicates": 1, "cooldown": 0, "policies": {"uniform": {}}})
    assert results["welfare"].item() == -(200 + 100) / 4  # Bob holds the song, and gets the map from Ann at 1900
    assert results["optimal_welfare"].item() == pytest.approx(-75)


@pytest.mark.parametrize("name", ["pair", "clock"])
def test_the_shared_cases(shared, name):
    assert (jc.run(shared / "cases/files" / f"{name}.toml")["remote_hit_rate"] == 0).all()
