"""The loss of PSEPHOS over both of its gains."""

from claims import Claim, at_most, only, summary, table

import jaxcache as jc

KEYS = {
    "replicates": 4,
    "horizon": 16000,
    "warmup": 12000,  # six times what the slower class takes to reshuffle, at the least gain
    "sweep": {
        "policies.psephos.reshuffle": [0.01, 0.1, 1],
        "policies.psephos.vote_gain": [0.001, 0.003, 0.01, 0.03, 0.1],
    },
}


def run(lab):
    results = lab.run("psephos-gains", "two-communities", KEYS)
    lab.plot("psephos-gains", results, kind="heatmap", measure="expected_welfare", loss=True)
    lost = 1 - results["expected_welfare"] / results["optimal_welfare"]
    yield Claim(
        "Equation 17, read as advice: a smaller `reshuffle / vote_gain` loses less",
        "loss at the least ratio of the grid, less that at the largest",
        only(summary(lost.isel(reshuffle=0, vote_gain=-1) - lost.isel(reshuffle=-1, vote_gain=0))),
        at_most(0),
    )
    yield table("Loss of expected welfare:", jc.loss(results, "expected_welfare"), "vote_gain", "reshuffle", ".2%")
