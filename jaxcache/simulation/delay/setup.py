"""A study of delay and a policy, as the arrays that the simulator reads, and its results from what it counted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine.machine import take
from jaxcache.engine.runnable import Results
from jaxcache.model.welfare import item_welfare
from jaxcache.simulation.delay.caches import InitialCaches
from jaxcache.simulation.delay.distribution import distribution_bytes
from jaxcache.simulation.delay.scores import measures_of
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.policy import Packed
from jaxcache.simulation.setup import Pauses, Setup, column, recording_bytes, span

_SAMPLES = 32  # moments at which `expected_welfare` looks at the caches
_GOLDEN = (5**0.5 - 1) / 2
_OVERTIME_PAUSES = np.array([1 / 64, 1 / 8, 1])  # shares of the overtime, after which lost requests are given up


class DelaySetup(Setup):
    """`moving` says whether the policy may change the caches.

    The study, the policy and the caches may have a leading axis over the points of a sweep on any of their numbers,
    and what follows from such a number then has it too.
    """

    static = (*Setup.static, "turns_over")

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
        self.churn, self.turns_over = study.churn, study.turnover is not None
        self.changes = (study.change_times, study.demands) if study.changes else None
        counted_time, places = column(self.until - self.warmup), _sample_places(study, moving)
        self.pauses = Pauses(
            samples=column(self.warmup) + places * counted_time / len(places),
            series=timeline.recorded_at,
            counted=span(self.warmup, self.until) if policy.unpack().records_totals else np.empty(0),
            horizon=column(self.horizon),
            overtime=column(self.horizon) + column(study.overtime(moving)) * _OVERTIME_PAUSES,
        )
        self.has_cache = None if network.cache.all() else (network.cache > 0)[self.node_class].astype(np.int32)
        self.reachable = _reachable(study, initial, moving)

    def follows_until(self) -> bool:
        """Whether `until` reaches a result by way of the pauses or the epochs."""
        pauses = self.pauses.of
        return pauses["samples"].shape[-1] > 1 or pauses["counted"].shape[-1] > 0 or self.changes is not None

    def demand_in(self, epoch: Array, *node_class: Array) -> Array:
        """The demand after that many changes or new items, of all classes or of one."""
        if self.changes is not None:
            return take(self.changes[1], epoch, *node_class)
        first = take(self.network.demand, *node_class)
        return jnp.roll(first, -(epoch % self.items), axis=-1) if self.turns_over else first

    def _mean_demand(self) -> Any:
        """Over the counted time. The welfare of given caches is linear in it."""
        assert self.changes is not None
        times, demands = self.changes
        edges = jnp.clip(jnp.concatenate([jnp.zeros(1), times, jnp.full(1, jnp.inf)]), self.warmup, self.until)
        return jnp.sum(jnp.diff(edges)[:, None, None] * demands, axis=0) / (self.until - self.warmup)

    def finish(self, raw: Results) -> Results:
        def welfare(copies: Array, demand: Array) -> Array:
            return item_welfare(self.network.replace(demand=demand), copies / self.network.nodes[:, None]).sum()

        def expected(pause: Any) -> Array:
            demand = self.network.demand if raw["epochs"] is None else self.demand_in(raw["epochs"][pause])
            return welfare(copies[pause], demand)

        results, copies, samples = measures_of(self, raw["scores"]), raw["held"][:, :, :-1], self.pauses.of["samples"]
        if self.changes is not None and len(samples) == 1:
            results["expected_welfare"] = welfare(copies[samples[0]], self._mean_demand())
        else:
            results["expected_welfare"] = jax.vmap(expected)(samples).mean()
        if {"welfare", "over_time"}.intersection(self.measured):
            results["expected_welfare_series"] = jax.lax.map(expected, self.pauses.of["series"])
        if "copies" in self.record:
            results["copies"] = copies[self.pauses.of["series"]].sum(axis=1)
        return self.with_own(results, raw["own"]) | {"contacts": raw["contacts"], "overflow": raw["overflow"]}


def _sample_places(study: DelayStudy, moving: bool) -> np.ndarray:
    """For each of some equal parts of the counted time, its number plus the place of its sample within it."""
    parts = np.arange(_SAMPLES)
    if study.turnover is not None:  # even steps could keep in time with the new items
        return parts + (parts + 0.5) * _GOLDEN % 1
    may_change = moving or (study.churn is not None and study.churn.loses_cache)
    return parts + 0.5 if may_change else np.array([0.5])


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
    changes = 24 * len(study.changes) * network.classes * network.items
    return 2**18 + changes + tables + samples + last_meetings + recorded


def _reachable(study: DelayStudy, initial: InitialCaches, moving: bool) -> np.ndarray | None:
    """Whether a class can ever get an item from someone else; None where that follows from the copies alone.

    A request that nothing can ever serve is scored at once, or such requests would pile up without bound.
    """
    network = study.network
    stay_in_place = not moving and initial.pools is None
    may_hold = initial.copies[..., :-1] > 0 if stay_in_place else network.cache[:, None] > 0
    reachable = (network.infrastructure_rate[..., None] > 0) | (study.meetings() @ may_hold)
    return None if network.classes == 1 and reachable.any() else reachable
