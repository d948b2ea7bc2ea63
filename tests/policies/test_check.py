"""The checking mode: its table tells what `run` counts, and it finds what a run cannot."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcache as jc


def test_the_events_of_a_study_of_delay_add_up_to_the_results_of_its_run(delay):
    scenario = delay | {"horizon": 600, "policies": {"lru": {}, "uniform": {}}}
    scenario["network"] = delay["network"] | {"infrastructure_rate": 0.05}
    events = jc.check(scenario, "lru", replicate=2)
    result = jc.run(scenario | {"policies": {"lru": {}}}).sel(policy="lru", replicate=2)
    assert len(events) > 4096, "more than one buffer"
    assert events["time"].is_monotonic_increasing
    assert ((events["event"] == "contact") & (events["time"] < 600)).sum() == result["contacts"]
    served = events[events["event"] == "served"]
    asked_at = served["time"] - served["delay"]
    counted = served[(asked_at >= 50) & (asked_at < 600)]
    assert len(counted) == result["requests"]
    assert (counted["delay"] <= 3).mean() == pytest.approx(result["welfare"].item(), rel=1e-12)
    requests = events["time"][events["event"] == "request"].to_numpy()
    assert np.abs(asked_at.to_numpy()[:, None] - requests).min(axis=1).max() < 1e-9

    network = jc.Network(nodes=10, cache=2, contact_rate=0.1, demand=jc.zipf(10), utility=jc.Step(3))
    caches = [set(row) for row in jc.placements.assign(network, jc.placements.uniform(network))]
    for event in events.itertuples():
        if event.event == "contact":
            offered = {node: set(caches[node]) for node in (event.node, event.peer)}
        elif event.event == "served" and event.source != "infrastructure":
            assert event.item in (caches[event.node] if event.source == "local" else offered[event.peer])
        elif event.event in ("evict", "store"):
            assert (event.item in caches[event.node]) == (event.event == "evict")
            caches[event.node] ^= {event.item}
    assert set(served["source"]) == {"local", "remote", "infrastructure"}


class Reckless(jc.DelayPolicy):
    def start(self, sim):
        self.seen, self.marked = sim.table(jnp.zeros(sim.nodes)), sim.sets(sim.nodes, sim.items)

    def on_request(self, sim, node, item):
        sim.store(node, item)
        self.seen[node + 1] = 1
        self.marked[node, item + 1] = True

    def busy(self, sim, a, b):
        return a < b

    def after_contact(self, sim, a, b):
        sim.store(a, sim.caches.slots[b, 0])
        sim.store((a + 1) % sim.nodes, sim.caches.slots[b, 1])
        sim.store(a, sim.caches.slots[b, 0] - 1, condition=sim.caches.slots[b, 0] == 0)
        sim.store(a, sim.caches.slots[b, 0] + sim.items, condition=a == b)


def faults(error):
    """For each line that is quoted, its message."""
    lines = str(error).splitlines()
    return {quoted.strip(): message for message, quoted in zip(lines[::3], lines[2::3], strict=True)}


def test_each_line_that_breaks_a_rule_of_a_study_of_delay_is_named_and_no_other(delay):
    with pytest.raises(jc.InputError) as caught:
        jc.check(delay | {"horizon": 60}, Reckless())
    expected = {
        "sim.store(node, item)": "which it cannot get here",
        "self.seen[node + 1] = 1": "at a request of node 9: an index is 10",
        "self.marked[node, item + 1] = True": "an index is 10",
        "def busy(self, sim, a, b):": "`busy` is false",
        "sim.store((a + 1) % sim.nodes, sim.caches.slots[b, 1])": "which it cannot get here",
        "sim.store(a, sim.caches.slots[b, 0] - 1, condition=sim.caches.slots[b, 0] == 0)": "the item is -1",
    }
    found = faults(caught.value)
    assert found.keys() == expected.keys()
    assert all(expected[line] in message for line, message in found.items())
    assert f"at time {caught.value.events['time'].iloc[-1]:.6g}," in str(caught.value).splitlines()[0]


def test_the_events_of_a_study_of_cost_are_those_of_lru(cost):
    events = jc.check(cost, "lru")
    recent, evicted = [[] for _ in range(8)], []
    for event in events[events["event"] == "served"].itertuples():
        own, elsewhere = recent[event.node], any(event.item in cache for cache in recent)
        assert event.source == ("local" if event.item in own else "remote" if elsewhere else "server")
        own[:] = [event.item, *(item for item in own if item != event.item)]
        evicted += [own.pop()] if len(own) > 5 else []
    assert events["item"][events["event"] == "evict"].tolist() == evicted
    assert (events["event"] == "store").sum() == len(evicted) + 8 * 5


class Greedy(jc.CostPolicy):
    def on_request(self, sim, search):
        plan = sim.caches.plan(search.node, search.item, sim.uniform(sim.caches.width))
        sim.caches.keep(search.node, search.item, plan)
        sim.when(search.item == 50)(lambda: sim.caches.keep(search.node, search.item + 49, plan))


def test_each_line_that_breaks_a_rule_of_a_study_of_cost_is_named(cost):
    with pytest.raises(jc.InputError) as caught:
        jc.check(cost, Greedy())
    assert "twice; keep an item only under sim.when(~search.local)" in str(caught.value)
    assert "keeps item 99, which it cannot get here" in str(caught.value)
    assert "sim.caches.keep(search.node, search.item + 49, plan))" in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "mend"),
    [
        ({}, "uniform, optimal"),
        ({"policy": "unifrom"}, "did you mean 'uniform'"),
        ({"policy": jc.QCR}, "like QCR"),
        ({"policy": "uniform", "replicate": -1}, "0 or more"),
        ({"policy": "uniform", "overrides": {"horizon": 1e8}}, "shorten horizon"),
    ],
)
def test_bad_arguments_are_refused(delay, arguments, mend):
    with pytest.raises(jc.InputError, match=mend):
        jc.check(delay, **arguments)
