"""A placement of the user's own, subclasses of placements, and caches that hold everything."""

import numpy as np
import pandas as pd
import pytest
from plain.checks import assert_mean

import jaxcache as jc
from jaxcache.policies import COST_KINDS, DELAY_KINDS
from jaxcache.scenario.build import Builder
from jaxcache.scenario.policies import make_policy
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.simulating import RunPlan

LISTS = [[0, 1]] * 4 + [[2, 0]] * 3 + [[9]] * 2 + [[]]
MATRIX = np.array([[int(item in row) for item in range(10)] for row in LISTS])


def test_lists_and_matrices_give_the_welfare_of_their_copies(delay):
    forms = {"lists": LISTS, "numbers": MATRIX, "floats": MATRIX * 1.0, "booleans": MATRIX > 0}
    policies = {label: {"kind": "fixed", "holdings": holdings} for label, holdings in forms.items()}
    welfare = jc.run(delay | {"replicates": 64, "policies": policies})["welfare"]
    assert (welfare == welfare.sel(policy="lists")).all()
    copies = MATRIX.sum(axis=0)
    assert_mean(welfare.sel(policy="lists"), jc.zipf(10) @ (1 - (1 - copies / 10) * np.exp(-0.1 * 3 * copies)))


@pytest.mark.parametrize(
    ("holdings", "network", "mend"),
    [
        (None, {}, "holdings is missing"),
        (LISTS[1:], {}, "each of the 10 nodes"),
        ([[10], *LISTS[1:]], {}, "from 0 to 9"),
        ([[-1], *LISTS[1:]], {}, "holds -1"),
        (MATRIX[:, :9], {}, "a 0 or 1 for every item"),
        (MATRIX[:, :9] > 0, {}, "each of the 10 items"),
        ([[1, 2, 3], *LISTS[1:]], {}, "raise network.cache"),
        (LISTS, {"blacklist": [9]}, "item 9 is in that node's network.blacklist"),
        (LISTS, {"permanent": [0]}, "item 0 is in that node's network.permanent"),
    ],
)
def test_holdings_that_cannot_be_are_refused(delay, holdings, network, mend):
    keys = {} if holdings is None else {"holdings": holdings}
    with pytest.raises(jc.InputError, match=mend):
        jc.run(delay | {"network": delay["network"] | network, "policies": {"fixed": keys}})


def test_with_two_items_only_a_doubtful_form_is_refused():
    network = jc.Network(nodes=2, cache=2, contact_rate=1, demand=[2, 1], utility=jc.Step(1), permanent=[])
    with pytest.raises(jc.InputError, match="true and false"):
        jc.Fixed([[0, 1], [1, 0]]).initial(network)
    assert jc.Fixed([[False, True], [True, False]]).initial(network).slots.tolist() == [[1], [0]]
    assert jc.Fixed([[0, 1], [1, 1]]).initial(network).slots.tolist() == [[1, -1], [0, 1]]
    assert jc.Fixed([[0, 1], [1]]).initial(network).slots.tolist() == [[0, 1], [1, -1]]


def test_a_placement_keeps_the_hooks_of_a_subclass():
    class Keeping(jc.Sqrt):
        def on_served(self, sim, request):
            sim.store(request.node, request.item)

    assert isinstance(Keeping().prepare(None), Keeping)


@pytest.mark.parametrize("kinds", [DELAY_KINDS, COST_KINDS], ids=["delay", "cost"])
def test_every_policy_sets_up_a_cache_of_a_billion_slots_as_one_with_a_slot_for_each_item(delay, cost, kinds):
    scenario = delay if kinds is DELAY_KINDS else cost
    keys = {"fixed": {"holdings": LISTS}, "split": {"selfish": 2}}
    network = scenario["network"] | {"cache": 10**9} | ({"infrastructure_rate": 0.1} if kinds is DELAY_KINDS else {})
    plan = RunPlan(Scenario(scenario | {"network": network, "policies": {kind: keys.get(kind, {}) for kind in kinds}}))
    for kind in kinds:
        setup = plan.prepared(np.zeros(1, int), kind)[0][2].setups.first
        assert (setup.initial.slots.shape[1] if kinds is DELAY_KINDS else setup.width) == setup.items


def on_a_trace(tmp_path, by_class):
    """Only nodes 0 and 1 meet in time. Node 0 holds the only item that anyone asks for, and is in the second class."""
    contacts = pd.DataFrame({"i": [2, 0, 2], "j": [3, 1, 3], "start": [0, 10, 20.0], "end": [0, 10, 20.0]})
    (tmp_path / "classes.txt").write_text("0 b\n1 a\n2 a\n3 b\n")
    return {
        "replicates": 8,
        "horizon": 10,
        "cooldown": 0,
        "record": ["by_node"],
        "network": {"trace": contacts, "class_file": tmp_path / "classes.txt", "cache": 1, "by_class": by_class},
        "demand": {"popularity": [1, 0, 0], "rate": 5},
        "utility": {"kind": "step", "tau": 11},
        "policies": {"fixed": {"holdings": [[0], [1], [2], []]}},
    }


def test_on_a_trace_the_rows_follow_its_nodes_and_are_never_dealt(tmp_path):
    assert (jc.run(on_a_trace(tmp_path, False))["welfare_by_node"] == [1, 1, 0, 0]).all()


def test_by_class_the_rows_go_with_their_nodes_to_their_classes(tmp_path):
    scenario = Scenario(on_a_trace(tmp_path, True))
    policy = make_policy(scenario.first, "fixed", Builder(scenario, scenario.first).rank)
    assert policy.holdings == [[1], [2], [0], []]
    with pytest.raises(jc.InputError, match=r"remove network\.by_class"):
        make_policy(scenario.first, "fixed")
