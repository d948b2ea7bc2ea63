"""Fixed placements of whole copies.

Each returns the copies of each item in each class, as integers of shape (classes, items). It honours permanent and
blacklisted items, and fills every cache. Divide by `network.nodes[:, None]` for the allocation that `welfare` takes.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxcache.errors import InputError
from jaxcache.model.network import Network
from jaxcache.model.precision import double
from jaxcache.theory.greedy import best_row, greedy, improve, merit
from jaxcache.theory.optimum import near_optimum
from jaxcache.theory.rounding import assign, deal, largest_remainder, pools, share_out, whole_copies, whole_limits

__all__ = ["assign", "dominant", "optimal", "proportional", "sqrt", "uniform"]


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


@double
def optimal(network: Network, min_copies: int = 0) -> np.ndarray:
    """The whole copies of most welfare, with at least `min_copies` of each item in the network.

    It is exact when one class has slots to fill (Reich and Chaintreau, Theorem 2). With several, the problem is hard.
    The greedy placement and, unless each class is one node, the rounded fractional optimum are each improved until no
    class can do better alone, and the better is kept. A placement that starves fewer requests always ranks higher.

    >>> network = Network(nodes=10, cache=1, contact_rate=0.05, demand=[9, 4, 1], utility=Power(0))
    >>> optimal(network)
    array([[5, 3, 2]])
    """
    if not (min_copies >= 0 and float(min_copies).is_integer()):
        raise InputError(f"min_copies is {min_copies}; it must be a whole number, 0 or more")
    min_copies = int(min_copies)
    limits = fewest, most, totals = whole_limits(network)
    movable = np.flatnonzero(totals > fewest.sum(axis=1)).tolist()
    placed = jax.device_put(network)
    if len(movable) <= 1:
        copies = _cover(*limits, min_copies) if min_copies else fewest
        for index in movable:
            copies[index] = best_row(placed, copies, index, copies[index].copy(), most[index], totals[index])
        return copies
    copies = np.asarray(greedy(placed, fewest, most, totals, min_copies))
    if copies.sum(axis=0).min() < min_copies:
        copies = np.asarray(greedy(placed, _cover(*limits, min_copies), most, totals, min_copies))
    candidates = [copies]
    if network.nodes[movable].max() > 1:
        rounded = whole_copies(network, near_optimum(network))
        candidates += [rounded] if rounded.sum(axis=0).min() >= min_copies else []
    improved = (improve(placed, copies, limits, min_copies) for copies in candidates)
    return max(improved, key=lambda copies: merit(placed, copies))
