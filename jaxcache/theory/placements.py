"""Fixed placements of whole copies.

Each returns the copies of each item in each class, as integers of shape (classes, items). It honours permanent and
blacklisted items, and fills every cache. Divide by `network.nodes[:, None]` for the allocation that `welfare` takes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.model.precision import double
from jaxcache.theory.exchange import exchanged
from jaxcache.theory.gains import best_copies, table_depth
from jaxcache.theory.greedy import greedy, improve, merit
from jaxcache.theory.optimum import in_chunks, near_optimum
from jaxcache.theory.rounding import (
    Limits,
    assign,
    deal,
    largest_remainder,
    pools,
    share_out,
    whole_copies,
    whole_limits,
)

__all__ = ["assign", "dominant", "optimal", "proportional", "sqrt", "uniform"]

_SIDE_BY_SIDE = (128, 8)  # networks in one call: the first that keeps within `_MOST_GAINS`
_MOST_GAINS = 2**20
_FEWEST_BATCHED = 16  # fewer networks do not repay the compilation


def _demand(network: Network) -> np.ndarray:
    return np.asarray(network.nodes, float) @ np.asarray(network.demand, float)


def _by_rule(network: Network, rule: Callable[[np.ndarray, int], np.ndarray]) -> np.ndarray:
    """Fill each pool of classes with the fractional copies `rule(room, total)`, rounded."""
    fewest, most, totals = whole_limits(network)
    copies, owed = fewest.copy(), np.zeros(network.items)
    for pool in pools(network):
        room, total = (most - fewest)[pool].sum(axis=0), totals[pool].sum() - fewest[pool].sum()
        targets = rule(room, total)
        added = largest_remainder(targets, room, total, owed)
        owed += targets - added
        item, member, _ = deal(added, len(pool))
        np.add.at(copies, (np.array(pool)[member], item), 1)
    return copies


def _weighted(network: Network, weights: np.ndarray) -> np.ndarray:
    return _by_rule(network, lambda room, total: share_out(weights, room, total))


def uniform(network: Network) -> np.ndarray:
    """As many copies of one item as of another (Reich and Chaintreau, section 6.1)."""
    return _weighted(network, np.ones(network.items))


def sqrt(network: Network) -> np.ndarray:
    """Copies in proportion to the square root of the whole network's demand, at most one a node."""
    return _weighted(network, np.sqrt(_demand(network)))


def proportional(network: Network) -> np.ndarray:
    """Copies in proportion to the whole network's demand, at most one a node."""
    return _weighted(network, _demand(network))


def dominant(network: Network) -> np.ndarray:
    """Every node holds the items that the whole network asks for most."""
    order = np.argsort(-_demand(network), kind="stable")

    def rule(room: np.ndarray, total: int) -> np.ndarray:
        targets = np.zeros(len(room))
        targets[order] = np.diff(np.minimum(np.cumsum(room[order]), total), prepend=0)
        return targets

    return _by_rule(network, rule)


def _cover(fewest: np.ndarray, most: np.ndarray, totals: np.ndarray, min_copies: int) -> np.ndarray:
    """Copies that give each item `min_copies` and no more than it needs: a flow from classes to items."""
    from scipy.sparse import block_array, coo_array
    from scipy.sparse.csgraph import maximum_flow

    short, classes = np.maximum(min_copies - fewest.sum(axis=0), 0), len(totals)
    edges = [coo_array(part) for part in ((totals - fewest.sum(axis=1))[None], most - fewest, short[:, None])]
    blocks = [[edge if k == j else None for j in range(-1, 3)] for k, edge in enumerate(edges)]
    graph = block_array([*blocks, [coo_array((1, 1)), None, None, None]], format="csr", dtype=np.int32)
    flow = maximum_flow(graph, 0, graph.shape[0] - 1)
    if missing := short.sum() - flow.flow_value:
        raise InputError(
            f"min_copies is {min_copies}, but the caches and blacklists leave no room for {missing} "
            "of those copies; lower it, or raise network.cache"
        )
    return fewest + flow.flow[1 : 1 + classes, 1 + classes : -1].toarray()


def check_min_copies(network: Network, min_copies: int) -> None:
    _cover(*whole_limits(network), min_copies)


def _searched(network: Network, limits: Limits, min_copies: int) -> np.ndarray:
    """The best placement that is found where several classes have slots to fill."""
    fewest, most, totals = limits
    placed = jax.device_put(network)
    copies = np.asarray(greedy(placed, fewest, most, totals, min_copies))
    if copies.sum(axis=0).min() < min_copies:
        copies = np.asarray(greedy(placed, _cover(*limits, min_copies), most, totals, min_copies))
    candidates = [copies]
    if network.nodes[limits.movable()].max() > 1:
        rounded = whole_copies(network, near_optimum(network))
        candidates += [rounded] if rounded.sum(axis=0).min() >= min_copies else []
    improved = (improve(placed, copies, limits, min_copies) for copies in candidates)
    copies = max(improved, key=lambda copies: merit(placed, copies))
    better = exchanged(placed, copies, limits, min_copies)
    return copies if better is copies else improve(placed, better, limits, min_copies)


@functools.partial(jax.jit, static_argnames="depth")
def _best_of_each(networks: Network, limits: Limits, depth: int | None) -> Any:
    return jax.vmap(lambda network: best_copies(network, limits, depth))(networks)


def _rows(networks: Network, places: Any) -> Network:
    """Some networks of a batch, or one. A leaf that all share has one row, which then stands for each."""
    return jax.tree.map(lambda leaf: leaf.take(places, axis=0, mode="clip"), networks)


@double
def optimal_batch(networks: Network, min_copies: int = 0) -> np.ndarray:
    """The `optimal` copies of many networks, (networks, classes, items).

    Every leaf of `networks` has a leading axis, with a row for each network or one for all. They all have the same
    nodes, cache, permanent items and blacklist.
    """
    if not (min_copies >= 0 and float(min_copies).is_integer()):
        raise InputError(f"min_copies is {min_copies}; it must be a whole number, 0 or more")
    min_copies = int(min_copies)
    networks = jax.tree.map(np.asarray, networks)
    count, first = max(map(len, jax.tree.leaves(networks))), _rows(networks, 0)
    limits = whole_limits(first)
    if len(limits.movable()) > 1:
        return np.stack([_searched(_rows(networks, place), limits, min_copies) for place in range(count)])

    if min_copies:
        limits = limits._replace(fewest=_cover(*limits, min_copies))
    depth = table_depth(first, limits)
    gains = (depth or 1) * first.demand.size
    size = next((size for size in _SIDE_BY_SIDE if size * gains <= _MOST_GAINS), None)
    if count < _FEWEST_BATCHED or size is None:
        return np.stack([best_copies(jax.device_put(_rows(networks, place)), limits, depth) for place in range(count)])
    batches = (_rows(networks, places) for places in in_chunks(count, size))
    return np.concatenate([_best_of_each(batch, limits, depth) for batch in batches])[:count]


def optimal(network: Network, min_copies: int = 0) -> np.ndarray:
    """The whole copies of most welfare, with at least `min_copies` of each item in the network.

    It is exact when one class has slots to fill (Reich and Chaintreau, Theorem 2), and for a small network of several.
    A larger one takes a search: the greedy placement and the rounded fractional optimum are improved by one class at a
    time, and the better by three at a time. A placement that starves fewer requests always ranks higher.

    >>> network = Network(nodes=10, cache=1, contact_rate=0.05, demand=[9, 4, 1], utility=Power(0))
    >>> optimal(network)
    array([[5, 3, 2]])
    """
    return optimal_batch(jax.tree.map(lambda leaf: np.asarray(leaf)[None], network), min_copies)[0]
