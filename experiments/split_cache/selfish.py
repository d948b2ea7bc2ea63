"""Figures 13 and 14: what selfish nodes cost and earn, simulated and by equations 17 to 28."""

import xarray as xr
from claims import Claim, Estimate, Table, about, at_least, at_most, furthest, least, only, summary
from lab import overlay

import jaxcache as jc

from ._phones import CACHE, partition

REBATES, KINDS = [0.5, 0.9], ("selfish", "cooperative")
SHARES = {"policies.split.selfish_share": [0, 0.2, 0.4, 0.6, 0.8, 1]}
COUNTS = {"policies.split.selfish": [1, 2, 5, 10, 20, 30]}
FIRST = {"policies.split.selfish_first": True}  # as equation 28 assumes
ANY_HOLDER = "the same if every holder is as likely to answer"
LONE = {"policies.split.selfish": 1, "replicates": 32}


def _formulas(results, outcome):
    """`outcome(partition)` at each rebate, laid out like the results."""
    found, axes = [outcome(partition(rebate)) for rebate in REBATES], results["optimal_cost"].coords
    dimensions = results["optimal_cost"].dims
    return xr.Dataset({name: (dimensions, [getattr(one, name) for one in found]) for name in found[0]._fields}, axes)


def _draw(lab, name, results, formulas, key):
    with lab.figure(name, 2, 2) as axes:
        for ax, (measure, rebate) in zip(axes, [(m, r) for m in ("cost", "rebate") for r in REBATES], strict=True):
            names = [f"{kind}_{measure}" for kind in KINDS]
            cells = (
                results[names].sel(policy="split", drop=True).to_dataarray("policy").assign_coords(policy=list(KINDS))
            )
            cells.attrs["long_name"] = "cost of a request" if measure == "cost" else "rebate earned by one node"
            jc.plot(
                xr.Dataset({"value": cells, "done": cells.notnull()}), measure="value", select={"rebate": rebate}, ax=ax
            )
            overlay(ax, results[key], formulas[names].sel(rebate=rebate).to_dataarray().T, "formulas")


def _switch(lab, name, reading):
    """The first rebate at which a lone selfish node earns more with a split of 0 than with one of 1."""
    sweep = {"pricing.rebate": {"from": 0.6, "to": 0.95, "steps": 8}, "policies.split.selfish_share": [0, 1]}
    earned = lab.run(name, "split-cache", reading | LONE | {"sweep": sweep})["selfish_rebate"]
    lead = summary(earned.sel(selfish_share=0) - earned.sel(selfish_share=1)).sel(policy="split")
    return Estimate(*(float(lead["rebate"].where(lead[end] > 0, 1).min()) for end in ("mean", "high", "low")))


def run(lab):
    keys = FIRST | LONE | {"sweep": {"pricing.rebate": REBATES} | SHARES}
    lone = lab.run("split-cache-one-selfish", "split-cache", keys)
    slots = lone["selfish_share"].values * CACHE
    _draw(lab, "split-cache-one-selfish", lone, _formulas(lone, lambda p: jc.selfishness(p, 1, slots)), "selfish_share")
    many = lab.run(
        "split-cache-selfish", "split-cache", FIRST | {"replicates": 64, "sweep": {"pricing.rebate": REBATES} | COUNTS}
    )
    counts = many["selfish"].values
    formulas = _formulas(many, lambda p: jc.selfishness(p, counts, jc.best_response(p)))
    printed = _formulas(many, lambda p: jc.selfishness(p, counts, jc.best_response(p), as_printed=True))
    _draw(lab, "split-cache-selfish", many, formulas, "selfish")

    for rebate, share in zip(REBATES, (1, 0), strict=True):
        earned = lone["selfish_rebate"].sel(rebate=rebate)
        yield Claim(
            f"At rebate {rebate} a lone selfish node earns most with a split of {share}",
            "its simulated rebate there, less that at the next best split",
            least(summary(earned.sel(selfish_share=share) - earned.drop_sel(selfish_share=share))),
            at_least(0),
            ".4f",
        )
    quantity = "the first rebate, in steps of 0.05, at which a simulated split of 0 earns more"
    says, near = "A lone selfish node switches from 1 to 0 near rebate 0.8", about(0.8, 0.05)
    yield Claim(says, quantity, _switch(lab, "split-cache-switch", FIRST), near, ".2f")
    yield Claim(says, ANY_HOLDER, _switch(lab, "split-cache-switch-any-holder", {}), near, ".2f")
    costs, rebates = ([f"{kind}_{measure}" for kind in KINDS] for measure in ("cost", "rebate"))
    says = "Simulation matches the equations for cost"
    for form, theory in (("as printed", printed), ("with every hit counted", formulas)):
        error = summary((many[costs] - theory[costs]).to_dataarray())
        yield Claim(says, f"largest difference, {form}", furthest(error), at_most(0.005), ".4f")
    evenly = lab.run("split-cache-any-holder", "split-cache", {"sweep": {"pricing.rebate": REBATES} | COUNTS})
    for rebate in REBATES:
        says = f"Simulation matches equations 22 to 28 for rebates, at rebate {rebate}"
        for quantity, results in (("largest relative difference", many), (ANY_HOLDER, evenly)):
            error = summary((results[rebates] / formulas[rebates] - 1).to_dataarray())
            yield Claim(says, quantity, furthest(error.sel(rebate=rebate)), at_most(0.05))

    rows = []
    for at in ({"rebate": rebate, "selfish": count} for rebate in REBATES for count in counts):
        rows.append([str(value) for value in at.values()])
        for name in rebates:
            rows[-1] += [only(jc.summarize(many, name).sel(at)).text(".4f"), f"{formulas[name].sel(at).item():.4f}"]
    header = ["rebate", "selfish nodes", "a selfish node", "by the equations", "a cooperative node", "by the equations"]
    yield Table("What one node earns while each node makes one request:", header, rows)
