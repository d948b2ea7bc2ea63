"""A study of cost and a policy, as the arrays that the simulator reads, and its results from what it counted."""

import re

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine.runnable import Results
from jaxcache.errors import InputError
from jaxcache.simulation.cost.caches import slot_count
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.policy import Packed
from jaxcache.simulation.setup import Pauses, Setup, column, recording_bytes, span
from jaxcache.simulation.sources import CONTACTS, REQUESTS, Lossy, PoissonRequests
from jaxcache.simulation.tally import by_group, common_measures, named, ratio
from jaxcache.theory.cost import rates

_LOCAL_HIT_RATE = re.compile(r"(selfish_|cooperative_)?local_hit_rate(_series|_by_(class|node|item))?")


class CostSetup(Setup):
    """The rebate is no part of it, so a policy that ignores the rebate is simulated once for all rebates.

    The study and the policy may have a leading axis over the points of a sweep on any of their numbers, and what
    follows from such a number then has it too.
    """

    static = (*Setup.static, "width")

    def __init__(self, simulation: type, study: CostStudy, policy: Packed) -> None:
        partition, timeline = study.partition, study.timeline
        changes = np.array([time for time, _ in study.changes], float)
        if not np.all(np.diff(changes, prepend=0) >= 0):
            raise InputError(f"demand changes at times {changes.tolist()}; give them from 0 on, in rising order")
        super().__init__(simulation, policy, partition.nodes, partition.items, timeline, study.member)
        self.groups = tuple(group for group in self.groups if group[0] != "_series")  # the pauses give the series
        self.own_bytes = cost_bytes(study)
        cache = np.floor(partition.cache) if partition.sizes is None else partition.cache
        self.cache = cache[:1] if np.ptp(cache) == 0 else cache
        self.sizes, self.width = partition.sizes, slot_count(partition.cache, partition.sizes, partition.items)
        self.sources = {}
        if study.links is not None:
            study.links.columns(self.nodes, self.nodes, 2)
            self.sources[CONTACTS] = study.links
            self.hops = self.nodes if study.hops is None else study.hops
        if study.requests is not None:
            study.requests.columns(self.nodes, self.items)
        requests = study.requests or PoissonRequests(partition.nodes, study.demands, changes)
        self.sources[REQUESTS] = Lossy(requests, np.asarray(study.search_loss, float))
        self.pauses = Pauses(
            changes=np.minimum(changes, column(self.horizon)),
            series=timeline.recorded_at,
            counted=span(self.warmup, self.horizon),
        )

    @property
    def sums(self) -> tuple[str, ...]:
        """The names of what a running partition adds up."""
        return ("requests", "local", "remote", "copies", *(() if self.sizes is None else ("bytes", "bytes_hit")))

    def finish(self, raw: Results) -> Results:
        at_warmup, at_horizon = self.pauses.of["counted"]
        sums = named(raw["sums"][at_horizon] - raw["sums"][at_warmup], self.sums)
        results = common_measures(sums)
        if self.groups:
            results |= by_group(self, common_measures(named(raw["breakdowns"], self.sums)))
        if len(self.pauses.of["series"]):
            steps = named(jnp.diff(raw["sums"][self.pauses.of["series"]], axis=0, prepend=0), self.sums)
            results |= {f"{name}_series": values for name, values in common_measures(steps).items()}
        if (number := self.policy.unpack().selfish) is not None:
            results |= self._by_conduct(sums, raw["of_selfish"][at_horizon] - raw["of_selfish"][at_warmup], number)
        return self.with_own(results, raw["own"]) | {"contacts": raw["contacts"], "unserved": jnp.int64(0)}

    def _by_conduct(self, sums: dict[str, Array], selfish: Array, number: Array) -> Results:
        """The results of the `number` selfish nodes, and those of the others."""
        everyone = jnp.stack([sums["requests"], sums["local"], sums["remote"], sums["remote"]])
        kinds = ("selfish", selfish, number), ("cooperative", everyone - selfish, self.nodes - number)
        results = {}
        for kind, (requests, local, remote, served), size in kinds:
            results[f"{kind}_local_hit_rate"] = ratio(local, requests)
            results[f"{kind}_remote_hit_rate"] = ratio(remote, requests)
            results[f"{kind}_served"] = served / size / (sums["requests"] / self.nodes)
        return results


def cost_bytes(study: CostStudy) -> int:
    """Roughly the memory of one running partition, under the most demanding built-in policy."""
    partition = study.partition
    slots = slot_count(partition.cache, partition.sizes, partition.items)
    tables = int(partition.nodes.sum()) * (5 * partition.items + 40 * slots)
    return 2**16 + tables + recording_bytes(partition.nodes, partition.items, study.timeline)


def priced(results: Results, rebates: np.ndarray) -> Results:
    """The results of some networks, with the costs and earnings that follow from the rebate in each."""
    results = dict(results)
    for name in list(filter(_LOCAL_HIT_RATE.fullmatch, results)):
        local, remote = results[name], results[name.replace("local", "remote")]
        results[name.replace("local_hit_rate", "cost")] = rates.priced(local.T, remote.T, rebates).cost.T
    for name in results.keys() & {"selfish_served", "cooperative_served"}:
        results[name.replace("served", "rebate")] = rebates * results.pop(name)
    return results
