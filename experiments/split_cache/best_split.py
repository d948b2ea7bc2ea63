"""Figure 6: hit rates and cost over the share of a cache that holds duplicates."""

import numpy as np
import xarray as xr
from claims import Claim, Table, about, at_most, exact, furthest, summary
from lab import overlay

import jaxcache as jc

from ._phones import CACHE, partition, split_costs

SWEEP = {"policies.split.duplicate_share": {"from": 0, "to": 1, "steps": 11}, "pricing.rebate": [0, 0.5, 0.7, 1]}
STATED = [("8.4", 0.8, 0.68), ("8.1", 0.7, 0.6), ("8.1", 0.5, 0.4), ("11.1", 0.5, 0.21), ("11.1", 0.9, 0.81)]


def run(lab):
    results = lab.run("split-cache-best-split", "split-cache", {"sweep": SWEEP})
    shares, rebates = results["duplicate_share"], results["rebate"]
    formula = xr.DataArray([split_costs(partition(rebate), shares.values) for rebate in rebates], [rebates, shares])
    with lab.figure("split-cache-best-split", 1, 3) as axes:
        local, miss = 1 - formula.sel(rebate=1), formula.sel(rebate=0)  # equation 4 at its two ends
        curves = {"local_hit_rate": local, "remote_hit_rate": 1 - local - miss}
        for ax, (measure, curve) in zip(axes, curves.items(), strict=False):
            jc.plot(results, measure=measure, select={"rebate": 0}, ax=ax)
            ax.set_title("")
            overlay(ax, shares, curve, "formula")
        jc.plot(results.drop_vars("optimal_cost"), kind="sweep", ax=axes[2])
        overlay(axes[2], shares, formula.T, "equation 11")

    error, says = summary(results["cost"] - formula), "Simulation matches equation 11"
    best = error.isel(duplicate_share=formula.argmin("duplicate_share"))
    yield Claim(says, "largest difference in cost, at each rebate's best split", furthest(best), at_most(0.005), ".4f")
    yield Claim(says, "the same over all splits", furthest(error), at_most(0.005), ".4f")
    whole, rows = np.arange(CACHE + 1) / CACHE, []
    for section, rebate, stated in STATED:
        costs = split_costs(partition(rebate), whole)
        says = f"Section {section}: at rebate {rebate} the best split is {stated}"
        yield Claim(says, "the best by equation 11", exact(whole[costs.argmin()]), about(stated, 0.05), ".2f")
        rows.append([str(rebate), str(stated), f"{jc.split_cost(partition(rebate), stated) / costs.min() - 1:.2%}"])
    yield Table("What the paper's split costs beyond the best:", ["rebate", "split", "further cost"], rows)
