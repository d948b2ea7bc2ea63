"""Placements that never change: the baselines of Reich and Chaintreau, and the user's own."""

import dataclasses
from typing import Any

import numpy as np
from pydantic import NonNegativeInt, StrictBool

from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.theory import placements


class _Still(DelayPolicy):
    counts_queries = False


@dataclasses.dataclass
class Placement(DelayPolicy):
    """Caches that are filled once."""

    def prepare(self, network: Network) -> Any:
        return self if self.overrides() else _Still()  # without hooks, all placements share one compiled loop


class Uniform(Placement):
    """Every item equally often."""


class Sqrt(Placement):
    """Copies in proportion to the square root of demand."""

    def initial(self, network: Network) -> Start:
        return Start(placements.assign(network, placements.sqrt(network)))


class Proportional(Placement):
    """Copies in proportion to demand."""

    def initial(self, network: Network) -> Start:
        return Start(placements.assign(network, placements.proportional(network)))


class Dominant(Placement):
    """The most popular items, on every node."""

    def initial(self, network: Network) -> Start:
        return Start(placements.assign(network, placements.dominant(network)))


@dataclasses.dataclass
class Fixed(Placement):
    """The user's own placement, which is never dealt anew.

    Args:
        holdings: a list of items for each node; or a matrix with a 0 or 1, or a boolean, for each node and item.
    """

    holdings: list[list[StrictBool | NonNegativeInt]]

    def initial(self, network: Network) -> Start:
        member = np.repeat(np.arange(network.classes), network.nodes.astype(int))
        if len(self.holdings) != len(member):
            raise InputError(f"holdings has {len(self.holdings)} rows; give one for each of the {len(member)} nodes")
        lists = _item_lists(self.holdings, network.items)
        slots = np.full((len(lists), max(map(len, lists))), -1)
        for node, items in enumerate(lists):
            _check(network, member[node], items)
            slots[node, : len(items)] = sorted(items, key=lambda item: not network.permanent[member[node], item])
        return Start(slots, shuffle=False)


def _item_lists(holdings: list[list[int]], items: int) -> list[list[int]]:
    """A list names no item twice, so from three items on a matrix cannot be taken for lists."""
    flags = any(isinstance(entry, bool) for row in holdings for entry in row)
    if not all(len(row) == items and set(row) <= {0, 1} for row in holdings):
        if flags:
            raise InputError(f"holdings as a matrix needs a true or false for each of the {items} items in every row")
        return holdings
    if not flags and all(sorted(row) == list(range(items)) for row in holdings):
        raise InputError("holdings could be lists of items or a matrix; write it as a matrix of true and false")
    return [np.flatnonzero(row).tolist() for row in holdings]


def _check(network: Network, node_class: int, items: list[int]) -> None:
    """Refuse a list that a node of the class cannot hold."""
    row = f"holdings has the row {items}" if len(items) <= 12 else f"holdings has a row that begins {items[:12]}"
    if max(items, default=0) >= network.items or len(set(items)) < len(items):
        raise InputError(f"{row}; list items from 0 to {network.items - 1}, each once, or give a 0 or 1 for every item")
    if len(items) > network.cache[node_class]:
        raise InputError(f"{row} for a cache of {network.cache[node_class]:g}; list fewer or raise network.cache")
    for item in np.intersect1d(np.flatnonzero(network.blacklist[node_class]), items):
        raise InputError(f"{row}, but item {item} is in that node's network.blacklist; remove it")
    for item in np.setdiff1d(np.flatnonzero(network.permanent[node_class]), items):
        raise InputError(f"{row}, but item {item} is in that node's network.permanent; add it")
