"""The base class of protocols for studies of cost."""

from typing import Any, Self

from jax import Array

from jaxcache.simulation.cost.state import CostSimulation, Search
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.policy import Policy


class CostPolicy(Policy):
    """A protocol for requests that are answered at once. Caches start empty."""

    selfish: Any = None
    """How many nodes, from node 0 on, have their costs and rebates recorded apart."""

    def prepare(self, study: CostStudy) -> Self:
        """Check the policy against the study and compute its constants, in plain Python. Called on a copy."""
        return self

    def start(self, sim: CostSimulation) -> None:
        """Create the protocol's tables, as attributes."""

    def on_request(self, sim: CostSimulation, search: Search) -> None:
        """A request has been answered: decide what to keep."""

    def answering_holders(self, sim: CostSimulation, search: Search) -> Array:
        """The set of the search's holders that are equally likely to serve it, and so to earn the rebate."""
        return search.holders

    def on_change(self, sim: CostSimulation) -> None:
        """Popularity has changed."""
