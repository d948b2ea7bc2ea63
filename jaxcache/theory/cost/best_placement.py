"""The placement of least cost in a partition, for any demand."""

from typing import NamedTuple

import numpy as np

from jaxcache.model.network import request_shares, whole_nodes
from jaxcache.model.partition import Partition
from jaxcache.model.precision import double


class BestPlacement(NamedTuple):
    """Copies of each item in each class, and their cost. With `lower_bound` they are fractional."""

    copies: np.ndarray
    cost: float
    lower_bound: bool


def _equal_demand(first: np.ndarray, further: np.ndarray, nodes: np.ndarray, slots: int) -> np.ndarray:
    """Take copies by falling worth: each item has one first copy, and a further one for each other node."""
    everyone, items = nodes.sum(), len(first)
    order = np.argsort(-np.concatenate([first, further]), kind="stable")
    offered = np.where(order < items, 1, everyone - 1)
    taken = np.diff(np.minimum(np.cumsum(offered), everyone * slots), prepend=0)
    ends = np.cumsum(np.bincount(order % items, taken, items).astype(np.int64))
    # Dealt round the nodes in turn, so many of the first copies reach the nodes before each class's end.
    edges = np.concatenate([[0], np.cumsum(nodes)])[:, None]
    reached = ends // everyone * edges + np.minimum(ends % everyone, edges)
    return np.diff(np.diff(reached, axis=0), axis=1, prepend=0)


def _candidates(worth: np.ndarray, sizes: np.ndarray, room: float) -> np.ndarray:
    """For each class, the items of most worth for their size that would fill `room`."""
    order = np.argsort(-worth / sizes, axis=1, kind="stable")
    chosen = np.zeros(worth.shape, bool)
    np.put_along_axis(chosen, order, np.cumsum(sizes[order], axis=1) - sizes[order] <= room, axis=1)
    return chosen & (worth > 0)


def _program(
    shared: np.ndarray, own: np.ndarray, nodes: np.ndarray, cache: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Maximise `shared.z + own.y` with `z_w <= min(1, sum_i y_iw)`, `y_iw <= n_i` and `sizes.y_i <= n_i c_i`."""
    from scipy.optimize import linprog
    from scipy.sparse import block_array, coo_array, eye_array

    # Among a class's candidates one is always missing from the partition, so no other item is worth its room.
    first = np.where(sizes <= cache[:, None], shared + own, 0)
    member, item = np.nonzero(_candidates(first, sizes, nodes @ cache))
    copies = np.zeros(own.shape)
    if len(item) == 0:
        return copies
    kept, place = np.unique(item, return_inverse=True)
    pair = np.arange(len(item))
    filling = coo_array((sizes[item], (member, pair)), shape=(len(nodes), len(pair)))
    holding = coo_array((-np.ones(len(pair)), (place, pair)))
    result = linprog(
        -np.concatenate([own[member, item], shared[kept]]) / first[member, item].mean(),
        A_ub=block_array([[filling, None], [holding, eye_array(len(kept))]]),
        b_ub=np.concatenate([nodes * cache, np.zeros(len(kept))]),
        bounds=np.stack([np.zeros(len(pair) + len(kept)), np.concatenate([nodes[member], np.ones(len(kept))])], axis=1),
        method="highs-ds",
        options={"dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise RuntimeError(f"HiGHS did not find the best placement: {result.message}")
    copies[member, item] = np.clip(result.x[: len(pair)], 0, nodes[member])
    return copies


@double
def best_placement(partition: Partition) -> BestPlacement:
    """The whole copies of least cost (Taghizadeh et al., sections 4 and 6.3).

    An item's first copy saves `1 - rebate` on every request for it, and each copy saves `rebate` on those of its node.
    With the same demand and cache everywhere, sorting these savings gives the answer. Otherwise it is a linear program
    whose corners are whole. With items of unequal size they are not, and the result is a lower bound on the cost.
    """
    nodes, weight = whole_nodes(partition.nodes), request_shares(partition)
    shared, own = (1 - partition.rebate) * weight.sum(axis=0), partition.rebate * weight / nodes[:, None]
    sizes = np.ones(partition.items) if partition.sizes is None else partition.sizes
    uneven = bool(np.ptp(sizes) > 0)
    slots = np.floor(partition.cache / sizes[0] + 1e-9)
    if uneven:
        copies = _program(shared, own, nodes, partition.cache, sizes)
    elif np.ptp(slots) == 0 and np.allclose(own, own[0], rtol=1e-12, atol=0):
        copies = _equal_demand(shared + own[0], own[0], nodes, int(min(slots[0], partition.items)))
    else:
        copies = np.rint(_program(shared, own, nodes, slots, np.ones(partition.items))).astype(np.int64)
    in_partition = np.minimum(copies.sum(axis=0), 1)
    cost = 1 - shared @ in_partition - np.sum(own * copies)
    return BestPlacement(copies, float(cost), uneven)
