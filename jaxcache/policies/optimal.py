"""The best fixed placement."""

import dataclasses
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt

from jaxcache.engine.batch import Batch
from jaxcache.errors import InputError
from jaxcache.model.network import Network, node_classes
from jaxcache.policies.fixed import Placement
from jaxcache.simulation.delay import optimum
from jaxcache.simulation.delay.caches import Start
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.theory import placements
from jaxcache.theory.rounding import assign_each
from jaxcache.theory.trace.optimum import check_fit


def _slots(network: Network, held: np.ndarray) -> np.ndarray:
    """The item in each slot, with permanent ones first, from whether each node holds each item."""
    rank = np.where(network.permanent[node_classes(network.nodes)], 0, np.where(held, 1, 2))
    items = np.argsort(rank, axis=1, kind="stable")[:, : int(min(network.cache.max(), network.items))]
    return np.where(np.take_along_axis(held, items, axis=1), items, -1)


@dataclasses.dataclass
class Optimal(Placement):
    """The best placement of whole copies. On a replayed trace, that is the best for the trace itself.

    Args:
        min_copies: the fewest copies of each item.
        contacts: "poisson" for the papers' placement, which is the best for Poisson contacts at a trace's rates.
        fit: two times on a trace. The placement is then the best for the contacts between them alone.
    """

    min_copies: NonNegativeInt = 0
    contacts: Literal["replayed", "poisson"] = "replayed"
    fit: Annotated[list[NonNegativeFloat], Field(min_length=2, max_length=2)] | None = None

    def prepare(self, network: Network) -> Any:
        if self.min_copies:
            placements.check_min_copies(network, self.min_copies)
        return super().prepare(network)

    def check_fit(self, study: DelayStudy) -> None:
        if self.fit is None:
            return
        if self.contacts == "poisson":
            raise InputError('fit plans from the contacts themselves, and contacts = "poisson" does not; remove one')
        if study.contacts is None:
            raise InputError("fit needs a trace that is replayed; remove it, or give network.trace without memoryless")
        check_fit(optimum.replay_of(study), (self.fit[0], self.fit[1]))

    def _for_poisson(self, networks: Batch[Network]) -> np.ndarray:
        """The slots of each node in each network."""
        return assign_each(networks.first, optimum.best_copies(networks, self.min_copies))

    def _for_trace(self, study: DelayStudy) -> np.ndarray:
        if self.fit is not None:
            return _slots(study.network, optimum.fitted_on_replay(study, (self.fit[0], self.fit[1]), self.min_copies))
        if optimum.why_not_on_trace(study):
            return self._for_poisson(Batch(study.network))[0]
        return _slots(study.network, optimum.best_on_replay(study, self.min_copies).placement)

    def initial_batch(self, studies: Batch[DelayStudy]) -> Batch[Start]:
        by_node = studies.first.contacts is not None and self.contacts == "replayed"
        if by_node:
            slots = np.array([self._for_trace(study) for study in studies])
        else:
            slots = self._for_poisson(studies.apply(lambda study: study.network))
        return Batch.from_rows(slots).apply(lambda slots: Start(slots, shuffle=False, shuffle_in_class=not by_node))
