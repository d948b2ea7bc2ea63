"""The loss of PSEPHOS as the population grows, while each node keeps its rate of meetings."""

import numpy as np
from claims import Claim, table

import jaxcache as jc


def _crowd(nodes):
    rates = np.array([[0.02, 0.004], [0.004, 0.04]]) * 100 / nodes
    return {"network.nodes": [nodes * 3 // 5, nodes * 2 // 5], "network.contact_rate": rates.tolist()}


def _run(lab, name, sizes, sweep):
    results = lab.run(name, "two-communities", {"replicates": 4, "sweep": sweep})
    return results.reset_coords(drop=True).rename(point="nodes").assign_coords(nodes=sizes)


def run(lab):
    sizes = [100] if lab.quick else [25, 50, 100, 200]  # each size compiles anew
    sweep = {"points": [_crowd(nodes) for nodes in sizes], "policies.psephos.vote_gain": [0.001, 0.01, 0.1]}
    results = _run(lab, "psephos-population", sizes, sweep)
    lab.plot("psephos-population", results, measure="expected_welfare", loss=True, log=True, x="nodes")
    yield Claim(
        "Theorem 1: the loss tends to 0 as `nodes` grows and `nodes * reshuffle / vote_gain` tends to 0",
        "a limit with unknown constants; the second table follows such a path",
    )
    yield table("Loss with `reshuffle = 1`:", jc.loss(results, "expected_welfare"), "nodes", "vote_gain", ".2%")

    points, ratios = [], [1, 0.3, 0.1]
    for nodes, ratio in zip(sizes, ratios, strict=False):
        settled = 6 / (0.05 * ratio / nodes) * lab.shrink  # six reshuffles of the slower class
        gains = {"policies.psephos.vote_gain": 1, "policies.psephos.reshuffle": ratio / nodes}
        points.append(_crowd(nodes) | gains | {"warmup": settled, "horizon": 1.25 * settled})
    path = _run(lab, "psephos-limit", sizes[: len(points)], {"points": points})
    title = f"Loss with `vote_gain = 1`, while `nodes * reshuffle` is {', then '.join(map(str, ratios))}:"
    yield table(title, jc.loss(path, "expected_welfare"), "policy", "nodes")
