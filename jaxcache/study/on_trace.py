"""`solve` at a point that replays a trace: the best placement on the trace itself, and how its welfare moves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.model.network import Network, node_classes
from jaxcache.simulation.delay.optimum import best_on_replay, replay_of
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.theory.implicit import at_the_edge
from jaxcache.theory.trace.layout import Layout, lay_out
from jaxcache.theory.trace.welfare import evaluate


def _following_caches(network: Network, layout: Layout, placement: Array) -> Array:
    """The best placement, which is whole, with its derivative: it moves only to fill a change of a cache."""
    fixed = jax.lax.stop_gradient(network)
    slopes = jax.grad(lambda placement: evaluate(fixed, layout, placement).welfare)(placement)
    limits = {name: getattr(fixed, name)[layout.node_class] for name in ("cache", "permanent", "blacklist")}
    room = (network.cache - fixed.cache)[layout.node_class, None]
    return placement + at_the_edge(fixed.replace(**limits), placement, slopes) * room


def welfare_on_trace(network: Network, layout: Layout, placement: Array) -> Array:
    """The welfare of the best placement, with the derivatives of an optimum."""
    return evaluate(network, layout, _following_caches(network, layout, placement)).welfare


def allocation_on_trace(network: Network, layout: Layout, placement: Array) -> Array:
    """The share of each class that holds each item, with the derivatives of an optimum."""
    copies = jnp.zeros(network.demand.shape).at[layout.node_class].add(_following_caches(network, layout, placement))
    return copies / network.nodes[:, None]


def solved(study: DelayStudy, tolerance: float) -> tuple[dict[str, Any], tuple[Layout, np.ndarray]]:
    """The variables of `solve` but for the derivatives, and the arguments that those need after the network."""
    network, best = study.network, best_on_replay(study)
    copies = np.zeros(network.demand.shape)
    np.add.at(copies, node_classes(network.nodes), best.placement)
    gap = best.bound - best.welfare if np.isfinite(best.bound) else 0.0
    found = {
        "optimal_welfare": best.welfare,
        "optimal_welfare_stderr": best.error,
        "welfare_bound": best.bound,
        "optimal_copies": copies,
        "relaxed_welfare": best.welfare,  # the welfare is linear in each node's shares, so fractions gain nothing
        "allocation": copies / network.nodes[:, None],
        "gap": gap,
        "converged": True,
        "proved_global": best.error == 0 and gap <= tolerance * abs(best.bound),
    }
    return found, (lay_out(network, replay_of(study)), best.placement * 1.0)
