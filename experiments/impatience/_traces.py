"""What the experiments on the two traces share."""

from claims import table

import jaxcache as jc


def keys(lab, name):
    """The scenario keys of a trace. Of Infocom 2006 the paper takes 50 of the people numbered 21 to 71."""
    people = {"network.ids": "21-71", "network.top": 50, "warmup": 86400}
    small = {"demand.items": 10, "record": ["welfare"], "record_times": 4}  # so that all share their compiled loops
    chosen = people if name == "infocom" and lab.paths[name] else {}
    return {"network.trace": lab.trace(name)} | chosen | (small if lab.quick else {})


def paired(results):
    """The paper's yardstick on a trace: the `optimal` placement, run on the same contacts and requests."""
    best = results["welfare"].sel(policy="optimal", drop=True)
    return results.assign(optimal_welfare=best).drop_sel(policy="optimal")


def tables(results, key):
    lost = jc.loss(paired(results))
    yield table("Loss on the trace:", lost.sel(memoryless=False), key, "policy")
    yield table("Loss on its memoryless twin:", lost.sel(memoryless=True), key, "policy")
