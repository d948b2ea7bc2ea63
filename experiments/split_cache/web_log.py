"""Figure 12 on a web log: its 28 busiest clients ask at their own rates for each item."""

import jaxcache as jc

from ._unequal import CACHE, NODES, compare


def run(lab):
    path = lab.trace("web-log")
    horizon = 600_000 / float(jc.read_requests(path, top_clients=NODES).demand().sum())  # so many requests in all
    demand = {"trace": path, "top_clients": NODES, "replay": False}
    keys = {"horizon": horizon, "warmup": horizon / 2, "network": {"cache": CACHE}, "demand": demand}
    yield from compare(lab, "split-cache-web-log", keys)
