"""Placements that never change: the optimum and the baselines of Reich and Chaintreau."""

import dataclasses
from typing import Any

import numpy as np
from pydantic import NonNegativeInt

from jaxcache.model.network import Network
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.theory import placements


class _Still(DelayPolicy):
    counts_queries = False


@dataclasses.dataclass
class Fixed(DelayPolicy):
    """Caches that are filled once, by `copies`."""

    def copies(self, network: Network) -> np.ndarray:
        """How many nodes of each class hold each item."""
        raise NotImplementedError

    def initial(self, network: Network) -> Start:
        return Start(placements.assign(network, self.copies(network)), shuffle=not isinstance(self, Optimal))

    def prepare(self, network: Network) -> Any:
        return _Still()  # all placements share one compiled loop


@dataclasses.dataclass
class Optimal(Fixed):
    """The best placement of whole copies, with at least `min_copies` of each item."""

    min_copies: NonNegativeInt = 0

    def copies(self, network: Network) -> np.ndarray:
        return placements.optimal(network, self.min_copies)


class Uniform(Fixed):
    """Every item equally often."""

    def copies(self, network: Network) -> np.ndarray:
        return placements.uniform(network)


class Sqrt(Fixed):
    """Copies in proportion to the square root of demand."""

    def copies(self, network: Network) -> np.ndarray:
        return placements.sqrt(network)


class Proportional(Fixed):
    """Copies in proportion to demand."""

    def copies(self, network: Network) -> np.ndarray:
        return placements.proportional(network)


class Dominant(Fixed):
    """The most popular items, on every node."""

    def copies(self, network: Network) -> np.ndarray:
        return placements.dominant(network)
