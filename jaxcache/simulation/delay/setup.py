"""A study of delay and a policy, as the arrays that the simulator reads, and its results from what it counted."""

import jax
import numpy as np
from jax import Array

from jaxcache.engine.runnable import Results
from jaxcache.model.welfare import item_welfare
from jaxcache.simulation.delay.caches import InitialCaches
from jaxcache.simulation.delay.distribution import distribution_bytes
from jaxcache.simulation.delay.scores import measures_of
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.policy import Packed
from jaxcache.simulation.setup import Pauses, Setup, column, recording_bytes, span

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
        super().__init__(simulation, policy, network.nodes, network.items, timeline, study.member)
        if study.requests is not None:
            study.requests.columns(self.nodes, self.items)
        self.network, self.initial, self.sources = network, initial, study.sources()
        self.sizes, self.delays, self.own_bytes = study.sizes, study.wanted_delays(), delay_bytes(study)
        self.until = self.horizon - study.cooldown
        self.waits_for = self.until  # events go on while an earlier request waits; rescoring changes `until` alone
        samples = _SAMPLES if moving else 1
        counted_time = column(self.until - self.warmup)
        self.pauses = Pauses(
            samples=column(self.warmup) + (np.arange(samples) + 0.5) * counted_time / samples,
            series=timeline.recorded_at,
            counted=span(self.warmup, self.until) if policy.unpack().records_totals else np.empty(0),
            horizon=column(self.horizon),
            overtime=column(self.horizon) + column(study.overtime(moving)) * _OVERTIME_PAUSES,
        )
        self.has_cache = None if network.cache.all() else (network.cache > 0)[self.node_class].astype(np.int32)
        self.reachable = _reachable(study, initial, moving)

    def pauses_follow_until(self) -> bool:
        """Whether a result depends on pauses whose times come from `until`."""
        return self.pauses.of["samples"].shape[-1] > 1 or self.pauses.of["counted"].shape[-1] > 0

    def finish(self, raw: Results) -> Results:
        def expected(copies: Array) -> Array:
            return item_welfare(self.network, copies / self.network.nodes[:, None]).sum()

        results, copies = measures_of(self, raw["scores"]), raw["held"][:, :, :-1]
        results["expected_welfare"] = jax.vmap(expected)(copies[self.pauses.of["samples"]]).mean()
        if {"welfare", "over_time"}.intersection(self.measured):
            results["expected_welfare_series"] = jax.lax.map(expected, copies[self.pauses.of["series"]])
        if "copies" in self.record:
            results["copies"] = copies[self.pauses.of["series"]].sum(axis=1)
        return self.with_own(results, raw["own"]) | {"contacts": raw["contacts"], "overflow": raw["overflow"]}


def delay_bytes(study: DelayStudy) -> int:
    """Roughly the memory of one running network, under the most demanding built-in policy."""
    network, timeline, delays = study.network, study.timeline, study.wanted_delays()
    nodes = int(network.nodes.sum())
    tables = nodes * (40 * network.items + 256)
    samples = 16 * (40 + timeline.steps) * network.classes * network.items
    last_meetings = 0 if network.slot is None else 8 * nodes**2
    recorded = recording_bytes(network.nodes, network.items, timeline)
    if delays is not None:
        groups = timeline.groups(network.nodes, network.items, study.member)
        recorded += distribution_bytes(1 + sum(groups.values()), len(delays))
    return 2**18 + tables + samples + last_meetings + recorded


def _reachable(study: DelayStudy, initial: InitialCaches, moving: bool) -> np.ndarray | None:
    """Whether a class can ever get an item from someone else; None where that follows from the copies alone.

    A request that nothing can ever serve is scored at once, or such requests would pile up without bound.
    """
    network = study.network
    stay_in_place = not moving and initial.pools is None
    may_hold = initial.copies[..., :-1] > 0 if stay_in_place else network.cache[:, None] > 0
    reachable = (network.infrastructure_rate[..., None] > 0) | (study.meetings() @ may_hold)
    return None if network.classes == 1 and reachable.any() else reachable
