"""Figure 15: how many nodes gain by turning selfish, and what that costs, by the formulas."""

import numpy as np
from claims import Claim, about, at_least, at_most, exact

import jaxcache as jc

from ._phones import CACHE, partition, split_costs

PANELS = {
    "cost of a request": {"cost": "with the critical number", "best": "with no selfish node"},
    "cost, by kind of node": {"selfish_cost": "selfish", "cooperative_cost": "cooperative"},
    "rebate earned by one node": {"selfish_rebate": "selfish", "cooperative_rebate": "cooperative"},
}


def _steady(rebate):
    phones = partition(rebate)
    slots, count = jc.best_response(phones), jc.critical_number(phones)
    best = split_costs(phones, np.arange(CACHE + 1) / CACHE).min()
    found = jc.selfishness(phones, max(count, 1), slots)._asdict()
    return {"slots": slots, "count": count, "best": best} | {
        key: value if count else np.nan for key, value in found.items()
    }


def run(lab):
    rebates = np.arange(10, 96, 17 if lab.quick else 1) / 100
    rows = [_steady(rebate) for rebate in rebates]
    state = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    with lab.figure("split-cache-steady-state", 2, 2) as axes:
        axes[0].plot(rebates, state["count"])
        axes[0].set(xlabel="rebate", ylabel="critical number of selfish nodes")
        for ax, (label, curves) in zip(axes[1:], PANELS.items(), strict=True):
            for (key, name), dashes in zip(curves.items(), ("-", "--"), strict=True):
                ax.plot(rebates, state[key], dashes, label=name)
            ax.set(xlabel="rebate", ylabel=label)
            ax.legend()

    switch, count = np.flatnonzero(state["slots"] < CACHE / 2)[0], state["count"]
    yield Claim(
        "A lone selfish node does best with a split of 0 or 1",
        "share of the rebates from 0.1 to 0.95 at which it does",
        exact(np.isin(state["slots"], [0, CACHE]).mean()),
        at_least(1),
        ".0%",
    )
    yield Claim(
        "It switches from 1 to 0 near rebate 0.8",
        "the first rebate at which it takes 0",
        exact(rebates[switch]),
        about(0.8, 0.05),
        ".2f",
    )
    yield Claim(
        "Up to the switch, fewer and fewer nodes gain by being selfish",
        "change in the critical number, from rebate 0.1 to just before it",
        exact(count[switch - 1] - count[0]),
        at_most(-1),
        ".0f",
    )
    yield Claim(
        "At the switch, that number leaps",
        "the critical number just after it, over that just before",
        exact(count[switch] / max(count[switch - 1], 1)),
        at_least(2),
        ".1f",
    )
