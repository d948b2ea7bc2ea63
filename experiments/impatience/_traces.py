"""What the experiments on the two traces share."""

import xarray as xr
from claims import summary, table

import jaxcache as jc

ONE_DEADLINE = {"sweep.'utility.tau'": [600]}  # for a quick run: each point costs a search for its optimum


def keys(lab, name):
    """The scenario keys of a trace. Of Infocom 2006 the paper takes 50 of the people numbered 21 to 71."""
    people = {"network.ids": "21-71", "network.top": 50, "warmup": 86400}
    chosen = people if name == "infocom" and lab.paths[name] else {}
    return {"network.trace": lab.trace(name)} | chosen


def paired(results):
    """The paper's yardstick on a trace: the placement for Poisson contacts, run on the same contacts and requests."""
    best = results["welfare"].sel(policy="poisson", drop=True)
    return results[["welfare", "done"]].assign(optimal_welfare=best).drop_sel(policy="poisson")


def _yardsticks(results):
    """The losses on the trace itself, against the paper's yardstick and against the best placement for the trace."""
    qcr, poisson = (results["welfare"].sel(policy=name, drop=True) for name in ("qcr", "poisson"))
    best = results["optimal_welfare"]
    columns = {
        "qcr against `poisson`": summary(1 - qcr / poisson),
        "qcr against the trace's optimum": summary(1 - qcr / best),
        "`poisson` against the trace's optimum": summary(1 - poisson / best),
        "bound above that optimum": xr.Dataset(
            dict.fromkeys(("mean", "low", "high"), results["welfare_bound"] / best - 1)
        ),
    }
    return xr.concat(list(columns.values()), "yardstick").assign_coords(yardstick=list(columns))


def tables(results, key):
    lost = jc.loss(paired(results))
    yield table("Loss on the trace, by both yardsticks:", _yardsticks(results.sel(memoryless=False)), key, "yardstick")
    yield table("Loss on the trace, against `poisson`:", lost.sel(memoryless=False), key, "policy")
    yield table("The same on its memoryless twin:", lost.sel(memoryless=True), key, "policy")
