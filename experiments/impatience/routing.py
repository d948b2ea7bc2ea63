"""Figure 3: QCR with and without mandate routing, over time, at three gains and in four readings of the paper."""

from claims import Claim, at_least, only, summary, table

import jaxcache as jc

GAINS = [0.25, 2, 15]
RECORDED = {"record": ["welfare", "copies", "mandates"], "record_times": 50}
POWER = {"utility": {"kind": "power", "alpha": 0}}
ROUTED = {"kind": "qcr", "holders_search": True}
UNROUTED = ROUTED | {"routing": False, "keep_served": False}
KEYS = {
    **POWER,
    **RECORDED,
    "policies": {"routed": ROUTED, "unrouted": UNROUTED},
    "sweep": {"points": [{"policies.routed.gain": gain, "policies.unrouted.gain": gain} for gain in GAINS]},
}
READINGS = {"policies.unrouted.holders_search": [True, False], "policies.unrouted.keep_served": [False, True]}
QUICK = RECORDED | {"stand_in": UNROUTED}  # one loop for every study under a power utility


def _unrouted_less_routed(cells):
    return cells.sel(policy="unrouted") - cells.sel(policy="routed")


def _at_both_gains(says, quantity, figures, allowed, form):
    yield Claim(says, f"{quantity}, at the default gain", only(figures.isel(gain=0)), allowed, form)
    yield Claim(says, "the same at the highest gain", only(figures.isel(gain=-1)), allowed, form)


def _readings(lab):
    """The loss without routing, for each answer to the two questions that the paper leaves open."""
    keys = POWER | {"policies": {"unrouted": UNROUTED}, "sweep": READINGS}
    one_reading = {"sweep": {key: values[:1] for key, values in READINGS.items()}}
    lost = jc.loss(lab.run("impatience-readings", "impatience", keys, QUICK | one_reading)).sel(policy="unrouted")
    searching = [str(value).lower() for value in lost["holders_search"].values]
    keeping = [f"keep_served {value}".lower() for value in lost["keep_served"].values]
    lost = lost.assign_coords(holders_search=searching, keep_served=keeping)
    return table("Loss without routing in each reading, at the default gain:", lost, "holders_search", "keep_served")


def run(lab):
    results = lab.run("impatience-routing", "impatience", KEYS, QUICK)
    results = results.drop_vars(["routed.gain", "unrouted.gain"]).rename(point="gain").assign_coords(gain=GAINS)
    results["waiting"] = results["mandates"].sum("item").assign_attrs(long_name="mandates waiting")
    results["top"] = results["copies"][..., :5].sum("item").assign_attrs(long_name="copies of the top five items")
    with lab.figure("impatience-routing", 2, 2) as axes:
        for ax, measure in zip(axes, ("expected_welfare_series", "welfare_series", "waiting", "top"), strict=True):
            jc.plot(results, measure=measure, select={"gain": GAINS[0]}, ax=ax)

    fall = summary(-_unrouted_less_routed(results["welfare"]) / abs(results["optimal_welfare"]))
    yield from _at_both_gains(
        "Without routing, welfare collapses", "further loss without it", fall, at_least(0.2), ".1%"
    )
    late = results.isel(time=slice(25, None)).mean("time")
    piled, says = summary(_unrouted_less_routed(late["waiting"])), "Without routing, mandates pile up"
    yield from _at_both_gains(says, "further mandates without it (one a node is a pile)", piled, at_least(50), ".0f")
    halfway, end = (results["waiting"].sel(policy="unrouted").isel(time=at, drop=True) for at in (24, -1))
    growth = summary((end - halfway) / halfway.mean("replicate").clip(min=1))
    quantity = "its growth over the second half of the run"
    yield from _at_both_gains("Their number diverges", quantity, growth, at_least(0.2), ".1%")
    surplus, says = summary(_unrouted_less_routed(late["top"])), "Without routing, the top five items get more copies"
    yield from _at_both_gains(says, "their further copies", surplus, at_least(0), ".1f")
    yield table("Loss against the optimum, at `alpha = 0`:", jc.loss(results), "policy", "gain")
    yield _readings(lab)
