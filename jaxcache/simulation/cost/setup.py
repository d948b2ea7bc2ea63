"""A study of cost and a policy, as the arrays that the simulator reads, and its results from what it counted."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine.runnable import Results
from jaxcache.errors import InputError
from jaxcache.simulation.cost.caches import slot_count
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.policy import Packed
from jaxcache.simulation.setup import Pauses, Setup, column, series_bytes
from jaxcache.simulation.sources import CONTACTS, REQUESTS, Lossy, PoissonRequests
from jaxcache.theory.cost import rates

_REQUESTS, _LOCAL, _REMOTE, _SERVED = range(4)  # running counts: of all nodes, then again of the selfish ones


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
        super().__init__(simulation, policy, partition.nodes, partition.items, timeline)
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
            counted=np.stack(np.broadcast_arrays(self.warmup, self.horizon), axis=-1),
        )

    def state_bytes(self) -> int:
        return cost_bytes(self.nodes, self.items, self.width, len(self.pauses.of["series"]), self.record)

    def finish(self, raw: Results) -> Results:
        raw = dict(raw)
        counts = raw.pop("counts")
        at_warmup, at_horizon = self.pauses.of["counted"]
        everyone, selfish = counts[at_horizon] - counts[at_warmup]
        raw |= _hit_rates(everyone, "{}_hit_rate")
        raw |= {"requests": everyone[_REQUESTS].astype(jnp.int64), "unserved": jnp.int64(0)}
        if "cost" in self.record:
            raw |= _hit_rates(jnp.diff(counts[self.pauses.of["series"], 0], axis=0, prepend=0).T, "{}_hit_rate_series")
        if (number := self.policy.unpack().selfish) is not None:
            for kind, own, size in (
                ("selfish", selfish, number),
                ("cooperative", everyone - selfish, self.nodes - number),
            ):
                raw |= _hit_rates(own, kind + "_{}_hit_rate")
                raw[f"{kind}_served"] = own[_SERVED] / size / (everyone[_REQUESTS] / self.nodes)
        return raw


def cost_bytes(nodes: int, items: int, slots: int, times: int, record: tuple[str, ...]) -> int:
    """Roughly the memory of one running partition, under the most demanding built-in policy."""
    return 2**16 + nodes * (5 * items + 40 * slots) + series_bytes(nodes, items, times, record)


def _hit_rates(counts: Array, name: str) -> Results:
    return {
        name.format("local"): counts[_LOCAL] / counts[_REQUESTS],
        name.format("remote"): counts[_REMOTE] / counts[_REQUESTS],
    }


def priced(results: Results, rebates: np.ndarray) -> Results:
    """The results of some networks, with the costs and earnings that follow from the rebate in each."""
    results = dict(results)
    for name in [name for name in results if "local_hit_rate" in name]:
        local, remote = results[name], results[name.replace("local", "remote")]
        results[name.replace("local_hit_rate", "cost")] = rates.priced(local.T, remote.T, rebates).cost.T
    for name in [name for name in results if name.endswith("_served")]:
        results[name.replace("served", "rebate")] = rebates * results.pop(name)
    return results
