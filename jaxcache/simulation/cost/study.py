"""A partition with its span of time and its events."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcache.engine.source import Replay
from jaxcache.model.partition import Partition
from jaxcache.simulation.setup import Timeline


def link_events(start: np.ndarray, end: np.ndarray, first: np.ndarray, second: np.ndarray) -> Replay:
    """Contacts as the moments at which links come up and go down. A link is still up at its `end`.

    Where contacts of one pair touch or overlap, their link stays up until the last has ended.
    """
    after = np.maximum(np.nextafter(np.asarray(end, float), np.inf), np.finfo(float).tiny)  # XLA rounds less to 0
    time, up = np.concatenate([start, after]), np.arange(2 * len(start)) < len(start)
    a, b = np.tile(np.minimum(first, second), 2), np.tile(np.maximum(first, second), 2)
    by_pair = np.lexsort((time, b, a))
    kept = by_pair[up[by_pair] | (np.cumsum(np.where(up[by_pair], 1, -1)) == 0)]
    order = kept[np.argsort(time[kept], kind="stable")]
    return Replay(time[order], a[order], b[order], up[order])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CostStudy:
    """A partition and its events. Without `links`, every node always reaches every other."""

    partition: Partition
    timeline: Timeline
    links: Replay | None = None
    requests: Replay | None = None
    hops: int | None = None
    search_loss: Any = 0.0
    changes: tuple[tuple[float, np.ndarray], ...] = ()
    """Times at which demand changes, each with the new matrix."""
    member: np.ndarray | None = None
    """The scenario's class of each of the partition's, where they differ."""

    @property
    def demands(self) -> np.ndarray:
        """The demand of each epoch, of shape (epochs, classes, items)."""
        demands = np.broadcast_arrays(self.partition.demand, *(demand for _, demand in self.changes))
        return np.stack(demands, axis=-3)

    @property
    def total_demands(self) -> np.ndarray:
        """The rate of requests for each item from all nodes together, in each epoch."""
        return np.einsum("k,...kw->...w", self.partition.nodes, self.demands)
