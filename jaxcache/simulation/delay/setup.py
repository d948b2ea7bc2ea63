"""A study of delay and a policy, as the arrays that the simulator reads, and its results from what it counted."""

import jax
import numpy as np
from jax import Array

from jaxcache.engine.runnable import Results
from jaxcache.model.network import Network
from jaxcache.model.welfare import item_welfare
from jaxcache.simulation.delay.caches import InitialCaches
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.policy import Packed
from jaxcache.simulation.setup import Pauses, Setup, column, series_bytes

_SAMPLES = 32  # moments at which `expected_welfare` looks at the caches
_OVERTIME_PAUSES = np.array([1 / 64, 1 / 8, 1])  # shares of the overtime, after which lost requests are given up


class DelaySetup(Setup):
    """`moving` says whether the policy may change the caches.

    The study, the policy and the caches may have a leading axis over the points of a sweep on any of their numbers,
    and what follows from such a number then has it too.
    """

    def __init__(
        self, simulation: type, study: DelayStudy, policy: Packed, initial: InitialCaches, moving: bool
    ) -> None:
        network, timeline = study.network, study.timeline
        super().__init__(simulation, policy, network.nodes, network.items, timeline)
        if study.requests is not None:
            study.requests.columns(self.nodes, self.items)
        self.network, self.initial, self.sources = network, initial, study.sources()
        self.until = self.horizon - study.cooldown
        self.waits_for = self.until  # events go on while an earlier request waits; rescoring changes `until` alone
        samples = _SAMPLES if moving else 1
        counted_time = column(self.until - self.warmup)
        self.pauses = Pauses(
            samples=column(self.warmup) + (np.arange(samples) + 0.5) * counted_time / samples,
            series=timeline.recorded_at,
            horizon=column(self.horizon),
            overtime=column(self.horizon) + column(study.overtime(moving)) * _OVERTIME_PAUSES,
        )
        self.has_cache = None if network.cache.all() else (network.cache > 0)[self.node_class].astype(np.int32)
        self.reachable = _reachable(study, initial, moving)

    def state_bytes(self) -> int:
        return delay_bytes(self.network, len(self.pauses.of["series"]), self.record)

    def finish(self, raw: Results) -> Results:
        def expected(copies: Array) -> Array:
            return item_welfare(self.network, copies / self.network.nodes[:, None]).sum()

        raw = dict(raw)
        copies = raw.pop("held")[:, :, :-1]
        raw["welfare"] /= raw["requests"]
        raw["expected_welfare"] = jax.vmap(expected)(copies[self.pauses.of["samples"]]).mean()
        if "welfare" in self.record:
            raw["welfare_series"] = raw["welfare_series"][:, 0] / raw["welfare_series"][:, 1]
            raw["expected_welfare_series"] = jax.lax.map(expected, copies[self.pauses.of["series"]])
        if "copies" in self.record:
            raw["copies"] = copies[self.pauses.of["series"]].sum(axis=1)
        return raw


def delay_bytes(network: Network, times: int, record: tuple[str, ...]) -> int:
    """Roughly the memory of one running network, under the most demanding built-in policy."""
    nodes = int(network.nodes.sum())
    tables = nodes * (40 * network.items + 256)
    samples = 16 * (40 + times) * network.demand.size
    last_meetings = 0 if network.slot is None else 4 * nodes**2
    return 2**18 + tables + samples + last_meetings + series_bytes(nodes, network.items, times, record)


def _reachable(study: DelayStudy, initial: InitialCaches, moving: bool) -> np.ndarray | None:
    """Whether a class can ever get an item from someone else; None where that follows from the copies alone.

    A request that nothing can ever serve is scored at once, or such requests would pile up without bound.
    """
    network = study.network
    stay_in_place = not moving and initial.pools is None
    may_hold = initial.copies[..., :-1] > 0 if stay_in_place else network.cache[:, None] > 0
    reachable = (network.infrastructure_rate[..., None] > 0) | (study.meetings() @ may_hold)
    return None if network.classes == 1 and reachable.any() else reachable
