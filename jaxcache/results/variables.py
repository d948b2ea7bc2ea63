"""The names, meanings and dimensions of results."""

from typing import NamedTuple


class Variable(NamedTuple):
    long_name: str
    dimensions: tuple[str, ...] = ()
    """Besides the swept ones."""
    dtype: str = "float64"


CELL = ("policy", "replicate")
SERIES = (*CELL, "time")
_PLACED = ("node_class", "item")

COUNTS = {
    "requests": Variable("requests counted", CELL, "int64"),
    "unserved": Variable("counted requests that were never served", CELL, "int64"),
    "contacts": Variable("contacts up to the horizon", CELL, "int64"),
    "done": Variable("whether this cell is complete", CELL, "bool"),
}
DELAY = {
    "welfare": Variable("mean utility of a request", CELL),
    "expected_welfare": Variable("expected welfare of the caches held", CELL),
}
COST = {
    "cost": Variable("cost of a request", CELL),
    "local_hit_rate": Variable("local hit rate", CELL),
    "remote_hit_rate": Variable("remote hit rate", CELL),
}
SELFISH = {
    f"{kind}_{name}": Variable(f"{variable.long_name}, for a {kind} node", CELL)
    for kind in ("selfish", "cooperative")
    for name, variable in (COST | {"rebate": Variable("rebate earned while each node makes one request")}).items()
}
_COPIES_MADE = {"copies_made": Variable("copies made for each request", CELL)}
MORE_OF_COST = _COPIES_MADE
MORE_OF_DELAY = {
    "local_hit_rate": COST["local_hit_rate"],
    "remote_hit_rate": COST["remote_hit_rate"],
    "infrastructure_hit_rate": Variable("infrastructure hit rate", CELL),
    "mean_delay": Variable("mean delay of a served request", CELL),
    **_COPIES_MADE,
}
BYTES = {"byte_hit_rate": Variable("byte hit rate", CELL)}
DISTRIBUTION = {
    "delay_cdf": Variable("share of requests served within the delay", (*CELL, "delay")),
    "delay_percentile": Variable("delay at the percentile", (*CELL, "percentile")),
}
BREAKDOWNS = {"by_class": "node_class", "by_node": "node", "by_item": "item"}
COPIES = {"copies": Variable("copies of the item", (*SERIES, "item"))}
OTHERS = {
    "solved": Variable("whether the variables without replicates are complete at this point", dtype="bool"),
    "optimal_welfare": Variable("welfare of the best placement of whole copies"),
    "welfare_bound": Variable("welfare that no fixed placement can exceed on the trace"),
    "optimal_welfare_stderr": Variable("standard error of the optimal welfare, where request times were sampled"),
    "poisson_optimal_welfare": Variable("welfare of the best placement if contacts were Poisson at the trace's rates"),
    "optimal_cost": Variable("cost of the best placement of whole copies"),
    "optimal_copies": Variable("copies in the best placement of whole copies", _PLACED),
    "relaxed_welfare": Variable("welfare of the optimum with fractional copies"),
    "relaxed_cost": Variable("cost of the best split with fractional slots"),
    "relaxed_share": Variable("share of a cache that holds duplicates, in the best split with fractional slots"),
    "split_slots": Variable("duplicate slots in the best split"),
    "split_cost": Variable("cost of the best split in whole slots"),
    "allocation": Variable("share of the class that holds the item", _PLACED),
    "gap": Variable("optimality gap"),
    "converged": Variable("whether the solve converged", dtype="bool"),
    "proved_global": Variable("whether the optimum is proved to be global", dtype="bool"),
    "sensitivity": Variable("derivative of the relaxed optimum", ("parameter",)),
    "elasticity": Variable("elasticity of the relaxed optimum", ("parameter",)),
    "allocation_sensitivity": Variable("derivative of the allocation", ("parameter", *_PLACED)),
    "fluid_welfare": Variable("welfare of the fluid model", ("policy", "time")),
    "fluid_allocation": Variable("share of the class that holds the item", ("policy", "time", *_PLACED)),
    "lyapunov": Variable("Lyapunov function", ("policy", "time")),
}
COORDINATES = {
    "policy": "policy",
    "replicate": "replicate",
    "time": "time",
    "item": "item",
    "node": "node",
    "node_class": "class of nodes",
    "parameter": "parameter",
    "delay": "delay",
    "percentile": "percentile",
}
# A swept key that ends in one of these always gets a longer name. Never add to them, or dimensions would be renamed.
RESERVED = {
    *("requests", "unserved", "contacts", "done", "welfare", "expected_welfare", "copies", *SELFISH),
    *("cost", "local_hit_rate", "remote_hit_rate", "optimal_welfare", "optimal_cost", "optimal_copies"),
    *("relaxed_welfare", "relaxed_cost", "relaxed_share", "split_slots", "split_cost", "allocation", "gap"),
    *("converged", "proved_global", "sensitivity", "elasticity", "allocation_sensitivity", "solved"),
    *("fluid_welfare", "fluid_allocation", "lyapunov"),
    *("policy", "replicate", "time", "item", "node", "node_class", "parameter", "point"),
}


def along(variables: dict[str, Variable], suffix: str, dimension: str) -> dict[str, Variable]:
    """The same measures with one more dimension, which comes right after those of a cell."""
    return {
        f"{name}_{suffix}": variable._replace(dimensions=(*CELL, dimension, *variable.dimensions[len(CELL) :]))
        for name, variable in variables.items()
    }


def over_time(variables: dict[str, Variable]) -> dict[str, Variable]:
    return along(variables, "series", "time")
