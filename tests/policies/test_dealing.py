"""On a replayed trace, results do not hang on the names of the nodes."""

import numpy as np
import pandas as pd
import pytest
from plain.checks import assert_mean

import jaxcache as jc
from jaxcache.simulation.delay.caches import InitialCaches


def star(hub):
    """Four nodes, of which three meet only the hub: once each, at time 10."""
    others = [node for node in range(4) if node != hub]
    return pd.DataFrame({"i": hub, "j": others + others[:1], "start": [10.0] * 3 + [20.0], "end": [10.0] * 3 + [20.0]})


@pytest.mark.parametrize("hub", [0, 3])
def test_by_class_gives_the_mean_over_all_dealings_whatever_the_names(hub):
    scenario = {
        "replicates": 512,
        "horizon": 10,
        "cooldown": 0,
        "network": {"trace": star(hub), "cache": 1, "by_class": True},
        "demand": {"popularity": [0.7, 0.1, 0.1, 0.1], "rate": 5},
        "utility": {"kind": "step", "tau": 11},
        "policies": {"uniform": {}},
    }
    scenario["network"]["trace"].loc[4] = [hub, (hub + 1) % 4, 0.0, 0.0]  # so that the clock starts at 0
    welfare = jc.run(scenario)["welfare"].values.ravel()
    # The hub gets everything. Another node gets its own item and the hub's, which are any two of the four.
    assert_mean(welfare, 1 / 4 + 3 / 4 * 2 / 4)


def pools(start, replayed, **keys):
    network = jc.Network(contact_rate=0.1, demand=jc.zipf(5), utility=jc.Step(1), **keys)
    found = InitialCaches(network, start(jc.placements.assign(network, jc.placements.uniform(network))), replayed).pools
    return found and sorted(found[0][found[1] == first].tolist() for first in np.unique(found[1]))


def test_caches_are_dealt_only_among_nodes_that_may_hold_them():
    keys = {"nodes": [2, 1, 1, 1, 2, 1], "cache": [2, 2, 2, 1, 2, 2], "blacklist": [[], [], [], [], [], [0]]}
    assert pools(jc.Start, True, **keys) == [[0, 1], [2, 3], [4], [5, 6], [7]]
    assert pools(jc.Start, False, **keys) == [[0], [1], [2, 3], [4], [5], [6], [7]]
    in_class = pools(lambda slots: jc.Start(slots, shuffle=False, shuffle_in_class=True), True, **keys)
    assert in_class == [[0, 1], [2], [3], [4], [5, 6], [7]]
    assert pools(lambda slots: jc.Start(slots, shuffle=False), True, **keys) == [[node] for node in range(8)]
    assert pools(jc.Start, False, nodes=[3, 2], cache=2) is None
