"""A network with its span of time and its events.

Its rates and times may have a leading axis over the points of a sweep, in which the same rates are 0.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcache.engine.source import Replay, Source
from jaxcache.errors import InputError
from jaxcache.model.network import Network, node_classes
from jaxcache.model.precision import double
from jaxcache.simulation.delay.churn import Churn
from jaxcache.simulation.setup import Timeline, column
from jaxcache.simulation.sources import (
    CHANGES,
    CONTACTS,
    REQUESTS,
    VISITS,
    Aging,
    PoissonContacts,
    PoissonRequests,
    PoissonVisits,
    Slotted,
    Ticks,
)

_PATIENCE = 50  # past the horizon, wait for this many meetings of the rarest pair: all but e^-50 are served by then
_GRID_STEPS = 8  # to a power of ten


def delay_grid(ranges: Sequence[tuple[float, float]]) -> np.ndarray:
    """A geometric grid that covers all the ranges, and has the powers of ten among its points."""
    low, high = np.round(_GRID_STEPS * np.log10([np.min(ranges), np.max(ranges)]), 6)
    powers = np.arange(np.floor(low), np.ceil(high) + 1) / _GRID_STEPS
    return np.array([float(f"{10**power:.12g}") for power in powers])


def _shares_of_turns(network: Network, every: float, start: float, end: float) -> Iterator[tuple[int, float]]:
    """By how many places a turnover has moved the items' ages, for which share of the time from `start` to `end`."""
    by_item = any(shape[-1:] == (network.items,) for shape in network.utility.shapes().values())
    if not by_item and all(np.all(mask == mask[:, :1]) for mask in (network.permanent, network.blacklist)):
        yield 0, 1.0  # only their demand tells items apart
        return
    cycles, rest = np.divmod([[start], [end]], every * network.items)
    at_start, at_end = cycles * every + np.clip(rest - every * np.arange(network.items), 0, every)
    shares = (at_end - at_start) / (end - start)
    yield from ((int(turns), shares[turns]) for turns in np.flatnonzero(shares > 0))


@double
def _rate_in_slots(rate: np.ndarray, slot: np.ndarray) -> Any:
    return -jax.numpy.log1p(-rate * slot) / slot


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DelayStudy:
    """Events that are not replayed are Poisson, at the network's rates."""

    network: Network
    timeline: Timeline
    contacts: Replay | None = None
    requests: Replay | None = None
    cooldown: Any = 0.0
    """Requests made this close to the horizon do not count."""
    sizes: np.ndarray | None = None
    """The bytes of each item. They weigh requests; every item takes one slot."""
    delays: np.ndarray | None = None
    """Those at which the distribution of delay is wanted, in rising order. By default, its own grid."""
    member: np.ndarray | None = None
    """The scenario's class of each of the network's, where they differ."""
    changes: tuple[tuple[float, np.ndarray], ...] = ()
    """Times at which demand changes, each with the new matrix."""
    turnover: Any = None
    """Instead, the time between new items. Each takes the last one's number, and the network's demand is by age."""
    churn: Churn | None = None

    @property
    def change_times(self) -> np.ndarray:
        return np.array([time for time, _ in self.changes], float)

    @property
    def demands(self) -> np.ndarray:
        """The first demand and that after each of `changes`, of shape (epochs, classes, items)."""
        return np.stack(np.broadcast_arrays(self.network.demand, *(demand for _, demand in self.changes)), axis=-3)

    def epochs(self) -> Iterator[tuple[float, "DelayStudy"]]:
        """For one point, each steady epoch's share of the counted time, and a study of its demand and its span.

        Where contacts are not replayed the span makes no difference, and the epochs of a turnover that have the same
        optimum come as one.
        """
        start, end = float(self.timeline.warmup), float(self.timeline.horizon - self.cooldown)
        if self.turnover is None and not self.changes:
            yield 1.0, self
            return
        if self.turnover is not None and self.contacts is None:
            for turns, share in _shares_of_turns(self.network, float(self.turnover), start, end):
                yield share, self._steady(np.roll(self.network.demand, -turns, axis=-1), start, end)
            return
        times = self.change_times if self.changes else self.turnover * np.arange(1, end / self.turnover + 1)
        edges, demands = np.clip([0, *times, np.inf], start, end), self.demands
        for epoch in np.flatnonzero(np.diff(edges) > 1e-12 * end):
            demand = demands[epoch] if self.changes else np.roll(self.network.demand, -epoch, axis=-1)
            yield (edges[epoch + 1] - edges[epoch]) / (end - start), self._steady(demand, *edges[epoch : epoch + 2])

    def _steady(self, demand: np.ndarray, start: float, end: float) -> "DelayStudy":
        network = self.network.replace(demand=demand)
        timeline = dataclasses.replace(self.timeline, warmup=start, horizon=end)
        return dataclasses.replace(self, network=network, timeline=timeline, cooldown=0.0, changes=(), turnover=None)

    def sources(self) -> dict[int, Source]:
        network, slot = self.network, self.network.slot
        contact_rate, infrastructure_rate = network.contact_rate, network.infrastructure_rate
        if slot is not None:
            contact_rate = _rate_in_slots(contact_rate, column(slot)[..., None])
            infrastructure_rate = _rate_in_slots(infrastructure_rate, column(slot))
        sources: dict[int, Source] = {CONTACTS: self.contacts or PoissonContacts(network.nodes, contact_rate)}
        if network.infrastructure_rate.any():
            sources[VISITS] = PoissonVisits(network.nodes, infrastructure_rate)
        sources[REQUESTS] = self.requests or PoissonRequests(network.nodes, self.demands, self.change_times)
        if slot is not None:
            sources = {kind: Slotted(source, slot, float(kind != REQUESTS)) for kind, source in sources.items()}
        if self.changes:
            sources[CHANGES] = Replay(self.change_times)
        if self.turnover is not None:
            every = np.asarray(self.turnover, float)
            sources |= {REQUESTS: Aging(sources[REQUESTS], every, network.items), CHANGES: Ticks(every)}
        return sources

    def meetings(self) -> np.ndarray:
        """Whether each two classes ever meet."""
        network = self.network
        if self.contacts is None:
            return network.contact_rate > 0
        member = node_classes(network.nodes)
        a, b = self.contacts.columns(len(member), len(member))
        if np.any(a == b):
            raise InputError(f"a replayed contact has node {a[a == b][0]} meet itself; leave it out")
        met = np.zeros((network.classes,) * 2, bool)
        met[member[a], member[b]] = True
        return met | met.T

    def wanted_delays(self) -> np.ndarray | None:
        """Those at which the distribution of delay is recorded, if it is."""
        if "delay" not in self.timeline.measured:
            return None
        return delay_grid([self.delay_range()]) if self.delays is None else self.delays

    def delay_range(self) -> tuple[float, float]:
        """From a tenth of the mean wait if all nodes held an item, to ten times that for the rarest pair."""
        network, horizon = self.network, float(self.timeline.horizon)
        fastest = np.max(network.infrastructure_rate + network.contact_rate @ network.nodes)
        shortest = 0.1 / fastest if fastest > 0 else horizon / 1000
        if network.slot is not None:
            shortest = float(network.slot)
        longest = max(10 / self._rarest_rate(), 0 if self.contacts is None else horizon)
        return shortest, float(np.clip(longest, 100 * shortest, 1e8 * shortest))

    def _rarest_rate(self) -> Any:
        """The least positive rate of a Poisson meeting or visit; infinite if there is none."""
        network = self.network
        rarest = network.infrastructure_rate.min(axis=-1, where=network.infrastructure_rate > 0, initial=np.inf)
        if self.contacts is not None:
            return rarest
        return np.minimum(rarest, network.contact_rate.min((-2, -1), where=network.contact_rate > 0, initial=np.inf))

    def overtime(self, moving: bool = True) -> Any:
        """How long events may go on past the horizon, for the sake of the requests that still wait."""
        slot, contacts, horizon = self.network.slot, self.contacts, self.timeline.horizon
        slowest = _PATIENCE / self._rarest_rate() + (0 if slot is None else slot)
        together = 1.0  # the least share of the time for which two nodes are both on
        if self.churn is not None:
            together = self.churn.share_online.min(axis=-1) ** 2
            slowest = (slowest + _PATIENCE * self.churn.offline.max(axis=-1)) / together
        if contacts is None:
            return np.maximum(slowest, horizon)
        if contacts.period is None:
            last_contact = contacts.time[:-1].max(initial=0)
            return slowest + np.maximum(1.001 * last_contact - horizon, 0)
        steady = not moving and self.churn is None  # then the caches offer in one turn all that they ever will
        turns = 2 if steady else _PATIENCE / together
        return np.maximum(np.maximum(slowest, horizon), turns * contacts.period)
