"""Placements that never change: the optimum and the baselines of Reich and Chaintreau."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from pydantic import NonNegativeInt

from jaxcache.engine.batch import Batch
from jaxcache.model.network import Network
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.hooks import DelayPolicy
from jaxcache.simulation.delay.optimum import best_copies
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.theory import placements


class _Still(DelayPolicy):
    counts_queries = False


def _dealt(network: Network, copies: np.ndarray, shuffle: bool) -> Batch[Start]:
    """The caches of the nodes, from the copies in each class at each point."""
    slots = Batch.from_rows(np.array([placements.assign(network, own) for own in copies]))
    return slots.apply(lambda slots: Start(slots, shuffle=shuffle))


@dataclasses.dataclass
class Placement(DelayPolicy):
    """Caches that are filled once."""

    def prepare(self, network: Network) -> Any:
        return _Still()  # all placements share one compiled loop


@dataclasses.dataclass
class Optimal(Placement):
    """The best placement of whole copies, with at least `min_copies` of each item."""

    min_copies: NonNegativeInt = 0

    def prepare(self, network: Network) -> Any:
        if self.min_copies:
            placements._cover(*placements.whole_limits(network), self.min_copies)
        return super().prepare(network)

    def initial_batch(self, studies: Batch[DelayStudy]) -> Batch[Start]:
        networks = studies.apply(lambda study: study.network)
        return _dealt(networks.first, best_copies(networks, self.min_copies), shuffle=False)


class _ByDemand(Placement):
    """Copies by a `rule` of `placements` that looks at demand alone."""

    places_by_utility = False
    rule: ClassVar[Callable[[Network], np.ndarray]]

    def initial_batch(self, studies: Batch[DelayStudy]) -> Batch[Start]:
        firsts, rows = studies.apply(lambda study: study.network.demand).distinct()
        copies = np.array([type(self).rule(studies[row].network) for row in firsts])
        return _dealt(studies.first.network, copies, shuffle=True).rows(rows)


class Uniform(Placement):
    """Every item equally often."""


class Sqrt(_ByDemand):
    """Copies in proportion to the square root of demand."""

    rule = placements.sqrt


class Proportional(_ByDemand):
    """Copies in proportion to demand."""

    rule = placements.proportional


class Dominant(_ByDemand):
    """The most popular items, on every node."""

    rule = placements.dominant
