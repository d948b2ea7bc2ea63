"""The protocol, its fluid model and the optimum together; and whether the welfare is concave."""

import numpy as np
from claims import Claim, at_least, at_most, exact, only
from lab import overlay

import jaxcache as jc

KEYS = {
    "horizon": 300,
    "warmup": 200,
    "replicates": 32,
    "record": ["welfare"],
    "record_times": 60,
    "sweep": {"policies.psephos.vote_gain": [0.1, 0.01]},
}


def run(lab):
    results = lab.run("psephos-protocol", "two-communities", KEYS)
    fluid = lab.fluid("psephos-fluid", "two-communities", KEYS).sel(policy="psephos")
    with lab.figure("psephos-convergence", 1, 2) as axes:
        for ax, gain in zip(axes, fluid["vote_gain"].values, strict=True):
            jc.plot(results, measure="expected_welfare_series", select={"vote_gain": gain}, ax=ax)
            overlay(ax, fluid["time"], fluid["fluid_welfare"].sel(vote_gain=gain), "fluid model")

    yield Claim(
        "Theorem 2: the fluid model reaches the optimum without a separation of time scales",
        "its loss at the horizon, the larger of two gains",
        exact((1 - fluid["fluid_welfare"].isel(time=-1) / fluid["relaxed_welfare"]).max()),
        at_most(0.001),
        ".3%",
    )
    yield Claim(
        "Section 4.2: the protocol may not need that separation either",
        "its loss with `reshuffle = 1` and `vote_gain = 0.001`",
        only(jc.loss(lab.run("psephos-settled", "two-communities"), "expected_welfare")),
        at_most(0.01),
        ".2%",
    )
    rates = [[0, 0.1], [0.1, 0]]
    pair = jc.Network(
        nodes=[10, 10], cache=1, contact_rate=rates, infrastructure_rate=0.1, demand=[1, 1], utility=jc.Power(0)
    )
    one, other = np.eye(2), 1 - np.eye(2)
    yield Claim(
        "Lemma 1: the welfare is concave",
        "welfare midway between two allocations, less their mean welfare, for two classes that meet only each other",
        exact(jc.welfare(pair, (one + other) / 2) - (jc.welfare(pair, one) + jc.welfare(pair, other)) / 2),
        at_least(0),
        ".3f",
    )
