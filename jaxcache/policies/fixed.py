"""Placements that never change: the baselines of Reich and Chaintreau."""

import dataclasses
from typing import Any

from jaxcache.model.network import Network
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.theory import placements


class _Still(DelayPolicy):
    counts_queries = False


@dataclasses.dataclass
class Placement(DelayPolicy):
    """Caches that are filled once."""

    def prepare(self, network: Network) -> Any:
        return _Still()  # all placements share one compiled loop


class Uniform(Placement):
    """Every item equally often."""


class Sqrt(Placement):
    """Copies in proportion to the square root of demand."""

    def initial(self, network: Network) -> Start:
        return Start(placements.assign(network, placements.sqrt(network)))


class Proportional(Placement):
    """Copies in proportion to demand."""

    def initial(self, network: Network) -> Start:
        return Start(placements.assign(network, placements.proportional(network)))


class Dominant(Placement):
    """The most popular items, on every node."""

    def initial(self, network: Network) -> Start:
        return Start(placements.assign(network, placements.dominant(network)))
