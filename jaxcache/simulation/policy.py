"""The base classes of protocols: one for studies of delay and one for studies of cost."""

import dataclasses
import numbers
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxcache.model.network import Network
from jaxcache.model.pytree import Pytree
from jaxcache.theory import placements

if TYPE_CHECKING:
    from jaxcache.simulation.cost.state import CostSimulation
    from jaxcache.simulation.cost.study import CostStudy
    from jaxcache.simulation.delay.state import DelaySimulation


class Start(NamedTuple):
    """What the caches hold at time 0."""

    slots: np.ndarray
    """The item in each slot, of shape (nodes, slots). Empty slots, -1, come last in their row."""
    locked: np.ndarray | None = None
    """How many of each node's first slots are never overwritten; by default, those of its permanent items."""
    shuffle: bool = True
    """Whether each replicate deals the caches anew among alike one-node classes, as on a trace."""


class Request(NamedTuple):
    """A request that has just been served."""

    node: Array
    item: Array
    delay: Array
    queries: Array
    """How many nodes with a cache it asked, the one that served it included."""


class Policy:
    """What both kinds of protocol share. Subclasses are dataclasses whose fields are their scenario keys.

    In the hooks, numbers among the attributes are traced, so sweeping one compiles nothing new. Booleans, text and
    None stay as they are, and `if` may test them.
    """

    records: ClassVar[dict[str, tuple[str, ...]]] = {}
    """The series that `series` can record, each with its dimensions: none, "item", "node", or both."""

    def series(self, sim: Any) -> dict[str, Array]:
        """The present value of each of `records`."""
        return {}


class DelayPolicy(Policy):
    """A protocol for requests that wait. Every hook is optional; with none, the caches never change."""

    counts_queries: ClassVar[bool] = True

    def prepare(self, network: Network) -> Self:
        """Check the policy against the network and compute its constants, in plain Python. Called on a copy."""
        return self

    def initial(self, network: Network) -> Start:
        """The caches at time 0; by default, every item equally often."""
        return Start(placements.assign(network, placements.uniform(network)))

    def start(self, sim: "DelaySimulation") -> None:
        """Create the protocol's tables, as attributes."""

    def on_request(self, sim: "DelaySimulation", node: Array, item: Array) -> None:
        """A node asks for an item. Its own cache has not been tried yet."""

    def on_served(self, sim: "DelaySimulation", request: Request) -> None:
        """A waiting request has been served, by a node or by the infrastructure."""

    def before_contact(self, sim: "DelaySimulation", a: Array, b: Array) -> None:
        """Two nodes meet, and have not served each other yet."""

    def after_contact(self, sim: "DelaySimulation", a: Array, b: Array) -> None:
        """Two nodes have served each other all they can."""

    def on_visit(self, sim: "DelaySimulation", node: Array) -> None:
        """A node has reached the infrastructure, which has served all its requests."""

    def busy(self, sim: "DelaySimulation", a: Array, b: Array) -> Any:
        """Whether the contact hooks may do anything at a meeting that serves no request. If not, it is skipped."""
        return self.overrides("before_contact", "after_contact")

    def overrides(self, *hooks: str) -> bool:
        return any(getattr(type(self), hook) is not getattr(DelayPolicy, hook) for hook in hooks)


class Search(NamedTuple):
    """A request, and where it found its item."""

    node: Array
    item: Array
    local: Array
    """Whether in the node's own cache."""
    remote: Array
    """Whether, failing that, in its partition. If neither, it came from the server."""
    holders: Array
    """The set of nodes that the search reached and that hold the item."""
    partition_size: Array


class CostPolicy(Policy):
    """A protocol for requests that are answered at once. Caches start empty."""

    selfish: Any = None
    """How many nodes, from node 0 on, have their costs and rebates recorded apart."""

    def prepare(self, study: "CostStudy") -> Self:
        """Check the policy against the study and compute its constants, in plain Python. Called on a copy."""
        return self

    def start(self, sim: "CostSimulation") -> None:
        """Create the protocol's tables, as attributes."""

    def on_request(self, sim: "CostSimulation", search: Search) -> None:
        """A request has been answered: decide what to keep."""

    def on_change(self, sim: "CostSimulation") -> None:
        """Popularity has changed."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.ndarray | jax.Array) and not isinstance(value, bool)


class Packed(Pytree):
    """A policy as a pytree, so that a user's class needs no registration."""

    static = ("kind",)

    def __init__(self, policy: Policy) -> None:
        self.kind = type(policy)
        self.state = jax.tree.map(lambda leaf: leaf if _is_number(leaf) else _Static(leaf), vars(policy))

    def unpack(self) -> Any:
        policy = object.__new__(self.kind)
        state = jax.tree.map(
            lambda leaf: leaf.value if isinstance(leaf, _Static) else leaf,
            self.state,
            is_leaf=lambda leaf: isinstance(leaf, _Static),
        )
        vars(policy).update(state)
        return policy
