"""Figure 3: QCR with and without mandate routing, over time, at three gains."""

from claims import Claim, at_least, only, summary, table

import jaxcache as jc

GAINS = [0.25, 2, 15]
RECORDED = {"record": ["welfare", "copies", "mandates"], "record_times": 50}
KEYS = {
    "utility": {"kind": "power", "alpha": 0},
    "policies": {"routed": {"kind": "qcr"}, "unrouted": {"kind": "qcr", "routing": False}},
    **RECORDED,
    "sweep": {"points": [{"policies.routed.gain": gain, "policies.unrouted.gain": gain} for gain in GAINS]},
}


def run(lab):
    results = lab.run("impatience-routing", "impatience", KEYS)
    results = results.drop_vars(["routed.gain", "unrouted.gain"]).rename(point="gain").assign_coords(gain=GAINS)
    results["waiting"] = results["mandates"].sum("item").assign_attrs(long_name="mandates waiting")
    results["top"] = results["copies"][..., :5].sum("item").assign_attrs(long_name="copies of the top five items")
    with lab.figure("impatience-routing", 2, 4) as axes:
        for row, gain in zip(axes.reshape(2, 4), (GAINS[0], GAINS[-1]), strict=True):
            for ax, measure in zip(row, ("expected_welfare_series", "welfare_series", "waiting", "top"), strict=True):
                jc.plot(results, measure=measure, select={"gain": gain}, ax=ax)

    def unrouted_less_routed(cells):
        return cells.sel(policy="unrouted") - cells.sel(policy="routed")

    fall = summary(-unrouted_less_routed(results["welfare"]) / abs(results["optimal_welfare"]))
    says = "Without routing, welfare collapses"
    yield Claim(says, "further loss without it, at the default gain", only(fall.isel(gain=0)), at_least(0.2))
    yield Claim(says, "the same at the highest gain", only(fall.isel(gain=-1)), at_least(0.2))
    late = results.isel(time=slice(25, None)).mean("time")
    piled, says = summary(unrouted_less_routed(late["waiting"])), "Without routing, mandates pile up"
    quantity = "further mandates without it, at the default gain; one a node is a pile"
    yield Claim(says, quantity, only(piled.isel(gain=0)), at_least(50), ".1f")
    yield Claim(says, "the same at the highest gain", only(piled.isel(gain=-1)), at_least(50), ".0f")
    halfway, end = (results["waiting"].sel(policy="unrouted").isel(gain=-1, time=at) for at in (24, -1))
    yield Claim(
        "Their number diverges",
        "its growth over the second half of the run, at the highest gain",
        only(summary((end - halfway) / max(halfway.mean(), 1))),
        at_least(0.2),
    )
    surplus, says = summary(unrouted_less_routed(late["top"])), "Without routing, the top five items get more copies"
    yield Claim(says, "their further copies, at the default gain", only(surplus.isel(gain=0)), at_least(0), ".1f")
    yield Claim(says, "the same at the highest gain", only(surplus.isel(gain=-1)), at_least(0), ".1f")
    yield table("Loss against the optimum, at `alpha = 0`:", jc.loss(results), "policy", "gain")
