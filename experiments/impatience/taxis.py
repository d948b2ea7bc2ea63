"""Figure 6: a day of taxis that meet within 200 m, beside its memoryless twin."""

from claims import Claim, at_least, at_most, least, only, summary

import jaxcache as jc

from . import _traces

POWER = {
    "utility": {"kind": "power", "alpha": 0},
    # This utility has no floor, so every request must be served in the end, even on a cab that meets almost nobody.
    "network.cyclic": True,
    "network.infrastructure_rate": 1 / 86400,
    "sweep": {"utility.alpha": [-1, 0, 0.5, 0.9], "network.memoryless": [False, True]},
}


def run(lab):
    keys = _traces.keys(lab, "cabspotting")
    step = lab.run("impatience-taxis", "trace", keys, _traces.ONE_DEADLINE)
    paired = _traces.paired(step)
    lab.plot("impatience-taxis", paired, loss=True)
    shortfall = (1 - paired["welfare"] / paired["optimal_welfare"]).mean("tau")
    change = shortfall.sel(memoryless=False) - shortfall.sel(memoryless=True)
    yield Claim(
        "On the trace, a fixed placement can beat the one that is optimal for its twin",
        "the least loss of any, under a step utility",
        least(jc.loss(paired).sel(memoryless=False).drop_sel(policy="qcr")),
        at_most(0),
    )
    yield Claim(
        "Real timing helps the dominant placement",
        "its mean loss on the trace, less that on the twin",
        only(summary(change.sel(policy="dominant"))),
        at_most(0),
    )
    yield Claim(
        "Real timing affects QCR less",
        "the size of that change for the dominant placement, less its size for QCR",
        only(summary(abs(change.sel(policy="dominant")) - abs(change.sel(policy="qcr")))),
        at_least(0),
    )
    yield from _traces.tables(step, "tau")
    if not lab.quick:  # four more programs to compile
        power = lab.run("impatience-taxis-power", "trace", keys | POWER)
        lab.plot("impatience-taxis-power", _traces.paired(power), loss=True, log=True)
