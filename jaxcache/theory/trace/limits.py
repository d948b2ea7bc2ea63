"""The placements that fill every node's cache, and honour permanent items, blacklists and `min_copies`."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from jaxcache.errors import InputError
from jaxcache.model.network import Network, node_classes, whole_nodes
from jaxcache.theory.rounding import whole_limits


class NodeLimits(NamedTuple):
    """By node: the items that it must hold, those that it may hold, and how many it holds."""

    required: np.ndarray
    allowed: np.ndarray
    slots: np.ndarray
    min_copies: int

    @classmethod
    def of(cls, network: Network, min_copies: int) -> Self:
        if not (min_copies >= 0 and float(min_copies).is_integer()):
            raise InputError(f"min_copies is {min_copies}; it must be a whole number, 0 or more")
        nodes = whole_nodes(network.nodes)
        fewest, most, totals = whole_limits(network)
        member = node_classes(nodes)
        limits = cls(fewest[member] > 0, most[member] > 0, (totals // nodes)[member], int(min_copies))
        limits.corner(np.zeros(limits.allowed.shape))  # refuses a `min_copies` that cannot be had
        return limits

    def corner(self, votes: np.ndarray) -> np.ndarray:
        """The placement with the most votes."""
        keys = np.where(self.required, -np.inf, np.where(self.allowed, -votes, np.inf))
        rank = np.argsort(np.argsort(keys, axis=1, kind="stable"), axis=1)
        held = rank < self.slots[:, None]
        return held if held.sum(axis=0).min() >= self.min_copies else self._transport(votes)

    def _transport(self, votes: np.ndarray) -> np.ndarray:
        """The same where items compete for room. It is a problem of transport, whose corners are whole."""
        from scipy.optimize import linprog

        nodes, items = votes.shape
        found = linprog(
            -votes.ravel() / (np.abs(votes).max() or 1),
            A_ub=-sparse.kron(np.ones((1, nodes)), sparse.eye(items)),
            b_ub=np.full(items, -self.min_copies),
            A_eq=sparse.kron(sparse.eye(nodes), np.ones((1, items))),
            b_eq=self.slots,
            bounds=np.column_stack([self.required.ravel(), self.allowed.ravel()]).astype(float),
            method="highs-ds",
            options={"dual_feasibility_tolerance": 1e-10},
        )
        if not found.success:
            raise InputError(
                f"min_copies is {self.min_copies}, but the caches and blacklists leave no room for that many copies of "
                "every item; lower it, or raise network.cache"
            )
        return found.x.reshape(nodes, items) > 0.5
