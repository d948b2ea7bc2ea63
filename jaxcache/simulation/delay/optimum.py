"""The best fixed placement for a study of delay, and its welfare: the yardstick of every loss."""

import numpy as np
from jax import Array

from jaxcache.engine.batch import Batch
from jaxcache.engine.code import content_digest, signature
from jaxcache.engine.memo import Memo
from jaxcache.model.network import Network
from jaxcache.model.welfare import item_welfare
from jaxcache.theory import placements

_searched = Memo(256)  # the `optimal` policy and the yardstick want the same search


def best_copies(networks: Batch[Network], min_copies: int = 0) -> np.ndarray:
    """The best whole copies under Poisson contacts, of shape (networks, classes, items)."""
    firsts, rows = networks.distinct()
    if np.count_nonzero(networks.first.cache) <= 1:
        return placements.optimal_batch(networks.rows(firsts).lifted(), min_copies)[rows]

    def search(network: Network) -> np.ndarray:
        key = signature(network), content_digest(network), min_copies
        return _searched(key, lambda: placements.optimal(network, min_copies))

    return np.array([search(networks[row]) for row in firsts])[rows]


def _welfare(placed: tuple[Network, Array]) -> Array:
    network, copies = placed
    return item_welfare(network, copies / network.nodes[:, None]).sum()


def welfare_of(networks: Batch[Network], copies: np.ndarray) -> np.ndarray:
    """The welfare of each network's copies under Poisson contacts."""
    return Batch.zip(networks, Batch.from_rows(copies)).map(_welfare).full()
