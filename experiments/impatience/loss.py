"""Figure 4: the loss of QCR and of the fixed placements, when all pairs meet at one rate."""

from claims import Claim, at_least, at_most, largest, least, table

import jaxcache as jc

from .cache_and_skew import DEADLINES
from .routing import QUICK

STEP = {
    "policies.seeded": {"kind": "optimal", "min_copies": 1},  # the paper's optimum, with a copy of every item
    "policies.loose": {"kind": "qcr", "sticky": False},
    "sweep": {"utility.tau": [1, 2, 3, 5, 10, 32, 100]},
}
POWER = {"utility": {"kind": "power", "alpha": 0}, "sweep": {"utility.alpha": [-2, -1, 0, 0.5, 0.9]}}


def run(lab):
    step = lab.run("impatience-step", "impatience", STEP, quick={"sweep.'utility.tau'": DEADLINES})
    power = lab.run("impatience-power", "impatience", POWER, QUICK)
    lab.plot("impatience", step.drop_sel(policy=["seeded", "loose"]), loss=True)
    with lab.figure("impatience-loss", 1, 2) as axes:
        jc.plot(power, loss=True, log=True, ax=axes[0])
        jc.plot(step.drop_sel(policy=["seeded", "loose"]), loss=True, log=True, ax=axes[1])

    by_step, by_power = jc.loss(step), jc.loss(power)
    by_seeded = jc.loss(step.assign(optimal_welfare=step["welfare"].sel(policy="seeded", drop=True)))
    says = "QCR loses at most 5% under a step utility"
    yield Claim(says, "its largest loss", largest(by_step.sel(policy="qcr")), at_most(0.05))
    yield Claim(says, "the same against `seeded`", largest(by_seeded.sel(policy="qcr")), at_most(0.05))
    yield Claim(
        "QCR loses at most 60% under a power utility",
        "its largest loss",
        largest(by_power.sel(policy="qcr")),
        at_most(0.6),
    )
    yield Claim(
        "The uniform and dominant placements can be far from the optimum",
        "the lesser of their losses at `tau = 1`",
        least(by_step.sel(policy=["uniform", "dominant"], tau=1)),
        at_least(0.1),
    )
    yield Claim(
        "The proportional placement can do far worse than QCR",
        "its loss at `alpha = -2`, which should exceed QCR's bound",
        largest(by_power.sel(policy="proportional", alpha=-2)),
        at_least(0.6),
        ".0%",
    )
    yield Claim(
        "The square-root placement does well in most cases",
        "its largest loss, from `tau = 3` on",
        largest(by_step.sel(policy="sqrt", tau=slice(3, None))),
        at_most(0.05),
    )
    yield table("Loss under a step utility:", by_step, "tau", "policy")
    yield table("Loss under a power utility:", by_power, "alpha", "policy")
