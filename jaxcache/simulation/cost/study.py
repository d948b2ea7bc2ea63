"""A study of cost: a request is answered at once, from the node's own cache, its partition or the server."""

import copy
import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.engine.machine import Machine
from jaxcache.engine.random import CONTACTS, REQUESTS, Key
from jaxcache.errors import InputError
from jaxcache.model.partition import Partition
from jaxcache.simulation.cost import caches as shelves
from jaxcache.simulation.cost.state import CostSimulation
from jaxcache.simulation.policy import CostPolicy
from jaxcache.simulation.sources import Lossy, PoissonRequests, Replay
from jaxcache.simulation.state import Results, Setup, Timeline
from jaxcache.theory.cost import rates as cost

_REQUESTS, _LOCAL, _REMOTE, _SERVED = range(4)  # running counts: of all nodes, then again of the selfish ones


def link_events(start: np.ndarray, end: np.ndarray, first: np.ndarray, second: np.ndarray) -> Replay:
    """Contacts as the moments at which links come up and go down. A link is still up at its `end`.

    Where contacts of one pair touch or overlap, their link stays up until the last has ended.
    """
    after = np.maximum(np.nextafter(np.asarray(end, float), np.inf), np.finfo(float).tiny)  # XLA rounds less to 0
    time, up = np.concatenate([start, after]), np.arange(2 * len(start)) < len(start)
    a, b = np.tile(np.minimum(first, second), 2), np.tile(np.maximum(first, second), 2)
    by_pair = np.lexsort((time, b, a))
    kept = by_pair[up[by_pair] | (np.cumsum(np.where(up[by_pair], 1, -1)) == 0)]
    order = kept[np.argsort(time[kept], kind="stable")]
    return Replay(time[order], a[order], b[order], up[order])


@dataclasses.dataclass(frozen=True)
class CostStudy:
    """A partition and its events. Without `links`, every node always reaches every other."""

    partition: Partition
    timeline: Timeline
    links: Replay | None = None
    requests: Replay | None = None
    hops: int | None = None
    search_loss: float = 0.0
    changes: tuple[tuple[float, np.ndarray], ...] = ()
    """Times at which demand changes, each with the new matrix."""

    @property
    def demands(self) -> np.ndarray:
        """The demand of each epoch, of shape (epochs, classes, items)."""
        return np.stack([self.partition.demand, *(demand for _, demand in self.changes)])

    @property
    def total_demands(self) -> np.ndarray:
        """The rate of requests for each item from all nodes together, in each epoch."""
        return np.einsum("k,ekw->ew", self.partition.nodes, self.demands)

    def setup(self, policy: CostPolicy) -> "CostSetup":
        return CostSetup(self, policy)


class CostSetup(Setup):
    """The rebate is no part of it, so a policy that ignores the rebate is simulated once for all rebates."""

    static = (*Setup.static, "width")

    def __init__(self, study: CostStudy, policy: CostPolicy) -> None:
        partition, timeline = study.partition, study.timeline
        times = np.array([time for time, _ in study.changes], float)
        if not np.all(np.diff(times, prepend=0) >= 0):
            raise InputError(f"demand changes at times {times.tolist()}; give them from 0 on, in rising order")
        super().__init__(copy.copy(policy).prepare(study), partition.nodes, partition.items, timeline)
        cache = np.floor(partition.cache) if partition.sizes is None else partition.cache
        self.cache = cache[:1] if np.ptp(cache) == 0 else cache
        self.sizes, self.width = partition.sizes, shelves.width(partition.cache, partition.sizes, partition.items)
        if study.links is not None:
            study.links.columns(self.nodes, self.nodes, 2)
            self.sources[CONTACTS], self.hops = study.links, self.nodes if study.hops is None else study.hops
        if study.requests is not None:
            study.requests.columns(self.nodes, self.items)
        requests = study.requests or PoissonRequests(partition.nodes, study.demands, times)
        self.sources[REQUESTS] = Lossy(requests, float(study.search_loss))
        self.changed, self.recorded, self.window = self._place_marks(
            np.minimum(times, self.horizon), timeline.recorded_at, np.array([self.warmup, self.horizon])
        )

    def simulate(self, machine: Machine, key: Key, replicate: Array, room: int) -> Results:
        return CostSimulation(self, machine, key, replicate).run()

    def finish(self, raw: Results) -> Results:
        raw = dict(raw)
        counts = raw.pop("counts")
        everyone, selfish = counts[self.window[1]] - counts[self.window[0]]
        raw |= _hit_rates(everyone, "{}_hit_rate")
        raw |= {"requests": everyone[_REQUESTS].astype(jnp.int64), "unserved": jnp.int64(0)}
        if "cost" in self.record:
            raw |= _hit_rates(jnp.diff(counts[self.recorded, 0], axis=0, prepend=0).T, "{}_hit_rate_series")
        if (number := self.policy.unpack().selfish) is not None:
            for kind, own, size in (
                ("selfish", selfish, number),
                ("cooperative", everyone - selfish, self.nodes - number),
            ):
                raw |= _hit_rates(own, kind + "_{}_hit_rate")
                raw[f"{kind}_served"] = own[_SERVED] / size / (everyone[_REQUESTS] / self.nodes)
        return raw


def _hit_rates(counts: Array, name: str) -> Results:
    return {
        name.format("local"): counts[_LOCAL] / counts[_REQUESTS],
        name.format("remote"): counts[_REMOTE] / counts[_REQUESTS],
    }


def priced(results: Results, rebate: float) -> Results:
    """A simulation's results, with the costs and earnings that follow from a rebate."""
    results = dict(results)
    for name in [name for name in results if "local_hit_rate" in name]:
        remote = name.replace("local", "remote")
        results[name.replace("local_hit_rate", "cost")] = cost.priced(results[name], results[remote], rebate).cost
    for name in [name for name in results if name.endswith("_served")]:
        results[name.replace("served", "rebate")] = rebate * results.pop(name)
    return results
