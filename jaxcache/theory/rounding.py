"""From fractional copies to whole ones, and from whole copies to the slots of each node."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.model.network import Network, whole_nodes
from jaxcache.model.precision import floats


class Limits(NamedTuple):
    """The fewest and the most copies of each item in each class, and the copies that fill each class's caches."""

    fewest: np.ndarray
    most: np.ndarray
    totals: np.ndarray

    def movable(self) -> np.ndarray:
        """The classes that have slots to fill."""
        return np.flatnonzero(self.totals > self.fewest.sum(axis=1))


def whole_limits(network: Network) -> Limits:
    nodes = whole_nodes(network.nodes)
    slots = _slots(network)
    fewest = nodes[:, None] * np.asarray(network.permanent)
    most = (nodes * (slots > 0))[:, None] * ~np.asarray(network.blacklist)
    return Limits(fewest, most, np.minimum(nodes * slots, most.sum(axis=1)))


def _slots(network: Network) -> np.ndarray:
    """The whole slots that a node of each class can fill, which are no more than there are items."""
    usable = np.minimum(np.asarray(network.cache, float), network.items)
    return np.floor(usable + 1e-9).astype(np.int64)


def share_out(weights: np.ndarray, room: np.ndarray, total: float) -> np.ndarray:
    """`total` split in proportion to `weights`, none above its `room`. Items without weight share what is left."""
    wanted = (weights > 0) & (room > 0)
    if total >= room[wanted].sum():
        left, spare = total - room[wanted].sum(), np.where(wanted, 0, room)
        return room * wanted + (share_out(np.ones(len(room)), spare, left) if left > 0 and spare.any() else 0.0)
    order = np.flatnonzero(wanted)
    order = order[np.argsort(room[order] / weights[order])]
    # The scale if the first k items were full. Filling too few or too many only lowers it.
    left_over = total - np.cumsum(room[order]) + room[order]
    weight_left = np.cumsum(weights[order][::-1])[::-1]
    scales = left_over / weight_left
    return np.minimum(scales.max() * weights * wanted, room)


def largest_remainder(targets: np.ndarray, room: np.ndarray, total: int, owed: ArrayLike = 0.0) -> np.ndarray:
    """Whole numbers next to `targets` that add up to `total`. `owed` is added to the remainders that compete."""
    copies = np.minimum(np.floor(targets + 1e-9).astype(np.int64), room)
    remainder = targets - copies
    claim = np.round(remainder + owed, 9)
    already_whole, full = remainder < 1e-9, copies >= room
    queue = np.lexsort((-claim, already_whole, full))
    copies[queue[: total - copies.sum()]] += 1
    return copies


def pools(network: Network) -> list[list[int]]:
    """Classes that are rounded together: those of one node with the same cache and constraints, as in a trace."""
    groups: dict[object, list[int]] = {}
    rows = zip(
        np.asarray(network.nodes),
        _slots(network),
        *map(np.asarray, (network.permanent, network.blacklist)),
        strict=True,
    )
    for index, (nodes, slots, permanent, blacklist) in enumerate(rows):
        constraints = slots, permanent.tobytes(), blacklist.tobytes()
        groups.setdefault(constraints if nodes == 1 else index, []).append(index)
    return list(groups.values())


def deal(copies: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The item, node and slot of each copy, dealt like cards: no node gets an item twice."""
    slot, node = np.divmod(np.arange(copies.sum()), nodes)
    return np.repeat(np.arange(len(copies)), copies), node, slot


def whole_copies(network: Network, allocation: ArrayLike) -> np.ndarray:
    """Round shares to whole copies, (classes, items), by largest remainder in each class. Every cache ends full.

    A class first takes the items that the classes before it rounded down, so that errors do not add up.
    """
    fewest, most, totals = whole_limits(network)
    shares = floats(allocation, "allocation")
    if shares.shape not in ((network.items,), fewest.shape) or not np.isfinite(shares).all():
        raise InputError(f"allocation must hold a share for each of {network.classes} classes by {network.items} items")
    wanted = np.clip(np.asarray(network.nodes)[:, None] * shares, fewest, most) - fewest
    copies, owed = fewest.copy(), np.zeros(network.items)
    for index, (room, total) in enumerate(zip(most - fewest, totals - fewest.sum(axis=1), strict=True)):
        targets = share_out(wanted[index], room, total)
        added = largest_remainder(targets, room, total, owed)
        owed += targets - added
        copies[index] += added
    return copies


def assign(network: Network, copies: ArrayLike) -> np.ndarray:
    """The item in each slot of each node, or -1, as int32 of shape (all nodes, largest cache).

    Nodes come in the order of their classes. No node holds an item twice, and its permanent items come first. Slots
    beyond the number of items would stay empty, and are left out.
    """
    fewest, most, totals = whole_limits(network)
    counts = np.atleast_2d(floats(copies, "copies"))
    if counts.shape != fewest.shape or np.any(counts != np.rint(counts)):
        raise InputError(f"copies must be whole numbers for {network.classes} classes by {network.items} items")
    for index, item in np.argwhere((counts < fewest) | (counts > most)):
        raise InputError(
            f"class {index} has {counts[index, item]:g} copies of item {item}; its nodes, cache, permanent items and "
            f"blacklist allow {fewest[index, item]} to {most[index, item]}"
        )
    for index in np.flatnonzero(counts.sum(axis=1) > totals):
        raise InputError(f"class {index} has {counts[index].sum():g} copies but {totals[index]} slots; place fewer")
    return assign_each(network, counts[None].astype(int))[0]


def assign_each(network: Network, copies: np.ndarray) -> np.ndarray:
    """`assign` for many placements along a leading axis, which are known to fit."""
    nodes = whole_nodes(network.nodes)
    caches = np.full((len(copies), nodes.sum(), _slots(network).max()), -1, np.int32)
    for index, first in enumerate(np.cumsum(nodes) - nodes):
        order = np.argsort(~network.permanent[index], kind="stable")
        counts = copies[:, index, order]
        placement, rank = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), network.items)
        dealt_before = np.cumsum(counts.sum(axis=1)) - counts.sum(axis=1)
        slot, node = np.divmod(np.arange(len(rank)) - dealt_before[placement], nodes[index])
        caches[placement, first + node, slot] = order[rank]
    return caches
