"""From the keys of one point to the model: a `Network` or a `Partition`. Continuous keys may be JAX tracers."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxcache.errors import InputError
from jaxcache.model.demand import traced_zipf, zipf
from jaxcache.model.network import Network, node_classes
from jaxcache.model.partition import Partition
from jaxcache.model.precision import floats
from jaxcache.model.pytree import is_traced
from jaxcache.model.utility import Utility
from jaxcache.scenario import keys, limits, utilities
from jaxcache.scenario.joining import join
from jaxcache.scenario.scenario import Scenario
from jaxcache.scenario.schema import Change, DemandSection, Spec


@functools.lru_cache(maxsize=16)
def _zipf(items: int, exponents: float | tuple[float, ...]) -> Any:
    return zipf(items, np.array(exponents))


@functools.lru_cache(maxsize=4)
def _class_rates(contacts: Any) -> Any:
    return contacts.class_rates()


@functools.lru_cache(maxsize=4)
def _pair_rates(contacts: Any) -> np.ndarray:
    return contacts.pair_rates()


class Builder:
    """Works out the model's classes, which are the scenario's own unless every node needs one to itself.

    `member` gives the scenario's class of each of the model's, and `rank` the model's number of each node of a trace.
    """

    def __init__(self, scenario: Scenario, spec: Spec) -> None:
        self.spec, self.contacts, self.log = spec, scenario.contacts(spec), scenario.requests(spec)
        network, demand = spec.network, spec.demand
        self.log_start = 0.0  # on the clock of the contacts
        if self.contacts is not None and self.log is not None:
            same_time = demand.replay and not network.memoryless
            self.log, self.log_start = join(self.contacts, self.log, demand.join, demand.clock if same_time else "own")
        self.items = self._count_items(demand)
        limits.check("items", self.items)
        if self.contacts is not None:
            found = _class_rates(self.contacts)
            sizes, member, by_node = found.sizes, found.index, not network.by_class
            if network.by_class and (self.log is not None or demand.shuffle):
                raise InputError("network.by_class cannot go with a demand that differs by node; remove it")
        else:
            if network.nodes is None and self.log is None:
                raise InputError("network.nodes is missing; add it, or give network.trace")
            listed = network.nodes or len(self.log.clients if self.log else ())
            limits.check("nodes", sum(listed) if isinstance(listed, list) else listed)
            sizes = np.atleast_1d(listed)
            member = node_classes(sizes)
            rows = demand.popularity if demand.popularity and isinstance(demand.popularity[0], list) else None
            lists = (network.cache, network.infrastructure_rate, network.contact_rate, demand.rate, demand.zipf, rows)
            by_node = any(isinstance(value, list) and len(value) == len(member) != len(sizes) for value in lists)
            by_node |= self.log is not None or demand.shuffle > 0
        self.groups = len(sizes)
        self.nodes: Any = np.ones(len(member)) if by_node else sizes
        self.member: np.ndarray = member if by_node else np.arange(len(sizes))
        self.rank = np.arange(len(member)) if by_node else np.argsort(np.argsort(member, kind="stable"))
        self._by_node = by_node
        self._source: int | None = None  # the model's class of the node at which new items appear
        if demand.turnover is not None and demand.turnover.source is not None:
            self._set_apart(demand.turnover.source)
        limits.check("classes", len(self.nodes))
        limits.check("classes times items", len(self.nodes) * self.items)
        if self.log is not None and len(self.log.clients) > len(member):
            raise InputError(
                f"demand.trace has {len(self.log.clients)} clients but the network has {len(member)} nodes; "
                f"set demand.top_clients = {len(member)}"
            )

    def _set_apart(self, source: int) -> None:
        """Give a node a class to itself, between the nodes of its class that come before it and those after."""
        if source >= len(self.rank):
            raise InputError(f"demand.turnover.source is {source}; nodes are counted from 0 to {len(self.rank) - 1}")
        node, ends = self.rank[source], np.cumsum(self.nodes)
        edges = np.union1d([0, node, node + 1], ends)
        self.nodes, self.member = np.diff(edges), self.member[np.searchsorted(ends, edges[1:])]
        self._source = int(np.searchsorted(edges, node))

    def with_numbers(self, numbers: dict[keys.Path, Any]) -> Self:
        """The builder for other values, which may be tracers, of continuous keys."""
        other = copy.copy(self)
        for path, value in numbers.items():
            other.spec = keys.assign(other.spec, path, value)
        if ("network", "nodes") in numbers:
            other.nodes = numbers["network", "nodes"].reshape(-1)
        return other

    def _count_items(self, demand: DemandSection) -> int:
        if self.log is not None:
            return len(self.log.items)
        if (demand.zipf is None) == (demand.popularity is None) or (demand.popularity is None and not demand.items):
            raise InputError("give either demand.items with demand.zipf, or demand.popularity, or demand.trace")
        items = demand.items if demand.popularity is None else floats(demand.popularity, "demand.popularity").shape[-1]
        if demand.items not in (None, items) or not items:
            raise InputError(
                f"demand.popularity has {items} weights; give one for each item, and no other demand.items"
            )
        return items

    def by_class(self, value: Any, key: str, ndim: int = 1) -> Any:
        """A value for all, or with a leading entry for each of the scenario's classes or nodes, for the model's."""
        array = floats(value, key)
        if array.ndim < ndim or (self._by_node and len(array) == len(self.member) != self.groups):
            return array
        if len(array) != self.groups:
            raise InputError(
                f"{key} has {len(array)} entries; give one for all, or one for each of {self.groups} classes"
            )
        return array[self.member]

    def _by_class_or_item(self, value: Any, key: str) -> Any:
        array = floats(value, key)
        if array.ndim == 1 and len(array) == self.groups > 1:
            if self.groups == self.items:
                raise InputError(
                    f"{key} could be by class or by item; write [[a], [b]] for classes, [[a, b]] for items"
                )
            array = array[:, None]
        return self.by_class(array, key, 2) if array.ndim == 2 and len(array) > 1 else array

    def _popularity(self, source: DemandSection | Change, key: str) -> Any:
        if source.popularity is None:
            exponent = self.by_class(source.zipf, f"{key}.zipf")
            if is_traced(exponent):
                return traced_zipf(self.items, exponent)
            return _zipf(self.items, tuple(exponent) if exponent.ndim else float(exponent))
        weights = self.by_class(source.popularity, f"{key}.popularity", 2)
        if weights.shape[-1] != self.items:
            raise InputError(
                f"{key}.popularity has {weights.shape[-1]} weights; give one for each of {self.items} items"
            )
        total = weights.sum(axis=-1, keepdims=True)
        rate = self.by_class(self.spec.demand.rate, "demand.rate")
        if not is_traced(rate) and np.any((total[..., 0] == 0) & (rate > 0)):
            raise InputError(f"{key}.popularity has a row of zeros; give it a weight, or that class a demand.rate of 0")
        return weights / np.where(total > 0, total, 1)

    def demand(self) -> Any:
        """The rate at which one node of each class asks for each item, before any change."""
        if self.log is not None:
            return np.pad(self.log.demand(), [(0, len(self.nodes) - len(self.log.clients)), (0, 0)])
        section = self.spec.demand
        return self._shuffled(
            self.by_class(section.rate, "demand.rate")[..., None] * self._popularity(section, "demand")
        )

    def _shuffled(self, demand: Any) -> Any:
        demand, count = demand + np.zeros((len(self.nodes), 1)), min(self.spec.demand.shuffle, self.items)
        if not count:
            return demand
        order = np.tile(np.arange(self.items), (len(self.nodes), 1))
        order[:, :count] = np.random.default_rng(self.spec.seed).permuted(order[:, :count], axis=1)
        return demand[np.arange(len(order))[:, None], order]

    def changes(self) -> tuple[tuple[float, np.ndarray], ...]:
        """The time of each change of popularity, and the demand from then on."""
        epochs = [(0.0, self.demand())]
        for change in self.spec.demand.changes:
            time, demand = epochs[-1][0], epochs[-1][1].copy()
            if change.time <= time or [change.swap, change.zipf, change.popularity].count(None) != 2:
                raise InputError(
                    "each of demand.changes needs a later time than the last, and swap, zipf or popularity"
                )
            if change.swap is None:
                demand = self._shuffled(demand.sum(axis=1, keepdims=True) * self._popularity(change, "demand.changes"))
            for one, other, count in ([*swap, 1][:3] for swap in change.swap or []):
                if max(one, other) + count > self.items or abs(one - other) < count:
                    raise InputError(f"demand.changes: a swap needs two separate runs of items below {self.items}")
                runs = np.r_[one : one + count, other : other + count]
                demand[:, runs] = demand[:, np.roll(runs, count)]
            epochs.append((change.time, demand))
        return tuple(epochs[1:])

    def _contact_rate(self) -> Any:
        network = self.spec.network
        if self.contacts is not None:
            if network.by_class:
                return _class_rates(self.contacts).rates[self.member][:, self.member]
            return _pair_rates(self.contacts)
        if network.contact_rate is None:
            raise InputError(
                "network.contact_rate is missing; add the rate for one pair of nodes, or give network.trace"
            )
        rates = floats(network.contact_rate, "network.contact_rate")
        if rates.shape == (self.groups,) * 2:
            return rates[self.member][:, self.member]
        if rates.ndim and not (self._by_node and rates.shape == (len(self.nodes),) * 2):
            raise InputError(
                f"network.contact_rate has shape {rates.shape}; give a number, or {self.groups} rows and columns"
            )
        return rates

    def _lists(self, lists: Any, of_source: Sequence[int]) -> Any:
        nested = bool(lists) and isinstance(lists[0], list)
        if nested and len(lists) == self.groups:
            lists = [lists[k] for k in self.member]
        if self._source is None:
            return lists
        rows = lists if nested else [lists] * len(self.member)
        return [of_source if k == self._source else row for k, row in enumerate(rows)]

    def _cache(self, whole: bool) -> Any:
        cache = self.by_class(self.spec.network.cache, "network.cache")
        if whole and not is_traced(cache) and np.any(cache % 1):
            raise InputError(f"network.cache is {self.spec.network.cache}; it must be a whole number of slots")
        if self._source is None:
            return cache
        is_source = np.arange(len(self.member)) == self._source
        return cache * ~is_source + self.items * is_source

    def utility(self) -> Utility:
        return utilities.from_table(self.spec.utility, self._by_class_or_item)

    def network(self, demand: Any = None) -> Network:
        """With the first demand, or with a later one."""
        section = self.spec.network
        return Network(
            nodes=self.nodes,
            cache=self._cache(whole=True),
            contact_rate=self._contact_rate(),
            infrastructure_rate=self.by_class(section.infrastructure_rate, "network.infrastructure_rate"),
            demand=self.demand() if demand is None else demand,
            utility=self.utility(),
            permanent=self._lists(section.permanent, of_source=range(self.items)),
            blacklist=self._lists(section.blacklist, of_source=[]),
            slot=self.spec.slot,
        )

    def sizes(self) -> Any:
        """The size of each item, or None."""
        sizes = self.spec.demand.sizes
        if not isinstance(sizes, str):
            return sizes
        if self.log is None or self.log.sizes is None:
            raise InputError('demand.sizes is "trace", but there is no log with sizes; list them, or remove the key')
        return np.maximum(self.log.sizes, 1)

    def partition(self) -> Partition:
        assert self.spec.pricing is not None
        sizes = self.sizes()
        cache, rebate = self._cache(whole=sizes is None), self.spec.pricing.rebate
        return Partition(nodes=self.nodes, cache=cache, demand=self.demand(), rebate=rebate, sizes=sizes)

    def model(self) -> Network | Partition:
        return self.network() if self.spec.pricing is None else self.partition()
