"""Nodes that pick their own split to earn more rebates (Taghizadeh et al., sections 7 and 11)."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.model.partition import Partition
from jaxcache.model.precision import double, floats
from jaxcache.theory.cost.rates import priced
from jaxcache.theory.cost.split import best_split, check_one_cache, cumulative


class Selfishness(NamedTuple):
    """The cost of a request, over all nodes and for each kind, and what one node of each kind earns.

    A rebate is what a node earns while every node makes one request, in units of a download.
    """

    cost: Any
    selfish_cost: Any
    cooperative_cost: Any
    selfish_rebate: Any
    cooperative_rebate: Any


def _within(value: ArrayLike, name: str, least: float, most: float) -> np.ndarray:
    array = floats(value, name)
    if not np.all((array >= least) & (array <= most)):
        raise InputError(f"{name} is {value}; it must be from {least:g} to {most:g}")
    return array


@double
def selfishness(
    partition: Partition,
    selfish_nodes: ArrayLike,
    selfish_slots: ArrayLike,
    slots: ArrayLike | None = None,
    *,
    as_printed: bool = False,
) -> Selfishness:
    """Costs and rebates when `selfish_nodes` duplicate `selfish_slots` items, and the others `slots`: the best split.

    Each kind holds the most popular items in its duplicate slots. The items after those of the larger split fill the
    remaining slots, once each and at random. Hits are counted from this placement. With `as_printed`, costs follow
    equations 17 to 26 instead, which count a duplicate that only the other kind holds as a download. Rebates, equations
    22, 23, 27 and 28, are the same both ways. The three counts may be arrays, which broadcast.
    """
    check_one_cache(partition)
    uneven = partition.sizes is not None and np.any(partition.sizes != 1)
    if uneven or not np.allclose(partition.demand, partition.demand[0], rtol=1e-9, atol=0):
        raise InputError("the formulas for selfish nodes need one demand for all nodes and no sizes; simulate instead")
    nodes, cache, rebate = partition.nodes.sum(), partition.cache[0], partition.rebate
    if nodes < 2:
        raise InputError("selfishness needs two nodes or more; raise network.nodes")
    selfish = _within(selfish_nodes, "selfish_nodes", 1, nodes - 1)
    theirs = _within(selfish_slots, "selfish_slots", 0, cache)
    ours = _within(best_split(partition).slots if slots is None else slots, "slots", 0, cache)
    table = cumulative(partition.demand[0])

    def top(rank: np.ndarray) -> np.ndarray:
        return np.interp(rank, np.arange(len(table)), table)

    widest = np.maximum(ours, theirs)
    unique_slots = selfish * (cache - theirs) + (nodes - selfish) * (cache - ours)
    unique = top(widest + unique_slots) - top(widest)

    def kind(count: np.ndarray, mine: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        held = unique * (cache - mine) / np.where(unique_slots > 0, unique_slots, 1)
        borrowed, lent = top(widest) - top(mine), top(widest) - top(others)
        cost = priced(top(mine) + held, unique - held + (0 if as_printed else borrowed), rebate).cost
        return cost, rebate * (held * (nodes - 1) + lent * (nodes - count) / count)

    selfish_cost, selfish_rebate = kind(selfish, theirs, ours)
    cooperative_cost, cooperative_rebate = kind(nodes - selfish, ours, theirs)
    cost = (selfish * selfish_cost + (nodes - selfish) * cooperative_cost) / nodes
    return Selfishness(cost, selfish_cost, cooperative_cost, selfish_rebate, cooperative_rebate)


def best_response(partition: Partition, slots: int | None = None) -> int:
    """The duplicate slots that earn one selfish node most, while the others keep `slots`: the best split."""
    most = min(partition.cache.max(), partition.items)  # further slots would have nothing to duplicate
    choices = np.arange(int(most) + 1)
    return int(np.argmax(selfishness(partition, 1, choices, slots).selfish_rebate))


def critical_number(partition: Partition, selfish_slots: int | None = None, slots: int | None = None) -> int:
    """How many nodes can turn selfish, one after another, with each earning more than a cooperative node.

    They all take `selfish_slots`: the best response of a lone one. At least one node stays cooperative.
    """
    choice = best_response(partition, slots) if selfish_slots is None else selfish_slots
    outcome = selfishness(partition, np.arange(1, int(partition.nodes.sum())), choice, slots)
    return int(np.cumprod(outcome.selfish_rebate > outcome.cooperative_rebate * (1 + 1e-12)).sum())
