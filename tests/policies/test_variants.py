"""The other readings of the papers, and the classic policies in a study of delay, against their plain versions."""

import pytest
from plain import delay, variants
from plain.checks import assert_fast_path
from plain.setups import set_up
from policies.test_cost_events import study as phones
from policies.test_delay_events import changes, classes, trace

import jaxcache as jc


def test_qcr_in_which_holders_search_and_requesters_keep_nothing(monkeypatch):
    policy = jc.QCR(reaction="path", routing=False, keep_served=False, holders_search=True)
    cases = [(classes(seed, jc.Exponential(0.4), ["mandates"]), policy) for seed in range(3)]
    assert all(changes(row) > 5 for row in variants.assert_plain_as(variants.Searching, cases, monkeypatch))
    assert_fast_path(set_up(*cases[0]))


def test_split_that_evicts_by_partition_size_and_lets_selfish_nodes_answer_first(monkeypatch):
    cases = [
        (phones(seed, moving=True, hops=2), jc.Split(share, 3, 1.0, partition_tag="strict", selfish_first=True))
        for seed, share in enumerate([0.0, 0.5, 1.0])
    ]
    rows = variants.assert_plain_as(variants.StrictSplitting, cases, monkeypatch)
    assert all(row["selfish_served"] > 0 for row in rows)


@pytest.mark.parametrize(
    ("policy", "on_trace"), [(jc.DelayLRU(), False), (jc.DelayLFU(), True), (jc.DelayRandom(), False)], ids=repr
)
def test_classic_policies_in_a_study_of_delay(policy, on_trace, monkeypatch):
    """On the trace many events coincide, so that ties are common."""
    studies = [
        trace(seed, jc.Step(3), (), infrastructure=0.1, logged=True) if on_trace else classes(seed, jc.Step(3), ())
        for seed in range(3)
    ]
    rows = variants.assert_plain_as(variants.Passive, [(study, policy) for study in studies], monkeypatch)
    assert all(changes(row) > 10 for row in rows)
    assert_fast_path(set_up(studies[0], policy))


def test_a_subclass_replaces_one_rule_of_a_built_in_policy(monkeypatch):
    class Hoarding(jc.QCR):
        def share(self, a, b, item, in_a, in_b):
            return 1.0

    class PlainHoarding(delay.Counting):
        def route(self, a, b, item):
            super().route(a, b, item)
            self.mandates[a][item] += self.mandates[b].pop(item)

    case = classes(0, jc.Exponential(0.4), ["mandates"]), Hoarding(reaction="path")
    assert all(changes(row) > 5 for row in variants.assert_plain_as(PlainHoarding, [case], monkeypatch))


def test_psephos_fills_the_slots_that_it_finds_empty(monkeypatch):
    class Forgetful(jc.Psephos):
        def on_request(self, sim, node, item):
            super().on_request(sim, node, item)
            sim.when(item == 3)(lambda: sim.caches.clear(node))

    class PlainForgetful(delay.Voting):
        def ask(self, node, item):
            if item == 3:
                del self.cache[node][self.locked[node] :]
            super().ask(node, item)

    case = classes(0, jc.Step(1.3), ["votes"], infrastructure=0.3), Forgetful(1.0, 0.1)
    assert all(changes(row) > 10 for row in variants.assert_plain_as(PlainForgetful, [case], monkeypatch))
