"""Figure 5: a conference, beside its memoryless twin."""

from claims import Claim, at_least, at_most, largest, least, only, summary, table

import jaxcache as jc

from . import _traces

HOURLY = {"record": ["welfare"], "record_times": 93}
RATES = {
    "policies": {
        "qcr": {},
        "loose": {"kind": "qcr", "sticky": False},
        "poisson": {"kind": "optimal", "contacts": "poisson"},
    },
    "sweep": {"utility.tau": [60, 600, 6000], "demand.rate": [0.0003, 0.001, 0.01]},
}


def run(lab):
    keys = _traces.keys(lab, "infocom")
    results = lab.run("impatience-conference", "trace", HOURLY | keys, _traces.ONE_DEADLINE)
    paired = _traces.paired(results)
    hours = (results["time"] / 3600).assign_attrs(long_name="hours")
    hourly = results[["welfare_series", "done"]].assign_coords(time=hours).drop_sel(policy="poisson")
    with lab.figure("impatience-conference", 1, 3) as axes:
        jc.plot(hourly, measure="welfare_series", select={"tau": 600, "memoryless": False}, ax=axes[0])
        for ax, memoryless in zip(axes[1:], (False, True), strict=True):
            jc.plot(paired, loss=True, select={"memoryless": memoryless}, ax=ax)

    lost, welfare = jc.loss(paired), results["welfare"].sel(memoryless=False, tau=600)
    says = "QCR is generally within 15% of the optimum"
    yield Claim(says, "its largest loss on the trace", largest(lost.sel(policy="qcr", memoryless=False)), at_most(0.15))
    shortfall = (1 - paired["welfare"] / paired["optimal_welfare"]).sel(memoryless=False)
    yield Claim(
        says, "its mean loss over the deadlines", only(summary(shortfall.sel(policy="qcr").mean("tau"))), at_most(0.15)
    )
    yield Claim(
        "With a short deadline, dominant and proportional beat square-root and uniform",
        "the least of the four leads in welfare, at 10 minutes",
        least(
            summary(
                welfare.sel(policy=["dominant", "proportional"]).rename(policy="leader")
                - welfare.sel(policy=["sqrt", "uniform"])
            )
        ),
        at_least(0),
        ".3f",
    )
    yield Claim(
        "On the trace, a fixed placement can beat the one that is optimal for its twin",
        "the least loss of any",
        least(lost.sel(memoryless=False).drop_sel(policy="qcr")),
        at_most(0),
    )
    yield from _traces.tables(results, "tau")
    quick = _traces.ONE_DEADLINE | {"sweep.'demand.rate'": [0.001]}
    lost = jc.loss(_traces.paired(lab.run("impatience-conference-rates", "trace", keys | RATES, quick)))
    yield table("QCR's loss against `poisson` on the trace, by request rate:", lost.sel(policy="qcr"), "tau", "rate")
    yield table("The same without sticky copies:", lost.sel(policy="loose"), "tau", "rate")
