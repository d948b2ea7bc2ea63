"""Figure 3: QCR with and without mandate routing, over time, at three gains."""

import xarray as xr
from claims import Claim, at_least, largest, only, summary, table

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
    yield Claim(says, "the same at the gain where it is largest", largest(fall), at_least(0.2))
    late = results.isel(time=slice(25, None)).mean("time")
    piled = summary(late["waiting"].sel(policy="unrouted") / late["waiting"].sel(policy="routed"))
    says = "Without routing, mandates pile up"
    yield Claim(
        says,
        "mandates without it over those with it, at the default gain",
        only(piled.isel(gain=0)),
        at_least(2),
        ".1f",
    )
    yield Claim(says, "the same at the gain where it is largest", largest(piled), at_least(2), ".1f")
    yield Claim(
        "Without routing, the top five items get too many copies",
        "their further copies without it, at the default gain",
        only(summary(unrouted_less_routed(late["top"])).isel(gain=0)),
        at_least(0),
        ".1f",
    )
    yield table("Loss against the optimum, at `alpha = 0`:", jc.loss(results), "policy", "gain")
    mandates = summary(results["waiting"].isel(time=[24, -1])).assign_coords(time=["halfway", "at the end"])
    rows = xr.concat(
        [
            mandates.sel(policy=name, drop=True).assign_coords(
                time=[f"{name}, {when}" for when in mandates["time"].values]
            )
            for name in ("routed", "unrouted")
        ],
        "time",
    )
    yield table("Mandates waiting:", rows.rename(time="policy"), "policy", "gain", ".0f")
