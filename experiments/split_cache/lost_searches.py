"""Figure 10: seven phones whose searches get lost. The paper does not say how often."""

from claims import Claim, at_least, at_most, largest, least, only, summary
from lab import overlay

import jaxcache as jc

from ._phones import partition, split_costs

KEYS = {
    "network.nodes": 7,
    "pricing.rebate": 0.5,
    "sweep": {"policies.split.duplicate_share": [0, 0.2, 0.4, 0.6, 0.8], "network.search_loss": [0, 0.01, 0.1]},
}


def run(lab):
    results = lab.run("split-cache-lost-searches", "split-cache", KEYS, quick={"network.nodes": 40})
    results = results.drop_vars("optimal_cost")
    shares = results["duplicate_share"].values
    with lab.figure("split-cache-lost-searches", 1, 3) as axes:
        for ax, measure in zip(axes, ("cost", "local_hit_rate", "remote_hit_rate"), strict=True):
            jc.plot(results, measure=measure, ax=ax)
        overlay(axes[0], shares, split_costs(partition(0.5, nodes=7), shares), "equation 11")

    rates = results[["cost", "local_hit_rate", "remote_hit_rate"]]
    change = rates.sel(search_loss=0.01) - rates.sel(search_loss=0)
    quantity = "change when 1% are lost, at the least favourable split"
    rise, says = summary(change["cost"]), "Lost searches raise the cost"
    yield Claim(says, f"{quantity} from 0.2 on", least(rise.drop_sel(duplicate_share=0)), at_least(0), ".4f")
    yield Claim(says, "the same at a split of 0", only(rise.sel(duplicate_share=0)), at_least(0), ".4f")
    yield Claim("They raise the local hit rate", quantity, least(summary(change["local_hit_rate"])), at_least(0), ".4f")
    yield Claim("They lower the remote one", quantity, largest(summary(change["remote_hit_rate"])), at_most(0), ".4f")
    yield Claim(
        "They cost more at a small split",
        "the rise in cost at a split of 0.2, less that at 0.8",
        only(summary(change["cost"].sel(duplicate_share=0.2) - change["cost"].sel(duplicate_share=0.8))),
        at_least(0),
        ".4f",
    )
    yield Claim("The costs measured on real phones", "they appear only in a figure, and the rate of loss is not given")
