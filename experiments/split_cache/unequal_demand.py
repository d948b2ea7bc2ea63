"""Figure 12 on a made-up demand: rates that differ a hundredfold, and each node's own order of the top 100 items."""

import made_up
import numpy as np

from ._unequal import CACHE, NODES, compare


def run(lab):
    rates = np.geomspace(0.05, 5, NODES).tolist()
    demand = {"items": made_up.ITEMS if lab.quick else 2000, "zipf": 0.8, "shuffle": 100, "rate": rates}
    yield from compare(
        lab, "split-cache-unequal-demand", {"network": {"nodes": NODES, "cache": CACHE}, "demand": demand}
    )
