"""Classes of nodes: their caches, their meetings, what they ask for and how long they will wait."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.model.precision import double, floats
from jaxcache.model.pytree import Pytree, is_traced
from jaxcache.model.utility import Utility

ItemLists = Sequence[int] | Sequence[Sequence[int]] | np.ndarray


def spread(value: Any, shape: tuple[int, ...], name: str, form: str) -> Any:
    """`value` broadcast to `shape`, and checked to be finite and not negative. `form` says what shapes would do."""
    array = floats(value, name)
    traced = is_traced(array)
    try:
        array = jnp.broadcast_to(array, shape) if traced else np.broadcast_to(array, shape).copy()
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}; give {form}") from None
    if not traced and (bad := ~(np.isfinite(array) & (array >= 0))).any():
        raise InputError(f"{name} holds {array[bad][0]:g}; it must be finite and not negative")
    return array


def per_class(value: Any, classes: int, name: str) -> Any:
    """One entry for each class, from a number or a list."""
    return spread(value, (classes,), name, f"a number, or a list with an entry for each of the {classes} classes")


def node_classes(sizes: np.ndarray) -> np.ndarray:
    """The class of each node, where nodes are numbered class by class."""
    return np.repeat(np.arange(len(sizes)), sizes.astype(int))


def population(nodes: Any, cache: Any, demand: Any) -> tuple[Any, Any, Any]:
    """The size, cache and demand of each class, in full shape."""
    classes = floats(nodes, "network.nodes").size
    rows = floats(demand, "demand")
    if rows.ndim not in (1, 2) or rows.size == 0 or classes == 0:
        raise InputError("give at least one class in network.nodes, and a demand with a rate for each item")
    return (
        per_class(nodes, classes, "network.nodes"),
        per_class(cache, classes, "network.cache"),
        spread(rows, (classes, rows.shape[-1]), "demand", f"one row, or one for each of the {classes} classes"),
    )


def check_population(nodes: np.ndarray, demand: np.ndarray) -> None:
    if np.any(nodes <= 0):
        raise InputError("network.nodes must be positive in every class")
    if not demand.any():
        raise InputError("no node asks for anything; make demand.rate positive for some class")


def whole_nodes(nodes: Any) -> np.ndarray:
    """The sizes of the classes as integers, for work on whole copies."""
    counts = np.asarray(nodes)
    if np.any(np.abs(np.rint(counts) - counts) > 1e-9):
        raise InputError(f"network.nodes is {counts.tolist()}; whole copies need whole numbers of nodes")
    return np.rint(counts).astype(np.int64)


def _mask(lists: ItemLists, classes: int, items: int, name: str) -> np.ndarray:
    if isinstance(lists, np.ndarray) and lists.dtype == bool:
        return spread(lists, (classes, items), name, f"a mask of {classes} classes by {items} items") > 0
    rows: Any = lists if any(np.ndim(row) for row in lists) else [lists] * classes
    if len(rows) != classes or not all(np.ndim(row) == 1 for row in rows):
        raise InputError(f"{name} must be one list of items, or a list for each of the {classes} classes")
    mask = np.zeros((classes, items), bool)
    for row, listed in zip(mask, rows, strict=True):
        if outside := [item for item in listed if item not in range(items)]:
            raise InputError(f"{name} lists item {outside[0]}; items are counted from 0 to {items - 1}")
        row[np.asarray(listed, int)] = True
    return mask


class Population(Pytree):
    """Classes of nodes that ask for items."""

    nodes: Any
    demand: Any

    @property
    def classes(self) -> int:
        return self.demand.shape[-2]

    @property
    def items(self) -> int:
        return self.demand.shape[-1]


def request_shares(model: Population) -> Any:
    """The share of all requests that each class makes for each item."""
    weight = model.nodes[:, None] * model.demand
    return weight / weight.sum()


class Network(Population):
    """Everything that the welfare depends on, apart from what the caches hold.

    Args:
        nodes: the size of each class, `n`; a number for one class.
        cache: slots of a node, `c`; a number, or one for each class.
        contact_rate: the rate `m` at which one pair of nodes meets; a number, or a symmetric matrix over classes.
        demand: the rate `d` at which one node asks for each item; one row for all classes, or one for each.
        utility: what a request is worth after a delay.
        infrastructure_rate: the rate `mu` at which a node reaches the infrastructure, which has every item.
        permanent: items that a class always holds; one list, or one for each class.
        blacklist: items that a class never holds.
        slot: the length of a time slot, or None for continuous time. Rates times `slot` are then probabilities.

    The attributes have full shapes: (classes,), (classes, classes) or (classes, items), the last two as masks.
    """

    def __init__(
        self,
        *,
        nodes: ArrayLike | Sequence[Any],
        cache: ArrayLike | Sequence[Any],
        contact_rate: ArrayLike | Sequence[Any],
        demand: ArrayLike | Sequence[Any],
        utility: Utility,
        infrastructure_rate: ArrayLike | Sequence[Any] = 0.0,
        permanent: ItemLists = (),
        blacklist: ItemLists = (),
        slot: ArrayLike | None = None,
    ) -> None:
        self.nodes, self.cache, self.demand = population(nodes, cache, demand)
        classes, items = self.demand.shape
        self.infrastructure_rate = per_class(infrastructure_rate, classes, "network.infrastructure_rate")
        matrix = f"a number, or a symmetric matrix of {classes} by {classes} classes"
        self.contact_rate = spread(contact_rate, (classes, classes), "network.contact_rate", matrix)
        self.permanent = _mask(permanent, classes, items, "network.permanent")
        self.blacklist = _mask(blacklist, classes, items, "network.blacklist")
        self.slot = None if slot is None else spread(slot, (), "slot", "a number")
        self.utility = utility
        for name, shape in utility.shapes().items():
            form = f"a number, an entry for each of the {items} items, or a row for each of the {classes} classes"
            spread(np.zeros(shape), (classes, items), f"utility.{name}", form)
        if not is_traced(self):
            self._check()
            self.utility = utility if slot is None else utility.aligned(self.slot)

    def rates(self) -> tuple[Any, Any]:
        """Poisson rates of contacts and of the infrastructure. In slots, those that give each slot its probability."""
        if self.slot is None:
            return self.contact_rate, self.infrastructure_rate
        return tuple(
            -jnp.log1p(-rate * self.slot) / self.slot for rate in (self.contact_rate, self.infrastructure_rate)
        )

    def is_valid(self) -> Any:
        """Whether the network keeps the rules that the constructor cannot check while it is traced."""
        rates = self.contact_rate, self.infrastructure_rate
        rules = [jnp.isfinite(leaf) for leaf in jax.tree.leaves(self)]
        rules += [amount >= 0 for amount in (self.cache, self.demand, *rates)]
        rules += [self.nodes > 0, self.demand.sum() > 0, self.utility.is_valid()]
        rules += [self.permanent.sum(axis=1) <= self.cache]
        rules += [jnp.isclose(self.contact_rate, self.contact_rate.T, rtol=1e-6, atol=0)]
        if self.slot is None:
            rules += [~(self._serves_itself() & jnp.isinf(self.utility.at_zero()))]
        else:
            rules += [self.slot > 0, *(rate * self.slot < 1 for rate in rates)]
        return jnp.array([jnp.all(rule) for rule in rules]).all()

    def _serves_itself(self) -> Any:
        return (self.cache > 0)[:, None] & (self.demand > 0) & ~self.blacklist

    def _check(self) -> None:
        check_population(self.nodes, self.demand)
        if len(uneven := np.argwhere(~np.isclose(self.contact_rate, self.contact_rate.T, rtol=1e-9, atol=0))):
            i, j = uneven[0]
            raise InputError(
                f"network.contact_rate is not symmetric: [{i}][{j}] is {self.contact_rate[i, j]:g} but [{j}][{i}] is "
                f"{self.contact_rate[j, i]:g}. It is the rate for one pair of nodes, so make them equal"
            )
        if len(both := np.argwhere(self.permanent & self.blacklist)):
            raise InputError(
                f"item {both[0, 1]} is in both network.permanent and network.blacklist for class {both[0, 0]}; "
                "remove it from one"
            )
        for index in np.flatnonzero(self.permanent.sum(axis=1) > self.cache):
            raise InputError(
                f"network.permanent lists {self.permanent[index].sum()} items for class {index}, which has "
                f"{self.cache[index]:g} slots; list fewer or raise network.cache"
            )
        if self.slot is not None:
            fastest = max(self.contact_rate.max(), self.infrastructure_rate.max())
            if not (self.slot > 0 and self.slot * fastest < 1):
                raise InputError(
                    f"slot is {self.slot:g}; it must be positive, and so short that a rate of {fastest:g} times it, "
                    "the chance of meeting in one slot, is below 1"
                )
            return
        if np.any(self._serves_itself() & np.isinf(double(type(self.utility).at_zero)(self.utility))):
            raise InputError(
                "this utility is infinite at delay 0, and a node can serve its own request from its cache. Use "
                "dedicated servers (cache 0 for the classes with demand), slotted time, or a power with alpha below 1"
            )
