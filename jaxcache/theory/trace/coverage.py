"""The welfare on a trace as a problem of weighted coverage, in NumPy, for the searches that run over it."""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from scipy.sparse import csr_array

from jaxcache.model.network import Network
from jaxcache.model.precision import double
from jaxcache.theory.trace.layout import GRAIN, Layout
from jaxcache.theory.trace.welfare import by_node, wait_worths
from jaxcache.theory.trace.worth import shared_edges

_NEGLIGIBLE = 1e-15  # of all the stakes: what rounding leaves of one that is 0


@dataclasses.dataclass(frozen=True)
class Coverage:
    """The welfare is `top`, less the weight of each circle for each item that none of its members holds.

    The weights have a column for each item, which is the circle's stake in `column[item]` times its node's `shares`.
    With a log they have one column, and each circle has its own `item`.
    """

    top: float
    members: np.ndarray
    node: np.ndarray
    item: np.ndarray | None
    stake: np.ndarray
    starving: np.ndarray
    """Like `stake`: the mass of the requests that starve if the circle lacks the item."""
    column: np.ndarray
    shares: np.ndarray
    items: int

    def __len__(self) -> int:
        return len(self.node)

    def take(self, circles: Any) -> Self:
        """Only these circles."""
        names = ("members", "node", "stake", "starving", *(() if self.item is None else ("item",)))
        return dataclasses.replace(self, **{name: getattr(self, name)[circles] for name in names})

    def chunks(self) -> Iterator[tuple[slice, Self]]:
        """All the circles, in parts whose weights fit in a processor's cache."""
        size = max(2**17 // len(self.column), 256)
        for start in range(0, len(self), size):
            yield slice(start, start + size), self.take(slice(start, start + size))

    def penalised(self, factor: float) -> Self:
        """The same, where a request that starves loses another `factor` times what all requests have at stake."""
        if not self.starving.any():
            return self
        return dataclasses.replace(self, stake=self.stake + factor * self.sizes().sum() * self.starving)

    def welfare(self, held: np.ndarray) -> float:
        """The welfare of a whole placement."""
        welfare = self.top
        for _, chunk in self.chunks():
            lacking = chunk.gather(held.astype(np.float32)) == 0
            if np.any(dataclasses.replace(chunk, stake=chunk.starving).weights() * lacking):
                return -np.inf
            welfare -= np.sum(chunk.weights() * lacking)
        return float(welfare)

    def weights(self, dtype: type = np.float64) -> np.ndarray:
        """The weight of each circle in each column."""
        stake = self.stake if self.stake.shape[1] == 1 else self.stake[:, self.column]
        return stake.astype(dtype) * self.shares.astype(dtype)[self.node]

    def sizes(self) -> np.ndarray:
        """The weight of each circle over all items."""
        by_column = self.shares @ (self.column[:, None] == np.arange(self.stake.shape[1]))
        return np.sum(np.abs(self.stake) * by_column[self.node], axis=1)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """From values by node and item, the sum over each circle's members."""
        members = self.members.astype(values.dtype)
        return members @ values if self.item is None else np.sum(members * values.T[self.item], axis=1, keepdims=True)

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """From values like the weights, the sum over the circles of each node, by node and item."""
        members = self.members.astype(values.dtype)
        if self.item is None:
            return members.T @ values
        return (csr_array((values[:, 0], (self.item, np.arange(len(self)))), (self.items, len(self))) @ members).T


_edges = jax.jit(shared_edges)
_wait_worths = jax.jit(wait_worths, static_argnames="logged")


def _stakes(network: Network, layout: Layout) -> np.ndarray:
    """The stake of each circle under each utility. A few blocks go at a time, so that any trace fits the same code."""
    blocks, edges, placed = layout.wait_blocks, _edges(network.utility), jax.device_put(network)
    stakes = np.zeros((layout.circle_blocks.circles.item.size + 1, blocks.items.shape[1]))  # the last is `EVERYONE`
    for start in range(0, len(blocks.items), GRAIN):
        some = jax.tree.map(operator.itemgetter(slice(start, start + GRAIN)), blocks)
        worth = np.asarray(_wait_worths(placed, some, edges, layout.stand_in, layout.logged))
        np.add.at(stakes, some.waits.after, worth)
        np.subtract.at(stakes, some.waits.before, worth)
    return stakes[:-1]


def coverage(network: Network, layout: Layout) -> Coverage:
    """The circles that have something at stake."""
    stake, (shares, starves) = double(_stakes)(network, layout), double(by_node)(network, layout.node_class)
    node, _, circles = layout.circle_blocks
    blocks, size = circles.item.shape
    members = np.zeros((blocks, size, len(shares)), bool)
    for block, (partners, own) in enumerate(zip(circles.partners, circles.members, strict=True)):
        used = own.any(axis=0)
        members[block][:, partners[used]] = own[:, used]
    node, item = np.repeat(node, size), circles.item.ravel()
    starves = starves[node, item][:, None] if layout.logged else starves[:, layout.wait_blocks.items[0]][node]
    whole = Coverage(
        top=0.0,
        members=members.reshape(blocks * size, -1),
        node=node,
        item=item if layout.logged else None,
        stake=stake,
        starving=starves * circles.stranded.reshape(-1, 1),
        column=layout.column,
        shares=np.ones((len(shares), 1)) if layout.logged else shares,
        items=network.items,
    )
    empty, sizes = ~whole.members.any(axis=1), whole.sizes()
    matters = ~empty & ((sizes > _NEGLIGIBLE * sizes.sum()) | whole.starving.any(axis=1))
    top = -whole.take(empty & (sizes > 0)).weights().sum()
    return dataclasses.replace(whole.take(matters), top=float(top))
