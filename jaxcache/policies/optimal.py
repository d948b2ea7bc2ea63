"""The best fixed placement."""

import dataclasses
from typing import Any

import numpy as np
from pydantic import NonNegativeInt

from jaxcache.engine.batch import Batch
from jaxcache.model.network import Network
from jaxcache.policies.fixed import Placement
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.optimum import best_copies
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.theory import placements


def _dealt(network: Network, copies: np.ndarray, shuffle: bool) -> Batch[Start]:
    """The caches of the nodes, from the copies in each class at each point."""
    slots = Batch.from_rows(np.array([placements.assign(network, own) for own in copies]))
    return slots.apply(lambda slots: Start(slots, shuffle=shuffle, shuffle_in_class=True))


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
