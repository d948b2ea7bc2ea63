"""The base class of protocols for studies of delay."""

from typing import Any, ClassVar, Self

from jax import Array

from jaxcache.engine.batch import Batch
from jaxcache.model.network import Network
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.interface import DelaySimulation, Request
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.policy import Policy
from jaxcache.theory import placements

_HOOKS = (
    *("start", "on_request", "on_served", "before_contact", "after_contact", "on_visit"),
    *("on_change", "on_cache_lost"),
)


class DelayPolicy(Policy):
    """A protocol for requests that wait. Every hook is optional; with none, the caches never change."""

    counts_queries: ClassVar[bool] = True
    """Whether `Request.queries` is wanted. Meetings pass more quickly without the count."""

    def prepare(self, network: Network) -> Self:
        """Check the policy against the network and compute its constants, in plain Python. Called on a copy."""
        return self

    def prepare_traced(self, network: Network) -> Self:
        """After `prepare`, compute constants in `jax.numpy`. It is compiled, and so quick for any number of points."""
        return self

    def initial(self, network: Network) -> Start:
        """The caches at time 0; by default, every item equally often."""
        return Start(placements.assign(network, placements.uniform(network)))

    def initial_batch(self, studies: Batch[DelayStudy]) -> Batch[Start]:
        """In place of `initial`, the caches at time 0 for many points of a sweep at once."""
        raise NotImplementedError

    def start(self, sim: DelaySimulation) -> None:
        """Create the protocol's tables, as attributes."""

    def on_request(self, sim: DelaySimulation, node: Array, item: Array) -> None:
        """A node asks for an item. Its own cache has not been tried yet."""

    def on_served(self, sim: DelaySimulation, request: Request) -> None:
        """A waiting request has been served, by a node or by the infrastructure."""

    def before_contact(self, sim: DelaySimulation, a: Array, b: Array) -> None:
        """Two nodes meet, and have not served each other yet."""

    def after_contact(self, sim: DelaySimulation, a: Array, b: Array) -> None:
        """Two nodes have served each other all they can."""

    def on_visit(self, sim: DelaySimulation, node: Array) -> None:
        """A node has reached the infrastructure, which has served all its requests."""

    def on_change(self, sim: DelaySimulation) -> None:
        """Popularity has changed."""

    def on_cache_lost(self, sim: DelaySimulation, node: Array) -> None:
        """A node has lost all its items but the locked ones."""

    def busy(self, sim: DelaySimulation, a: Array, b: Array) -> Any:
        """Whether the contact hooks may do anything at a meeting that serves no request. If not, it is skipped."""
        return self.overrides("before_contact", "after_contact")

    def overrides(self, *hooks: str) -> bool:
        """Whether the class has its own version of any of these hooks; by default, of any that runs under JAX."""
        hooks = hooks or (*_HOOKS, "prepare_traced", "series")
        return any(getattr(type(self), hook) is not getattr(DelayPolicy, hook) for hook in hooks)


def moves_copies(policy: DelayPolicy) -> bool:
    """Whether the caches may change during a run."""
    return policy.overrides(*_HOOKS)
