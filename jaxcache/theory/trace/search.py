"""Local search over whole placements on a trace."""

import numpy as np

from jaxcache.theory.trace.coverage import Coverage
from jaxcache.theory.trace.limits import NodeLimits

Cell = tuple[int, int]
"""A node and an item."""

_MOST_CHANGES = 10  # for each slot; without a limit, rounding could make two equal items take turns for ever
_PATIENCE = 15  # failures after which a kick may make one more change
_LARGEST_KICK = 6
_MOST_TRADED = 1500  # copies; trades are sought among all pairs of them


class Search:
    """A placement, with the worth of each copy and of each further one. A change updates only what it touches."""

    def __init__(self, coverage: Coverage, limits: NodeLimits, held: np.ndarray) -> None:
        self._coverage, self._limits, self.held = coverage, limits, held.copy()
        self._tolerance = 1e-13 * coverage.sizes().sum()
        self._within = np.ascontiguousarray(coverage.members.T)
        self._holders = np.zeros((len(coverage.column), len(coverage)), np.int16)
        # The weight of a node's circles that have no holder of an item, and of those that have just one.
        self._gain, self._loss = np.zeros(held.shape), np.zeros(held.shape)
        self.welfare = coverage.top
        for places, chunk in coverage.chunks():
            holders, weights = chunk.gather(held.astype(np.float32)), chunk.weights()
            self._holders[:, places] = holders.T
            missed = weights * (holders == 0)
            self._gain += chunk.scatter(missed)
            self._loss += chunk.scatter(weights * (holders == 1))
            self.welfare -= missed.sum()

    def _flip(self, node: int, item: int) -> None:
        """Add the copy, or take it away."""
        coverage, sign = self._coverage, -1 if self.held[node, item] else 1
        column = item if coverage.item is None else 0
        within = self._within[node] if coverage.item is None else self._within[node] & (coverage.item == item)
        holders = self._holders[column]
        if sign < 0:
            holders -= within
        circles = np.flatnonzero(within & (holders < 2))
        alone = holders[circles] == 0
        if sign > 0:
            holders += within
        weights = coverage.stake[circles, coverage.column[column]] * coverage.shares[coverage.node[circles], column]
        sole, shared = sign * (np.stack([weights * alone, weights * ~alone]) @ coverage.members[circles].astype(float))
        self._gain[:, item] -= sole
        self._loss[:, item] += sole - shared
        self.welfare += sole[node]
        self.held[node, item] = sign > 0

    def _open(self, locked: list[Cell]) -> tuple[np.ndarray, np.ndarray]:
        """The gain of each copy that may come, and the loss of each that may go; infinitely bad for the others."""
        gain = np.where(self._limits.allowed & ~self.held, self._gain, -np.inf)
        loss = np.where(self.held & ~self._limits.required, self._loss, np.inf)
        for cell in locked:
            gain[cell], loss[cell] = -np.inf, np.inf
        return gain, loss

    def _replacement(self, gain: np.ndarray, loss: np.ndarray) -> list[Cell]:
        """The best change of one item for another at one node, if it helps."""
        loss = np.where(self.held.sum(axis=0) > self._limits.min_copies, loss, np.inf)
        profit = gain.max(axis=1) - loss.min(axis=1)
        node = int(profit.argmax())
        if not profit[node] > self._tolerance:
            return []
        return [(node, int(loss[node].argmin())), (node, int(gain[node].argmax()))]

    def _trade(self, gain: np.ndarray, loss: np.ndarray) -> list[Cell]:
        """The best trade of two scarce copies between their nodes, if it helps. It gains no less than is reckoned."""
        scarce = self.held.sum(axis=0) <= self._limits.min_copies
        nodes, items = (index[:_MOST_TRADED] for index in np.nonzero(np.isfinite(loss) & scarce))
        if not len(nodes):
            return []
        givers, given = np.nonzero(np.isfinite(loss))
        profit = gain[nodes][:, given] + gain[:, items][givers].T - loss[nodes, items][:, None] - loss[givers, given]
        one, other = np.unravel_index(profit.argmax(), profit.shape)
        if profit[one, other] <= self._tolerance:
            return []
        return [(int(node), int(item)) for node in (nodes[one], givers[other]) for item in (items[one], given[other])]

    def settle(self, locked: list[Cell]) -> None:
        """Make the best change, except to the `locked` cells, until none helps."""
        for _ in range(_MOST_CHANGES * (1 + self._limits.slots.sum())):
            options = self._open(locked)
            if not (cells := self._replacement(*options) or self._trade(*options)):
                return
            for cell in cells:
                self._flip(*cell)

    def _kick(self, generator: np.random.Generator) -> list[Cell]:
        """A random change: a node takes one of the items that it would gain most from, in place of one of its own."""
        gain, loss = self._open([])
        nodes = np.flatnonzero(np.isfinite(gain.max(axis=1)) & np.isfinite(loss.min(axis=1)))
        if not len(nodes):
            return []
        node = int(generator.choice(nodes))
        wanted = np.argsort(-gain[node], kind="stable")[: np.isfinite(gain[node]).sum()]
        new = wanted[(generator.geometric(0.4) - 1) % len(wanted)]
        spare = np.argsort(loss[node], kind="stable")[: np.isfinite(loss[node]).sum()]
        old = spare[(generator.geometric(0.6) - 1) % len(spare)]
        cells = [(node, old), (node, new)]
        if self.held[:, old].sum() > self._limits.min_copies:
            return cells
        # Another node must take the old item over, for the new one or for one that has copies to spare.
        free = (self.held.sum(axis=0) > self._limits.min_copies) | (np.arange(gain.shape[1]) == new)
        takers = np.argwhere(np.isfinite(gain[:, old, None]) & np.isfinite(loss) & free)
        if not len(takers):
            return []
        taker, dropped = takers[int(generator.choice(len(takers)))]
        return [*cells, (taker, dropped), (taker, old)]

    def _go_to(self, held: np.ndarray) -> None:
        for node, item in np.argwhere(self.held != held):
            self._flip(node, item)

    def explore(self, kicks: int, generator: np.random.Generator) -> None:
        """Leave the local optimum by a random change and settle again, many times over, and end at the best one met.

        A worse outcome is undone, so the changes grow larger while they fail.
        """
        failures = 0
        for _ in range(kicks):
            welfare, held = self.welfare, self.held.copy()
            locked: list[Cell] = []
            for _ in range(1 + generator.integers(min(1 + failures // _PATIENCE, _LARGEST_KICK))):
                for cell in self._kick(generator):
                    self._flip(*cell)
                    locked.append(cell)
            self.settle(locked)
            self.settle(locked=[])
            failures = 0 if self.welfare > welfare + self._tolerance else failures + 1
            if self.welfare < welfare - self._tolerance:
                self._go_to(held)
