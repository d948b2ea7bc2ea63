"""Figures 1 and 2: the utilities, and how the optimal allocation follows demand under a power utility."""

import numpy as np
from claims import Claim, at_most, exact
from lab import overlay

import jaxcache as jc

FAMILIES = {
    "deadlines and decay": {
        "step 1": jc.Step(1),
        "exponential 1": jc.Exponential(1),
        "exponential 0.3": jc.Exponential(0.3),
    },
    "a prompt answer is worth most": {"power 1.5": jc.Power(1.5), "power 1.8": jc.Power(1.8), "log": jc.Log()},
    "waiting costs": {"power 0.5": jc.Power(0.5), "power 0": jc.Power(0), "power -1": jc.Power(-1)},
}
SERVERS = {
    "network": {"nodes": [50, 50], "cache": [5, 0], "contact_rate": 0.05},
    "demand.rate": [0, 0.1],
    "utility": {"kind": "power", "alpha": 0},
    "sweep": {"utility.alpha": [-2, -1, -0.5, 0, 0.5, 0.9, 1.25, 1.5]},
}


def run(lab):
    delay = np.linspace(0.05, 3, 300)
    with lab.figure("impatience-utilities", 1, 3) as axes:
        for ax, (title, family) in zip(axes, FAMILIES.items(), strict=True):
            for (label, utility), dashes in zip(family.items(), ("-", "--", "-."), strict=True):
                ax.plot(delay, utility(delay), dashes, label=label)
            ax.set(title=title, xlabel="delay", ylabel="utility")
            ax.legend()

    solved = lab.solve("impatience-exponent", "impatience", SERVERS)
    alpha, demand, fitted = solved["alpha"].values, jc.zipf(50, 1), []
    for shares in solved["allocation"].sel(node_class=0).values:
        free = shares < 1 - 1e-9  # the law leaves out an item that is on every server
        fitted.append(np.polyfit(np.log(demand[free]), np.log(shares[free]), 1)[0])
    with lab.figure("impatience-exponent", 1, 1) as (ax,):
        ax.plot(alpha, fitted, "o", label="fitted to the optimum")
        ax.set(xlabel="alpha", ylabel="exponent of demand in the optimal copies")
        overlay(ax, fine := np.linspace(-2, 1.5, 100), 1 / (2 - fine), "1 / (2 - alpha)")
    yield Claim(
        "With dedicated servers, optimal copies grow as demand to the power 1 / (2 - alpha)",
        "largest error of the fitted exponent, alpha from -2 to 1.5",
        exact(np.abs(fitted - 1 / (2 - alpha)).max()),
        at_most(0.001),
        ".4f",
    )
